"""Makes the visuals that Ulna's own looks are built from."""

import numpy as np
from numpy.typing import ArrayLike

from ulna.collision.shapes import axes_along
from ulna.common.poses import Array
from ulna.common.spatial import vec
from ulna.kinematics.parts import Colour, Visual

WHITE: Colour = (0.89, 0.9, 0.91, 1.0)
GREY: Colour = (0.62, 0.64, 0.67, 1.0)
BLACK: Colour = (0.2, 0.21, 0.24, 1.0)


def box(at: Array, size: ArrayLike, colour: Colour, rounding: float = 0.0) -> Visual:
    return Visual("box", at, vec(np.asarray(size, float).tolist()), colour, rounding=rounding)


def cylinder(
    start: ArrayLike,
    end: ArrayLike,
    radii: tuple[float, float],
    colour: Colour,
    rounding: float = 0.0,
) -> Visual:
    """`start` and `end` are the centres of its faces, and `radii` the radius of each."""
    span, width = np.subtract(end, start), sum(radii)
    at = np.eye(4)
    at[:3, :3], at[:3, 3] = axes_along(span), np.add(start, end) / 2
    size, taper = (width, width, float(np.linalg.norm(span))), (radii[1] - radii[0]) / width
    return Visual("cylinder", at, size, colour, rounding=rounding, taper=taper)


def capsule(start: ArrayLike, end: ArrayLike, radii: tuple[float, float], colour: Colour) -> Visual:
    """Two balls of `radii`, at `start` and `end`, and all between them."""
    core = cylinder(start, end, radii, colour)
    width, _, length = core.size
    shape, size = "capsule" if length else "sphere", (width, width, length + width)
    return Visual(shape, core.link_T_visual, size, colour, taper=core.taper)
