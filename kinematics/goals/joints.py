"""Goals on single joints. Springs, joint position error and joint locking minimise

    G = sum k_i (q_i - target_i)^2 / 2

and joint velocity error minimises the same sum over the joints' velocities.
"""

import math
from typing import TYPE_CHECKING

from ulna.common.jit import Record, inline
from ulna.common.schema import Joints, PerJoint
from ulna.common.spatial import clamp
from ulna.kinematics.goals.base import Functions, Goal, each_joint, joint_gains, joint_index
from ulna.kinematics.goals.problem import add_joint

if TYPE_CHECKING:
    from ulna.kinematics.model import Model

_LOCK = 1e4  # so that a lock outweighs other goals


class Springs(Goal, frozen=True, tag="springs"):
    stiffness: PerJoint | None = None
    rest: Joints | None = None  # the posture when the goal starts, if left out

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        record["gains"][: model.n] = joint_gains(self.stiffness, model, "stiffness")
        record["target"][: model.n] = each_joint(self.rest, model, "rest", math.nan)


class JointPosition(Goal, frozen=True, tag="joint_position"):
    target: Joints
    weights: PerJoint | None = None

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        record["gains"][: model.n] = joint_gains(self.weights, model, "weights")
        record["target"][: model.n] = each_joint(self.target, model, "target", math.nan)


class Lock(Goal, frozen=True, tag="lock"):
    """Keeps a joint where it is, for as long as the hand can do without it."""

    joint: int | str  # its name, or its number counted from 1

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        joint = joint_index(self.joint, model)
        record["link"], record["gains"][joint] = joint + 1, _LOCK


class JointVelocity(Goal, frozen=True, tag="joint_velocity"):
    target: Joints | None = None  # per second; zero if left out
    weights: PerJoint | None = None

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        record["gains"][: model.n] = joint_gains(self.weights, model, "weights")
        record["target"][: model.n] = each_joint(self.target, model, "target", 0.0)


@inline
def pull_joints(problem: Record, arm: Record, goal: Record, weight: float) -> None:
    for j in range(arm.n):
        if math.isnan(goal.target[j]):
            goal.target[j] = arm.q[j]
        if goal.gains[j]:
            add_joint(problem, arm, j, weight * goal.gains[j], 0.0, goal.target[j] - arm.q[j])


@inline
def match_velocities(problem: Record, arm: Record, goal: Record, weight: float) -> None:
    for j in range(arm.n):
        motion = clamp(goal.target[j] * arm.dt, -arm.max_step[j], arm.max_step[j])
        add_joint(problem, arm, j, weight * goal.gains[j], motion, 0.0)
