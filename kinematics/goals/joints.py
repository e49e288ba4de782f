"""Joint springs, joint position error and joint locking. All three minimise

G = sum k_i (q_i - target_i)^2 / 2
"""

import math
from typing import TYPE_CHECKING

from ulna.common.jit import Record, inline
from ulna.common.schema import Joints, PerJoint
from ulna.kinematics.goals.base import Functions, Goal, each_joint, joint_gains, joint_index
from ulna.kinematics.solver.spare import add_joint
from ulna.kinematics.solver.state import JOINTS

if TYPE_CHECKING:
    from ulna.kinematics.model import Model

_LOCK = 1e4  # so that a lock outweighs other goals


class Springs(Goal, frozen=True, tag="springs"):
    stiffness: PerJoint | None = None
    rest: Joints | None = None  # the posture when the goal starts, if left out

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        record["kind"] = JOINTS
        record["gains"][: model.n] = joint_gains(self.stiffness, model, "stiffness")
        record["target"][: model.n] = each_joint(self.rest, model, "rest", math.nan)


class JointPosition(Goal, frozen=True, tag="joint_position"):
    target: Joints
    weights: PerJoint | None = None

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        record["kind"] = JOINTS
        record["gains"][: model.n] = joint_gains(self.weights, model, "weights")
        record["target"][: model.n] = each_joint(self.target, model, "target", math.nan)


class Lock(Goal, frozen=True, tag="lock"):
    """Keeps a joint where it is, for as long as the hand can do without it."""

    joint: int | str  # its name, or its number counted from 1

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        joint = joint_index(self.joint, model)
        record["kind"], record["link"], record["gains"][joint] = JOINTS, joint + 1, _LOCK


@inline
def pull_joints(s: Record, goal: Record, weight: float) -> None:
    for j in range(s.n):
        if math.isnan(goal.target[j]):
            goal.target[j] = s.q[j]
        if goal.gains[j]:
            add_joint(s, j, weight * goal.gains[j], 0.0, goal.target[j] - s.q[j])
