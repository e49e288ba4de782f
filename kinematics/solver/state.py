"""One resolver's memory: a record for each part of the step, declared in the file of that part."""

from typing import Any

from ulna.common.records import aligned_record
from ulna.common.sizes import MAX_JOINTS, MAX_SPARE
from ulna.kinematics.arm_state import ARM
from ulna.kinematics.goals.arm_angle import ANGLE
from ulna.kinematics.goals.problem import PROBLEM
from ulna.kinematics.solver.active_goals import ACTIVE_GOALS
from ulna.kinematics.solver.extension import ELBOW
from ulna.kinematics.solver.hand import HAND
from ulna.kinematics.solver.limits import CONSTRAINTS
from ulna.kinematics.solver.restart import RESTART
from ulna.kinematics.solver.scene import SCENE
from ulna.kinematics.solver.self_motion import CHART
from ulna.kinematics.solver.settings import SETTINGS

STATUS = aligned_record(  # docs/resolver.md describes each field
    *((name, "f8") for name in ("position_error", "orientation_error", "arm_angle_error", "usage")),
    ("scheme", "i8"),
    ("far", "i8"),
    *((name, "f8") for name in ("manipulability", "clearance", "obstacle_weight")),
    *((name, "f8") for name in ("cos_mu", "sigma", "goal_time")),
    ("p", "f8", MAX_SPARE),
    ("path_q", "f8", MAX_SPARE),
)
_TARGETS = aligned_record(  # what the caller asks of the next step
    ("pose", "f8", (4, 4)), ("joints", "f8", MAX_JOINTS), ("p", "f8", MAX_SPARE)
)

SOLVER = aligned_record(
    ("settings", SETTINGS),
    ("targets", _TARGETS),
    ("constraints", CONSTRAINTS),
    ("arm", ARM),
    ("status", STATUS),
    ("last_mode", "i8"),
    ("last_joints", "f8", MAX_JOINTS),  # the last step's `targets.joints`
    ("hand", HAND),
    ("angle", ANGLE),
    ("elbow", ELBOW),
    ("chart", CHART),
    ("restart", RESTART),
    ("goals", ACTIVE_GOALS),
    ("problem", PROBLEM),
    ("scene", SCENE),
)


def _offset(part: str, field: str) -> int:
    fields: Any = SOLVER.fields
    return fields[part][1] + fields[part][0].fields[field][1]


# The bytes that a step changes, and so those that `save` and `restore` copy
CHANGING = slice(_offset("arm", "q"), _offset("scene", "floor"))
