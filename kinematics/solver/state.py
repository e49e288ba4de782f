"""Everything that one resolver knows, as one record that every kernel of the step takes.

Lengths of time are in ticks here: a `step` is a joint velocity times dt.
"""

from typing import Any

import numpy as np

from ulna.collision.geometry import GEOMETRY, MAX_CAPSULES
from ulna.collision.shapes import MAX_OBSTACLES, OBSTACLE
from ulna.kinematics.chain import CHAIN, FRAMES, MAX_JOINTS

CACHE_LINE = 64
MAX_GOALS = 16
MAX_SPARE = MAX_JOINTS - 6
MAX_WALLS = 64
MAX_NEIGHBOURS = 512  # capsules of other arms

CONFIGURATION, RESOLVED_RATE, PSEUDOINVERSE, SELF_MOTION = range(4)
ADVANCE, FOLLOW, BRAKE, REFRESH = range(4)  # what a call of `step` does
WITH_SELF_MOTION, WITH_POSTURE, CHECKED, KEEP_TARGETS = 4, 8, 16, 32  # flags on top of that
JOINTS, POINT, FUNCTION, LIMITS, RATES, GRAVITY, MANIPULABILITY, OBJECTIVE = range(8)  # goals
AT_OBSTACLE, AT_FLOOR, AT_SELF, AT_ARM = range(4)  # what a wall guards

# The three parts of a step: keeping up with moving targets, and the whole way that remains to the
# hand's target and to the other goals'. Only the first is taken in full.
KEEP_UP, TO_HAND, TO_GOALS = range(3)

_VECTOR, _MATRIX = (MAX_JOINTS,), (MAX_JOINTS, MAX_JOINTS)


def _record(*fields: Any) -> np.dtype:
    """A record whose large members start on a cache line, so that no block of joints is split."""
    names, formats = [field[0] for field in fields], []
    offsets, end = [], 0
    for _, kind, *shape in fields:
        formats.append(np.dtype((kind, *shape)) if shape else np.dtype(kind))
        offsets.append(end + -end % (CACHE_LINE if formats[-1].itemsize >= CACHE_LINE else 8))
        end = offsets[-1] + formats[-1].itemsize
    layout: Any = {"names": names, "formats": formats, "offsets": offsets}
    layout["itemsize"] = end + -end % CACHE_LINE
    return np.dtype(layout, align=True)


GOAL = _record(
    ("kind", "i8"),
    ("key", "i8"),  # the same for two goals that differ only in `weight` and `gains`
    ("link", "i8"),
    ("address", "i8"),  # of a user's compiled function
    ("weight", "f8"),
    ("value", "f8"),  # nan: whatever it is when the goal starts
    ("point", "f8", 3),
    ("direction", "f8", 3),
    ("gains", "f8", _VECTOR),
    ("target", "f8", _VECTOR),  # nan: wherever the joint is when the goal starts
)

SETTINGS = _record(
    ("scheme", "i8"),
    ("hand_priority", "i8"),
    ("tool_axes", "i8"),
    ("centre_weights", "i8"),
    ("hand_weights", "f8", 6),
    ("joint_weights", "f8", _VECTOR),
    ("link_T_point", "f8", (3, 4)),
    ("speed", "f8"),
    ("angular_speed", "f8"),
    ("spare_speed", "f8"),
    ("gain", "f8"),
    ("avoidance", "f8"),
    ("blend", "f8"),
    ("angle_weight", "f8"),  # 0: free unless an arm angle is given
    ("angle_value", "f8"),  # nan: held
    ("goal_count", "i8"),
    ("goals", GOAL, MAX_GOALS),
)

STATUS = _record(
    ("position_error", "f8"),
    ("orientation_error", "f8"),
    ("arm_angle_error", "f8"),
    ("usage", "f8"),
    ("scheme", "i8"),
    ("far", "i8"),
    ("manipulability", "f8"),
    ("clearance", "f8"),
    ("obstacle_weight", "f8"),
    ("cos_mu", "f8"),
    ("sigma", "f8"),
    ("goal_time", "f8"),
    ("p", "f8", MAX_SPARE),
    ("path_q", "f8", MAX_SPARE),
)

_HAND = _record(
    ("target", "f8", (4, 4)),
    ("error", "f8", 8),  # to the newest target; lengths in units of the arm's reach
    ("lag", "f8", 8),  # the same after the step
    ("drift", "f8", 6),  # what the last step did beyond its linear prediction
    ("rows", "f8", (6, MAX_JOINTS)),  # the Jacobian of those six: rows = triangle @ basis
    ("triangle", "f8", (6, 6)),
    ("per_diagonal", "f8", 6),
    ("basis", "f8", (6, MAX_JOINTS)),
    ("sigma", "f8"),  # a little less than the smallest singular value of `rows`
    ("still", "i8"),  # the target has not moved since the last step
    ("jumped", "i8"),  # its last change was a jump
    ("blocked", "f8"),  # 0 to 1: a stop or a wall has been in the way lately
    ("damping", "f8"),
    ("hindered", "i8"),  # in this step
)

_ANGLE = _record(
    ("value", "f8"),
    ("row", "f8", _VECTOR),
    ("bend", "f8"),  # the elbow's distance from the line from shoulder to wrist
    ("lean", "f8"),  # sine of that line's angle from the reference direction
    ("target", "f8"),
    ("offset", "f8"),  # added to the target, so as not to chase a spinning reference
    ("lag", "f8"),
    ("drift", "f8"),
    ("share", "f8"),
    ("held", "i8"),  # `target` is valid
    ("given", "i8"),
    ("literal", "i8"),  # the offset must return to 0, and not to the nearest half turn
    ("slipping", "i8"),
    ("direction", "f8", _VECTOR),  # the self-motion that raises a held angle
    ("anchor", "f8", _VECTOR),  # the posture in which something last placed the elbow
    ("anchored", "i8"),
)

_ELBOW = _record(
    ("link", "i8"),  # 0: the arm has no elbow that straightens
    ("joint", "i8"),
    ("hinge", "i8", 2),  # the links at the far ends of the upper arm and the forearm,
    ("along", "f8", 2),  # and how far along their axes those ends are
    ("side", "i8"),  # the sign of the flexion that is being kept; 0 if none is
    ("least", "f8"),
    ("room", "f8"),  # to the stop at full extension
)

_CHART = _record(  # self-motion coordinates: p = origin_p + rows @ (q - origin_q)
    ("size", "i8"),
    ("origin_q", "f8", _VECTOR),
    ("origin_p", "f8", MAX_SPARE),
    ("target", "f8", MAX_SPARE),
    ("rows", "f8", (MAX_SPARE, MAX_JOINTS)),
)

_SCOUT = _record(
    ("q", "f8", _VECTOR),
    ("wanted", "i8"),  # the arm has been singular, and not since on its target well clear of that
    ("on_branch", "i8"),  # it has followed a path since then, and must keep to its branch
    ("given_up", "i8"),  # until the target moves
    ("stalled", "i8"),
    ("leading", "i8"),  # the arm is on its way to `q`
    ("count", "i8"),
    ("allowed", "f8"),  # the hand's error at which the arm stops following
)

_SLOT = _record(
    ("source", "i8"),  # its place in the settings; -1 while it fades out
    ("share", "f8"),
    ("goal", GOAL),
)

NEIGHBOUR = _record(
    ("ends", "f8", (2, 3)),
    ("travel", "f8", (2, 3)),
    ("radius", "f8"),
    ("bound", "f8"),
    ("carrying", "i8"),  # part of a hand that shares its load with ours
    ("arm", "i8"),
)

_CHANGING = (  # what `save` and `restore` copy
    ("q", "f8", _VECTOR),
    ("qd", "f8", _VECTOR),
    ("step", "f8", _VECTOR),
    ("pose", "f8", (4, 4)),
    ("status", STATUS),
    ("last_call", "i8"),
    ("age", "f8"),  # s since the obstacles were set
    ("hand", _HAND),
    ("angle", _ANGLE),
    ("elbow", _ELBOW),
    ("pace", "f8", (3, MAX_JOINTS)),  # how much of each part the last step meant to take
    ("posture", "f8", _VECTOR),  # the last joint target
    ("rest", "f8", _VECTOR),  # spare joints that no goal claims stay nearest to this
    ("resting", "i8"),
    ("jacobian", "f8", (6, MAX_JOINTS)),
    ("frames", FRAMES),
    ("ends", "f8", (MAX_CAPSULES, 2, 3)),
    ("travel", "f8", (MAX_CAPSULES, 2, 3)),  # of each end in the last step
    ("spare", "i8"),
    ("null", "f8", _MATRIX),  # its first `spare` rows: an orthonormal basis of the null space
    ("chart", _CHART),
    ("scout", _SCOUT),
    ("blend_left", "f8"),
    ("joint_weights", "f8", _VECTOR),
    ("avoidance", "f8"),
    ("slot_count", "i8"),
    ("slots", _SLOT, 2 * MAX_GOALS),
)
_GIVEN = (
    ("n", "i8"),
    ("dt", "f8"),
    ("reach", "f8"),
    ("lower", "f8", _VECTOR),
    ("upper", "f8", _VECTOR),
    ("max_step", "f8", _VECTOR),
    ("per_step", "f8", _VECTOR),  # 1 / max_step
    ("max_change", "f8", _VECTOR),  # of the step, from one tick to the next
    ("per_change", "f8", _VECTOR),
    ("velocity_fraction", "f8"),
    ("acceleration_fraction", "f8"),
    ("failed", "u1", _VECTOR),
    ("failures", "i8"),
    ("floor", "f8"),
    ("self_collision", "i8"),
    ("watched", "i8"),  # keep the capsules placed, though nothing of its own needs them
    ("obstacle_count", "i8"),
    ("neighbour_count", "i8"),
    ("new_target", "f8", (4, 4)),
    ("new_posture", "f8", _VECTOR),
    ("new_p", "f8", MAX_SPARE),
    ("settings", SETTINGS),
    ("chain", CHAIN),
)
_SCRATCH = (
    ("low", "f8", _VECTOR),  # bounds on this step
    ("high", "f8", _VECTOR),
    ("stop", "i8", _VECTOR),  # bit 0: `low` is set by the joint's stop; bit 1: `high` is
    ("wish", "f8", _VECTOR),  # the step, before and then after the constraints
    ("part", "f8", (3, MAX_JOINTS)),
    ("row", "f8", _VECTOR),
    ("shadow", "f8", _VECTOR),  # of a row, on the null space
    ("pull", "f8", (3, MAX_JOINTS)),  # the goals' normal equations, in the null space
    ("stiffness", "f8", _MATRIX),
    ("goal_damping", "f8"),
    ("reluctance", "f8"),
    ("reluctant", "f8", _MATRIX),  # reluctance N A
    ("gentle", "i8"),
    ("factor", "f8", _MATRIX),
    ("metric", "f8", _MATRIX),
    ("probe_q", "f8", _VECTOR),
    ("probe", FRAMES),
    ("probe_rows", "f8", (6, MAX_JOINTS)),
    ("six", "f8", (2, 8)),
    ("side", "i8", _VECTOR),  # -1, 1: held at `low`, `high`
    ("room", "f8", (2, MAX_JOINTS)),  # bounds on the whole way that remains
    ("stopping_ticks", "f8"),
    ("work", "f8", (3, MAX_JOINTS)),
    ("wall_count", "i8"),
    ("pressed", "i8", MAX_WALLS),
    ("wall_least", "f8", MAX_WALLS),
    ("wall_rows", "f8", (MAX_WALLS, MAX_JOINTS)),
    ("wall_cause", "i8", (MAX_WALLS, 3)),  # what it guards, our link, and the other thing's index
    ("geometry", GEOMETRY),
    ("neighbours", NEIGHBOUR, MAX_NEIGHBOURS),
    ("obstacles", OBSTACLE, MAX_OBSTACLES),
)
SOLVER = _record(*_CHANGING, *_GIVEN, *_SCRATCH)
CHANGING_BYTES = _record(*_CHANGING).itemsize


def new_solver() -> Any:
    """A zeroed array of one SOLVER."""
    raw = np.zeros(SOLVER.itemsize + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + SOLVER.itemsize].view(SOLVER)
