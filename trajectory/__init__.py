"""Motion generators, behaviours and the trajectory process."""
