"""Joint velocity error: minimise  sum k_i (qd_i - target_i)^2 / 2."""

from typing import TYPE_CHECKING

from ulna.common.jit import Record, inline
from ulna.common.schema import Joints, PerJoint
from ulna.common.spatial import clamp
from ulna.kinematics.goals.base import Functions, Goal, each_joint, joint_gains
from ulna.kinematics.solver.spare import add_joint
from ulna.kinematics.solver.state import RATES

if TYPE_CHECKING:
    from ulna.kinematics.model import Model


class JointVelocity(Goal, frozen=True, tag="joint_velocity"):
    target: Joints | None = None  # per second; zero if left out
    weights: PerJoint | None = None

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        record["kind"] = RATES
        record["gains"][: model.n] = joint_gains(self.weights, model, "weights")
        record["target"][: model.n] = each_joint(self.target, model, "target", 0.0)


@inline
def match_rates(s: Record, goal: Record, weight: float) -> None:
    for j in range(s.n):
        motion = clamp(goal.target[j] * s.dt, -s.max_step[j], s.max_step[j])
        add_joint(s, j, weight * goal.gains[j], motion, 0.0)
