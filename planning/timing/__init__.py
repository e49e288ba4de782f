"""Times a joint path: as fast as it can go, at the tool's speed, or as it was recorded."""
