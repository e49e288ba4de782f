"""The shared structures in which the master sends the solver its settings and obstacles."""

from ulna.collision.obstacles import MATTER
from ulna.collision.shapes import MAX_OBSTACLES, OBSTACLE
from ulna.common.records import aligned_record
from ulna.common.sizes import MAX_ARMS
from ulna.kinematics.redundancy import SETTINGS
from ulna.shm.layouts import Field, Layout, layout

REDUNDANCY = layout("redundancy", Field("settings", SETTINGS))

# What one arm holds: its share of the weight, and how it saw the world when the record was written.
_HAND = aligned_record(("mass", "f8"), ("com", "f8", 3), ("tip_T_world", "f8", (4, 4)))
OBSTACLES = Layout(
    "obstacles",
    (
        Field("count", "i8"),
        Field("hands", _HAND, (MAX_ARMS,)),  # `com` is in the tip's frame
        Field("matter", MATTER, (MAX_OBSTACLES,)),  # of each of `all`, for the simulator
        Field("all", OBSTACLE, (MAX_OBSTACLES,)),  # in the world; held ones go on with their hands
    ),
    counted=True,
)
