"""The looks of a DH model: the visuals that its table gives, or ones made from its capsules."""

import re
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np

from ulna.common.errors import InputError
from ulna.common.poses import pose
from ulna.common.schema import NON_NEGATIVE, POSITIVE, Length, Point, Spec
from ulna.kinematics import primitives
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Colour, Link, Visual
from ulna.kinematics.primitives import BLACK, GREY, WHITE

_NAMED = {"white": WHITE, "grey": GREY, "gray": GREY, "black": BLACK}
_BLUE: Colour = (0.2, 0.42, 0.66, 1.0)


class VisualRow(Spec, frozen=True):
    shape: Literal["capsule", "cylinder", "box"]
    start: Point = (0.0, 0.0, 0.0)
    end: Point | None = None
    radius: Annotated[Length, NON_NEGATIVE] = 0.0  # of a box's edges
    end_radius: Annotated[Length, POSITIVE] | None = None
    rounding: Annotated[Length, NON_NEGATIVE] = 0.0  # of a cylinder's edges
    colour: str = "white"

    def __post_init__(self) -> None:
        if self.shape != "box" and not self.radius:
            raise InputError("is missing", f"Give the {self.shape} a radius.", key="radius")
        if self.shape != "capsule" and self.end in (None, self.start):
            raise InputError("is missing, or is also its start", "Give its far end.", key="end")
        self._colour()

    def _colour(self) -> Colour:
        if (text := self.colour.strip().lower()) in _NAMED:
            return _NAMED[text]
        if not re.fullmatch("#[0-9a-f]{6}", text):
            cure = 'Give "white", "grey", "black", or one such as "#ff6a13".'
            raise InputError(f"'{self.colour[:40]}' is not a colour", cure, key="colour")
        red, green, blue = (value / 255 for value in bytes.fromhex(text[1:]))
        return red, green, blue, 1.0

    def visual(self) -> Visual:
        start, end, colour = np.array(self.start), np.array(self.end or self.start), self._colour()
        radii = self.radius, self.end_radius or self.radius
        if self.shape == "box":
            return primitives.box(pose((start + end) / 2), abs(end - start), colour, self.radius)
        if self.shape == "capsule":
            return primitives.capsule(start, end, radii, colour)
        return primitives.cylinder(start, end, radii, colour, self.rounding)


def with_housings(model: Model) -> Model:
    """Draw each link that has only capsules as a tube in each, with a housing round its joint."""
    base, first, *_ = links = list(model.links)
    for i, link in enumerate(links):
        if not (link.visuals or link.hulls or link.name == "bed"):
            links[i] = replace(link, visuals=_tubes(link) if i else _column(base, first))
    return replace(model, links=tuple(links))


def _column(base: Link, first: Link) -> tuple[Visual, ...]:
    """The base's capsules with flat ends or, if it has none, a column up to the first joint."""
    if given := [capsule for capsule in base.capsules if not capsule.outline]:
        drawn = (primitives.capsule(c.start, c.end, (c.radius,) * 2, WHITE) for c in given)
        return tuple(replace(v, shape="cylinder", rounding=v.size[0] / 8) for v in drawn)
    top, radius = (
        first.parent_T_link[:3, 3],
        0.8 * max((c.radius for c in first.capsules), default=0.05),
    )
    if np.linalg.norm(top) < radius:
        return ()
    return (primitives.cylinder((0, 0, 0), top, (1.25 * radius, radius), WHITE),)


def _tubes(link: Link) -> tuple[Visual, ...]:
    capsules = [capsule for capsule in link.capsules if not capsule.outline]
    tubes = [primitives.capsule(c.start, c.end, (0.72 * c.radius,) * 2, WHITE) for c in capsules]
    # The joint's axis is the link's z. A housing stands where a capsule ends on it.
    ends = [(at, c.radius) for c in capsules for at in (c.start, c.end)]
    on_axis = [(at[2], radius) for at, radius in ends if np.hypot(*at[:2]) < radius / 2]
    if link.prismatic or not on_axis:
        return tuple(tubes)
    z, r = min(on_axis, key=lambda end: abs(end[0]))

    def drum(radius: float, half: float, colour: Colour) -> Visual:
        below, above = (0, 0, z - half * r), (0, 0, z + half * r)
        return primitives.cylinder(below, above, (radius * r,) * 2, colour, 0.12 * r)

    return *tubes, drum(0.9, 0.8, BLACK), drum(0.68, 0.9, _BLUE)
