"""Exports, plots and reports."""
