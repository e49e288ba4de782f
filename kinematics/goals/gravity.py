"""Least gravity torque: minimise  G = sum k_i (tau_i / tau_0)^2 / 2.

tau_0, a tenth of the arm's weight at full reach, makes a weight of 1 mean much the same on any arm.
"""

from typing import TYPE_CHECKING

from ulna.common.errors import InputError
from ulna.common.jit import Record, inline
from ulna.common.schema import PerJoint
from ulna.kinematics import chain
from ulna.kinematics.chain import gravity_torque
from ulna.kinematics.goals.base import Functions, Goal, joint_gains
from ulna.kinematics.solver.state import GRAVITY

if TYPE_CHECKING:
    from ulna.kinematics.model import Model


class Gravity(Goal, frozen=True, tag="gravity"):
    weights: PerJoint | None = None

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        mass = sum(link.mass for link in model.links[1:])
        if not mass:
            raise InputError(f"{model.name} has no masses", "Add them to the model file.")
        record["kind"], record["value"] = GRAVITY, 0.1 * mass * chain.GRAVITY
        record["gains"][: model.n] = joint_gains(self.weights, model, "weights")


@inline
def gravity_cost(s: Record, goal: Record) -> float:
    gravity_torque(s.chain, s.probe, s.row)
    cost = 0.0
    for j in range(s.n):
        cost += goal.gains[j] * s.row[j] ** 2
    return 0.5 * cost / (goal.value * s.reach) ** 2
