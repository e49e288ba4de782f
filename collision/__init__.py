"""Shapes, the distances between them, and the geometry of an arm and its obstacles."""
