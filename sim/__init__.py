"""The MuJoCo world that stands in for the arms and their control units."""
