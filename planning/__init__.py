"""Motion planning: along a hand path (`path/`), from place to place, and the timing of both.

This file imports nothing, so that reading options or drawing a stored map never loads a kernel.
"""
