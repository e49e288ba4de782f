"""Whether this machine is fit to run a cell, and the cure where it is not."""
