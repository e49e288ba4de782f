"""The other places at which two shapes that face each other can touch.

Between flat faces that are nearly parallel, the nearest point jumps from corner to corner as one
face tilts. Each of those corners is found by tilting the shape, and asking for the nearest point.
"""

import math

from ulna.collision.convex import Pose, shape_gap
from ulna.collision.distance import Gap
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import Rot, Vec, add, cross, dot, norm, scale, sub

_SAME = 2e-4  # m: points that are nearer than this across the normal are one corner


@inline
def across(v: Vec, normal: Vec) -> Vec:
    return sub(v, scale(normal, dot(v, normal)))


@inline
def diagonals(axes: Rot, normal: Vec) -> tuple[Vec, Vec]:
    """Two unit vectors across `normal`. On the face of a box, they point between its edges."""
    edge = across(axes[0] if abs(dot(axes[0], normal)) < 0.7 else axes[1], normal)
    edge = scale(edge, math.sqrt(0.5) / norm(edge))
    return add(edge, cross(normal, edge)), sub(edge, cross(normal, edge))


@inline
def _sheared(v: Vec, normal: Vec, slope: Vec) -> Vec:
    return add(v, scale(normal, dot(slope, v)))


@kernel
def corner(a: Record, at: Pose, b: Record, bt: Pose, near: Gap, slope: Vec) -> Gap:
    """Where `a` would be nearest to `b`, if it tilted about its nearest point, `near`.

    `slope` lies across the normal: a point at r from the nearest one rises by slope . r. The result
    is the corner's present gap along the same normal. If there is no other corner, it is `near`.
    """
    (gap, pivot, normal), radii = near, a.radius + b.radius
    # The tilt is a shear along the normal, with a lift that keeps the cores apart.
    lift = 2.0 * norm(slope) * min(a.bound, b.bound) + max(_SAME - gap - radii, 0.0)
    x, y, z = at[0]
    axes = _sheared(x, normal, slope), _sheared(y, normal, slope), _sheared(z, normal, slope)
    center = add(at[1], scale(normal, dot(slope, sub(at[1], pivot)) + lift))
    apart, point, direction = shape_gap(a, (axes, center), b, bt, math.inf)
    between, offset = scale(direction, apart + radii), sub(point, pivot)
    # On a round surface, or over an edge, the nearest point only rolls a little way.
    if norm(across(offset, normal)) < 1.5 * norm(across(between, normal)) + _SAME:
        return near
    rise = dot(slope, offset) + lift
    return max(dot(between, normal) - rise - radii, gap), sub(point, scale(normal, rise)), normal


@inline
def same_corner(one: Gap, other: Gap) -> bool:
    return norm(sub(one[1], other[1])) < _SAME
