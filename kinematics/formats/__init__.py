"""Readers of robot description files. `ulna.kinematics.loading` is the way in."""
