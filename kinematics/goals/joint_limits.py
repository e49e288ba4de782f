"""Joint-limit avoidance. A joint whose room d to its limit is less than the margin m is pushed back
out to m, as a link is from an obstacle, with

    w = (m / d)^2 - 1
"""

import math
from typing import TYPE_CHECKING, Annotated

from msgspec import Meta

from ulna.common.jit import Record, inline
from ulna.kinematics.goals.base import Functions, Goal
from ulna.kinematics.goals.problem import add_joint, soften

if TYPE_CHECKING:
    from ulna.kinematics.model import Model


class JointLimits(Goal, frozen=True, tag="joint_limits"):
    margin: Annotated[float, Meta(gt=0, le=0.5)] = 0.2  # as a share of each joint's range

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        record["value"] = self.margin


@inline
def avoid_limits(problem: Record, arm: Record, goal: Record, weight: float) -> None:
    for j in range(arm.n):
        above, below = arm.upper[j] - arm.q[j], arm.q[j] - arm.lower[j]
        margin = goal.value * (above + below)
        room = max(min(above, below), 0.05 * margin)
        if room < margin < math.inf:
            ratio2 = (margin / room) ** 2
            force = (ratio2 - 1.0) * (margin - room)
            stiffness = ratio2 - 1.0 + 2.0 * ratio2 * (margin - room) / room
            add_joint(
                problem,
                arm,
                j,
                weight * stiffness,
                0.0,
                math.copysign(force / stiffness, above - below),
            )
            soften(problem, weight * stiffness)
