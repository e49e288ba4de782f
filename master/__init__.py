"""Scenarios, supervision, sequencing and the command endpoint."""
