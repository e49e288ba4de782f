"""An arm's limits and its commanded posture: what the solver, its goals and the behaviours read.

Time is counted in ticks here: a *step* is a joint velocity times dt, and a *change* is the
difference between one step and the next.
"""

from ulna.common.records import aligned_record
from ulna.common.sizes import MAX_JOINTS
from ulna.common.stack import stack_record
from ulna.kinematics.chain import CHAIN, FRAMES

ARM = aligned_record(
    ("n", "i8"),  # joints
    ("dt", "f8"),
    ("reach", "f8"),  # m, the length that counts as much as a radian
    ("chain", CHAIN),
    ("lower", "f8", MAX_JOINTS),
    ("upper", "f8", MAX_JOINTS),
    ("max_step", "f8", MAX_JOINTS),
    ("per_step", "f8", MAX_JOINTS),  # 1 / max_step
    ("max_change", "f8", MAX_JOINTS),
    ("per_change", "f8", MAX_JOINTS),  # 1 / max_change
    ("velocity_fraction", "f8"),  # the shares of those limits that may be used
    ("acceleration_fraction", "f8"),
    ("failed", "u1", MAX_JOINTS),
    ("failures", "i8"),
    # The rest changes with every step.
    ("q", "f8", MAX_JOINTS),
    ("qd", "f8", MAX_JOINTS),
    ("step", "f8", MAX_JOINTS),  # the last one
    ("pose", "f8", (4, 4)),  # of the hand
    ("frames", FRAMES),
    ("jacobian", "f8", (6, MAX_JOINTS)),
    ("angle", "f8"),  # the arm angle,
    ("angle_row", "f8", MAX_JOINTS),  # and its Jacobian
    ("bend", "f8"),  # m from the elbow to the line from shoulder to wrist
    ("lean", "f8"),  # sine of that line's angle from the arm angle's reference direction
    ("spare", "i8"),  # joints more than the hand's task needs
    ("null", "f8", (MAX_JOINTS, MAX_JOINTS)),  # `spare` orthonormal rows: that task's null space
)

empty_frames = stack_record(FRAMES)  # for a kernel that tries out another posture
