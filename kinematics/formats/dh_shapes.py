"""The collision shapes that a DH table gives a link, in the link's own frame."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from msgspec import Meta

from ulna.collision import fitting, outlines
from ulna.collision.shapes import MAX_POINTS, Capsule, Hull, axes_along
from ulna.common.errors import InputError
from ulna.common.poses import Array
from ulna.common.schema import NON_NEGATIVE, POSITIVE, Length, Point, Spec, Vector

_Radius = Annotated[Length, POSITIVE]
_FEW = Meta(max_length=8)
_FEWEST_SIDES = 8  # of the polygon round a disc


class CapsuleRow(Spec, frozen=True):
    radius: _Radius
    start: Point = (0.0, 0.0, 0.0)
    end: Point | None = None  # a sphere without it
    outline: bool = False


class Disc(Spec, frozen=True):
    radius: _Radius
    center: Point = (0.0, 0.0, 0.0)
    axis: Vector = (0.0, 0.0, 1.0)

    def __post_init__(self) -> None:
        if not any(self.axis):
            raise InputError("has no direction", "Give a vector that is not zero.", key="axis")

    def corners(self, most: int) -> Array:
        return fitting.ring(self.radius, most) @ axes_along(self.axis).T + self.center


class HullRow(Spec, frozen=True):
    """All that lies within `radius` of the convex hull of some points and discs."""

    points: tuple[Point, ...] = ()
    discs: tuple[Disc, ...] = ()
    radius: Annotated[Length, NON_NEGATIVE] = 0.0

    def __post_init__(self) -> None:
        if not 0 < (count := len(self.points) + _FEWEST_SIDES * len(self.discs)) <= MAX_POINTS:
            cure = f"Give 1 to {MAX_POINTS}, where a disc counts as {_FEWEST_SIDES}."
            raise InputError(f"has {count} points", cure)

    def hull(self) -> Hull:
        each = (MAX_POINTS - len(self.points)) // max(len(self.discs), 1)
        return Hull(np.vstack([*self.points, *(d.corners(each) for d in self.discs)]), self.radius)


class CylinderRow(Spec, frozen=True):
    radius: _Radius
    end: Point
    start: Point = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if self.start == self.end:
            raise InputError("is also its start", "Give the centres of its two faces.", key="end")

    def hull(self) -> Hull:
        axis = tuple(np.subtract(self.end, self.start))
        return HullRow(
            discs=tuple(Disc(self.radius, at, axis) for at in (self.start, self.end))
        ).hull()


class Shapes(Spec, frozen=True, kw_only=True):
    capsules: Annotated[tuple[CapsuleRow, ...], _FEW] = ()
    cylinders: Annotated[tuple[CylinderRow, ...], _FEW] = ()
    hulls: Annotated[tuple[HullRow, ...], _FEW] = ()

    def made_hulls(self) -> tuple[Hull, ...]:
        return (*(row.hull() for row in self.cylinders), *(row.hull() for row in self.hulls))

    def made_capsules(self) -> tuple[Capsule, ...]:
        """Those given, and an outline of the hulls unless that is among them."""
        given = [Capsule(c.start, c.end or c.start, c.radius, c.outline) for c in self.capsules]
        if (hulls := self.made_hulls()) and not any(capsule.outline for capsule in given):
            balls = np.array(
                [[(*point, hull.radius)] * 3 for hull in hulls for point in hull.points]
            )
            given += [replace(capsule, outline=True) for capsule in outlines.capsules(balls)]
        return tuple(given)
