"""Steady directions in which to push a shape away from another.

The nearest point of a hull jumps from facet to facet as it turns, and a push on that point would
make it chatter. So the push acts on its *spine*: a segment along the longest axis of its box.
"""

import math

from ulna.collision.convex import Pose, shape_gap
from ulna.collision.distance import Gap, capsule_gap
from ulna.collision.shapes import CAPSULE, PLANE, SHAPE
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import Vec, add, clamp, dot, norm, put, scale, sub, vec
from ulna.common.stack import stack_record

_PARALLEL = 0.15  # rad within which a spine counts as parallel to a face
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
def _from_segment(half: float, at: Pose, obstacle: Record, pose: Pose) -> Gap:
    segment = _empty_shape()
    segment.shape, segment.radius, segment.bound = CAPSULE, 0.0, half
    put(segment.extent, (0.0, 0.0, half))
    return shape_gap(segment, at, obstacle, pose, math.inf)


@kernel
def _if_tilted(half: float, at: Pose, obstacle: Record, pose: Pose, tilt: Vec) -> Gap:
    """The gap at that point of a spine which would be nearest if its axis leant by `tilt`."""
    (x, y, z), center = at
    leaning = add(z, tilt)
    point = _from_segment(half, ((x, y, leaning), center), obstacle, pose)[1]
    along = dot(sub(point, center), leaning) / dot(leaning, leaning)
    return _from_segment(0.0, (at[0], add(center, scale(z, along))), obstacle, pose)


@kernel
def from_obstacle(a: Record, at: Pose, obstacle: Record, pose: Pose, near: Gap) -> Gap:
    """The gap `near`, with a point and a normal on the spine of `a`.

    As the spine turns through parallel to a flat face, the point slides from one end to the other.
    """
    half, along = _spine(a, at)
    if obstacle.shape <= CAPSULE or obstacle.shape == PLANE:
        _, point, normal = (
            near if a.shape <= CAPSULE else _from_segment(half, along, obstacle, pose)
        )
        return near[0], point, normal
    one = _if_tilted(half, along, obstacle, pose, scale(near[2], _PARALLEL))
    other = _if_tilted(half, along, obstacle, pose, scale(near[2], -_PARALLEL))
    slope = (one[0] - other[0]) / (norm(sub(other[1], one[1])) + 1e-12)
    share = clamp(0.5 + 0.5 * slope / _PARALLEL, 0.0, 1.0)
    point = add(one[1], scale(sub(other[1], one[1]), share))
    return near[0], point, _from_segment(0.0, (along[0], point), obstacle, pose)[2]


@kernel
def from_link(a: Record, at: Pose, b: Record, bt: Pose, near: Gap) -> Gap:
    """The same between two spines."""
    (a0, a1), (b0, b1) = _ends(a, at), _ends(b, bt)
    _, point, normal = capsule_gap(a0, a1, b0, b1, 0.0)
    return near[0], point, normal
