"""What the stages of one unit's stream share."""

from ulna.common.sizes import MAX_JOINTS
from ulna.trajectory.behaviours.state import floats, record
from ulna.trajectory.smoothing import SMOOTHER
from ulna.trajectory.stream.buffer import BUFFER

# Time is counted in ticks, as in the solver: a step is a velocity times dt.
FOLLOWER = record(
    "dt",
    "now",  # s, on the cell's clock
    "override",  # the share of its speed limits that the stream may use
    ("offset", "?"),  # behaviours hold the arm away from the reference
    ("carried", "?"),  # the reference is of a group's object, and the solver is its first arm's
    ("steers_elbow", "?"),
    ("first", "i8"),  # `seq` of the first knot of this kind
    ("taken", "i8"),  # `seq` of the last knot in the buffer
    "end_speed",  # at which the targets are expected to go on after the last
    floats("wanted", MAX_JOINTS),  # the smoothed target of the last tick
    floats("reference", MAX_JOINTS),  # a pose's or joints' value: what the solver is asked for
    floats("step", MAX_JOINTS),  # its last change
    floats("pose", 3, 4),  # the reference, as a pose
    ("smoother", SMOOTHER),
    ("buffer", BUFFER),
)
