"""A plan's map: which arm angles are free at each place on the path."""
