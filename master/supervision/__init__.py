"""Starts the cell's processes, watches them, and latches faults."""
