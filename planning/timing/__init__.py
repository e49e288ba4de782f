"""Times a planned joint path."""
