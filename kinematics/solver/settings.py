"""The user's `Redundancy`, as the tick takes it. docs/redundancy.md describes the keys."""

from ulna.common.records import aligned_record
from ulna.common.sizes import MAX_JOINTS
from ulna.kinematics.goals.base import GOAL

MAX_GOALS = 16
CONFIGURATION, RESOLVED_RATE, PSEUDOINVERSE, SELF_MOTION = range(4)  # the values of `scheme`

SETTINGS = aligned_record(
    *((name, "i8") for name in ("scheme", "hand_priority", "tool_axes", "centre_weights")),
    ("hand_weights", "f8", 6),  # 0 on a free axis
    ("joint_weights", "f8", MAX_JOINTS),
    ("link_T_point", "f8", (3, 4)),
    *((name, "f8") for name in ("speed", "angular_speed", "spare_speed")),
    *((name, "f8") for name in ("gain", "avoidance", "blend")),
    ("angle_weight", "f8"),  # 0: the arm angle is free, unless a step gives one
    ("angle_value", "f8"),  # nan: it is only held
    ("goal_count", "i8"),
    ("goals", GOAL, MAX_GOALS),
)
