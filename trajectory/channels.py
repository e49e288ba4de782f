"""The shared structures in which the master sends the solver its settings and obstacles."""

from ulna.collision.shapes import MAX_OBSTACLES, OBSTACLE
from ulna.kinematics.redundancy import SETTINGS
from ulna.shm.layouts import Field, layout

REDUNDANCY = layout("redundancy", Field("settings", SETTINGS))
OBSTACLES = layout("obstacles", Field("count", "i8"), Field("all", OBSTACLE, (MAX_OBSTACLES,)))
