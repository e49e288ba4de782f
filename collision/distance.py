"""The distance from a capsule to another capsule, or to an obstacle.

Each kernel returns `(gap, point, normal)`: the distance between the two surfaces (in m, negative
where they overlap), the nearest point on the first capsule's axis, and the unit direction in which
moving that point widens the gap.
"""

import math

from ulna.collision.shapes import CAPSULE, PLANE, SPHERE
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import (
    Vec,
    add,
    clamp,
    dot,
    norm,
    rotate,
    rotation_of,
    scale,
    sub,
    unrotate,
    vec,
)

Gap = tuple[float, Vec, Vec]


@inline
def _apart(point: Vec, other: Vec, radii: float) -> Gap:
    between = sub(point, other)
    length = norm(between)
    normal = scale(between, 1.0 / length) if length > 1e-12 else (0.0, 0.0, 1.0)
    return length - radii, point, normal


@kernel
def capsule_gap(a0: Vec, a1: Vec, b0: Vec, b1: Vec, radii: float) -> Gap:
    """Between the capsules a0-a1 and b0-b1, whose radii add up to `radii`."""
    u, v, w = sub(a1, a0), sub(b1, b0), sub(a0, b0)
    uu, vv, uv, uw, vw = dot(u, u) + 1e-30, dot(v, v) + 1e-30, dot(u, v), dot(u, w), dot(v, w)
    skew = uu * vv - uv * uv
    s = clamp((uv * vw - vv * uw) / skew, 0.0, 1.0) if skew > 1e-14 * uu * vv else 0.5
    t = clamp((uv * s + vw) / vv, 0.0, 1.0)
    s = clamp((uv * t - uw) / uu, 0.0, 1.0)
    return _apart(add(a0, scale(u, s)), add(b0, scale(v, t)), radii)


@inline
def _box_distance(p: Vec, half: Vec) -> tuple[float, Vec]:
    """The signed distance from a centred box, and its gradient."""
    x, y, z = abs(p[0]) - half[0], abs(p[1]) - half[1], abs(p[2]) - half[2]
    distance = max(x, max(y, z))
    if distance > 1e-12:
        out = (max(x, 0.0), max(y, 0.0), max(z, 0.0))
        distance = norm(out)
        x, y, z = scale(out, 1.0 / distance)
    elif x == distance:
        x, y, z = 1.0, 0.0, 0.0
    elif y == distance:
        x, y, z = 0.0, 1.0, 0.0
    else:
        x, y, z = 0.0, 0.0, 1.0
    return distance, (math.copysign(x, p[0]), math.copysign(y, p[1]), math.copysign(z, p[2]))


@kernel
def obstacle_gap(a0: Vec, a1: Vec, radius: float, obstacle: Record, age: float) -> Gap:
    """Between a capsule and an obstacle that has moved at its velocity for `age` seconds."""
    center = add(vec(obstacle.center), scale(vec(obstacle.velocity), age))
    extent, radii, along = vec(obstacle.extent), radius + obstacle.radius, sub(a1, a0)
    axis = rotation_of(obstacle.rotation)[2]
    if obstacle.shape == SPHERE:
        t = clamp(dot(sub(center, a0), along) / (dot(along, along) + 1e-30), 0.0, 1.0)
        return _apart(add(a0, scale(along, t)), center, radii)
    if obstacle.shape == CAPSULE:
        half = scale(axis, extent[2])
        return capsule_gap(a0, a1, sub(center, half), add(center, half), radii)
    if obstacle.shape == PLANE:
        point = a0 if dot(along, axis) > 0.0 else a1
        return dot(sub(point, center), axis) - radii, point, axis
    # The signed distance is convex along the segment, so bisect on the sign of its slope.
    rotation = rotation_of(obstacle.rotation)
    start, direction = unrotate(rotation, sub(a0, center)), unrotate(rotation, along)
    t, stride, distance, normal = 0.5, 0.5, 0.0, extent
    for _ in range(28 if dot(along, along) > 0.0 else 1):
        distance, normal = _box_distance(add(start, scale(direction, t)), extent)
        stride *= 0.5
        t -= math.copysign(stride, dot(normal, direction))
    return distance - radii, add(a0, scale(along, t)), rotate(rotation, normal)
