"""Steady directions in which to push a shape away from another.

The nearest point of a hull jumps from facet to facet as it turns, and a push on that point would
make it chatter. So the push acts on its *spine*: a segment along the longest axis of its box.
"""

import math

from ulna.collision.convex import Pose, shape_gap
from ulna.collision.distance import Gap, capsule_gap
from ulna.collision.shapes import CAPSULE, SHAPE
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import Vec, add, put, scale, sub, vec
from ulna.common.stack import stack_record

_empty_shape = stack_record(SHAPE)


@inline
def _spine(shape: Record, pose: Pose) -> tuple[float, Pose]:
    """Half its length, and a pose whose z axis lies along it."""
    (x, y, z), (axes, center) = vec(shape.extent), pose
    half = max(x, y, z) - min(x, y, z)
    if z >= max(x, y):
        return half, pose
    if x >= y:
        return half, ((axes[1], axes[2], axes[0]), center)
    return half, ((axes[2], axes[0], axes[1]), center)


@inline
def _ends(shape: Record, pose: Pose) -> tuple[Vec, Vec]:
    half, (axes, center) = _spine(shape, pose)
    return sub(center, scale(axes[2], half)), add(center, scale(axes[2], half))


@kernel
def from_obstacle(a: Record, at: Pose, obstacle: Record, pose: Pose, near: Gap) -> Gap:
    """The gap `near`, with the point and the normal of the spine of `a`."""
    if a.shape <= CAPSULE:
        return near
    spine, (half, along) = _empty_shape(), _spine(a, at)
    spine.shape, spine.radius, spine.bound = CAPSULE, 0.0, half
    put(spine.extent, (0.0, 0.0, half))
    _, point, normal = shape_gap(spine, along, obstacle, pose, math.inf)
    return near[0], point, normal


@kernel
def from_link(a: Record, at: Pose, b: Record, bt: Pose, near: Gap) -> Gap:
    """The same between two spines."""
    (a0, a1), (b0, b1) = _ends(a, at), _ends(b, bt)
    _, point, normal = capsule_gap(a0, a1, b0, b1, 0.0)
    return near[0], point, normal
