"""A leg of a move that follows a circle: through a point, or by an angle about an axis."""

import math

import numpy as np

from ulna.common import spatial
from ulna.common.errors import InputError
from ulna.common.poses import Array, matrix
from ulna.common.schema import Angle, Point, Spec, Vector
from ulna.master.scenario.arms import check_angles

_LEAST = 1e-5  # m of radius, or of a point's distance from the chord


class Arc(Spec, frozen=True):
    through: Point | None = None
    center: Point | None = None  # any point of the axis
    angle: Angle | None = None  # right-handed about the axis
    axis: Vector | None = None  # None: z
    turn: bool = False  # the tool turns with the arc

    def __post_init__(self) -> None:
        if (self.through is None) == (self.center is None):
            raise InputError("needs through or center", "Give one of the two.")
        if self.through and (self.angle is not None or self.axis):
            raise InputError("has through with an angle or an axis", "Those go with a center.")
        if self.center and not self.angle:
            raise InputError("is missing or zero", "Say how far to go round.", key="angle")
        check_angles("angle", self.angle or 0.0)
        if self.axis and not math.hypot(*self.axis) > 1e-9:
            raise InputError("has no direction", "Give one, such as [0, 0, 1].", key="axis")

    def between(self, start: Array, end: Array, relative: bool | str) -> tuple[Array, Array, Array]:
        """Its rotation vector, the way from `start` to its centre, and the pose that it ends at.

        `end` is the pose at which a straight leg with the same keys would end.
        """
        axes, here = start[:3, :3] if relative == "tool" else np.eye(3), start[:3, 3]
        point = axes @ np.array(self.through or self.center) - (0.0 if relative else here)
        if self.through:
            sweep, to_center = _through(point, end[:3, 3] - here)
        else:
            sweep, to_center = self._about(point, axes @ np.array(self.axis or (0.0, 0.0, 1.0)))
        turn, end = matrix(spatial.exp(spatial.vec(sweep)))[:3, :3], end.copy()
        end[:3, 3] = here + to_center - turn @ to_center
        if self.turn:
            end[:3, :3] = turn @ start[:3, :3]
        return sweep, to_center, end

    def _about(self, point: Array, axis: Array) -> tuple[Array, Array]:
        axis = axis / np.linalg.norm(axis)
        to_center = point - axis * (point @ axis)
        if np.linalg.norm(to_center) < _LEAST and not self.turn:
            cure = "Move the center aside, or change the axis."
            raise InputError("is on the arc's axis, as the hand is", cure, key="arc.center")
        return axis * (self.angle or 0.0), to_center


def _through(middle: Array, end: Array) -> tuple[Array, Array]:
    """The rotation vector and the centre of the arc from the origin through `middle` to `end`."""
    normal = np.cross(middle, end)
    area = float(np.linalg.norm(normal))
    if area <= _LEAST * max(np.linalg.norm(middle), np.linalg.norm(end)):
        cure = "Move it aside. For a whole circle, give a center and an angle."
        raise InputError("is in line with the arc's two ends", cure, key="arc.through")
    center = np.cross(middle @ middle * end - end @ end * middle, normal) / (2 * area**2)
    axis = normal / area
    angle = math.atan2(np.cross(center, center - end) @ axis, center @ (center - end))
    return axis * (angle % math.tau), center
