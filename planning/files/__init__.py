"""Reads hand paths from files."""
