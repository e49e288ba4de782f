"""Least gravity torque: minimise  G = sum k_i (tau_i / tau_0)^2 / 2.

tau_0, a tenth of the arm's weight at full reach, makes a weight of 1 mean much the same on any arm.
"""

from typing import TYPE_CHECKING, Any

from ulna.common.errors import InputError
from ulna.common.jit import Record, inline
from ulna.common.schema import PerJoint
from ulna.common.stack import zero_vector
from ulna.kinematics import chain
from ulna.kinematics.chain import gravity_torque
from ulna.kinematics.goals.base import Functions, Goal, joint_gains

if TYPE_CHECKING:
    from ulna.kinematics.model import Model


class Gravity(Goal, frozen=True, tag="gravity"):
    weights: PerJoint | None = None

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        mass = sum(link.mass for link in model.links[1:])
        if not mass:
            raise InputError(f"{model.name} has no masses", "Add them to the model file.")
        record["value"] = 0.1 * mass * chain.GRAVITY
        record["gains"][: model.n] = joint_gains(self.weights, model, "weights")


@inline
def gravity_cost(arm: Record, goal: Record, q: Any, frames: Record) -> float:
    torque, cost = zero_vector(), 0.0
    gravity_torque(arm.chain, frames, torque)
    for j in range(arm.n):
        cost += goal.gains[j] * torque[j] ** 2
    return 0.5 * cost / (goal.value * arm.reach) ** 2
