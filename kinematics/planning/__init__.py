"""Whole-path redundancy resolution. `planner.plan` is the way in.

This file imports nothing, so that reading options or drawing a stored map never loads a kernel.
"""
