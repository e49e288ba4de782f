"""One coordinate of the elbow, or of any point on a link:  axis . point = value."""

import math
from typing import TYPE_CHECKING, Literal

from ulna.common.errors import InputError, located
from ulna.common.jit import Record, inline
from ulna.common.schema import Length, Point, Vector
from ulna.common.spatial import IDENTITY, dot, scale, vec
from ulna.common.stack import zero_vector
from ulna.kinematics.chain import add_gradient, link_point
from ulna.kinematics.goals.base import Functions, Goal
from ulna.kinematics.goals.problem import add_row

if TYPE_CHECKING:
    from ulna.kinematics.model import Model


class LinkPoint(Goal, frozen=True, tag="point"):
    frame: str = "elbow"
    offset: Point = (0.0, 0.0, 0.0)  # in that frame
    axis: Literal["x", "y", "z"] | Vector = "z"  # in the world
    value: Length | None = None  # held where it is, if left out

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        with located("frame"):
            frame = model.frame(self.frame)
        axis = IDENTITY["xyz".index(self.axis)] if isinstance(self.axis, str) else self.axis
        if math.hypot(*axis) < 1e-9:
            raise InputError("has no direction", "Give x, y, z or a vector.", key="axis")
        record["link"] = frame.link
        record["point"] = (frame.link_T_frame @ (*self.offset, 1.0))[:3]
        record["direction"] = scale(axis, 1.0 / math.hypot(*axis))
        record["value"] = math.nan if self.value is None else self.value


@inline
def place_point(problem: Record, arm: Record, goal: Record, weight: float) -> None:
    point, direction = link_point(arm.frames, goal.link, vec(goal.point)), vec(goal.direction)
    if math.isnan(goal.value):
        goal.value = dot(direction, point)
    row = zero_vector()
    add_gradient(arm.chain, arm.frames, goal.link, point, direction, row)
    add_row(problem, arm, row, weight, 0.0, goal.value - dot(direction, point), 0.1 * arm.reach)
