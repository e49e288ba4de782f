"""Shared structures, their layouts and the tick clock."""
