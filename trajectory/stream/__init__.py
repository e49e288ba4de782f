"""Follows a client's targets: a timed buffer, then a smoothing filter, then a limited tracker."""
