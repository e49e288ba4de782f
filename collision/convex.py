"""The gap between two convex shapes, by the method of Gilbert, Johnson and Keerthi (GJK).

A shape is known by its *support point*: the farthest point of its core in a direction. GJK uses
those to find the point nearest the origin among all differences a - b of a point from each core.
"""

import math
from typing import Any

from ulna.collision.distance import Gap, capsule_gap
from ulna.collision.shapes import CAPSULE, CYLINDER, HULL, MAX_POINTS, PLANE
from ulna.common import lanes
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import (
    ZERO,
    Rot,
    Vec,
    add,
    clamp,
    compose,
    cross,
    dot,
    norm,
    position_of,
    rotate,
    rotation_of,
    scale,
    sub,
    unrotate,
    vec,
)

Pose = tuple[Rot, Vec]  # of a shape's own frame

EXACT = 1e-7  # m: the tolerance at which a gap is as good as exact
_ITERATIONS = 40
_OVERLAP = 1e-9  # m: cores that are nearer than this overlap


@inline
def own_pose(shape: Record) -> Pose:
    """In its parent's frame: for an obstacle, the world's."""
    return rotation_of(shape.rotation), vec(shape.center)


@inline
def carried_pose(shape: Record, base_T_link: Any) -> Pose:
    """In the base frame, for a shape that is fixed to a link."""
    turn = rotation_of(base_T_link)
    center = add(position_of(base_T_link), rotate(turn, vec(shape.center)))
    return compose(turn, rotation_of(shape.rotation)), center


@inline
def own_support(shape: Record, d: Vec) -> Vec:
    """The support point in direction `d`, both in the shape's own frame."""
    if shape.shape == HULL:
        points, best, index = shape.points, lanes.spread(-math.inf), lanes.numbers()
        for k in range(0, shape.count, lanes.WIDTH):
            x, y = lanes.load(points, k), lanes.load(points, k + MAX_POINTS)
            along = x * d[0] + y * d[1] + lanes.load(points, k + 2 * MAX_POINTS) * d[2]
            index = lanes.where(best < along, lanes.numbers() + k, index)
            best = lanes.greater(best, along)
        k = int(lanes.lane(index, lanes.first(lanes.greatest(best) <= best) % lanes.WIDTH))
        return 1.0 * points[0, k], 1.0 * points[1, k], 1.0 * points[2, k]
    x, y, z = vec(shape.extent)
    if shape.shape == CYLINDER:
        out = x / (math.sqrt(d[0] * d[0] + d[1] * d[1]) + 1e-150)
        return out * d[0], out * d[1], math.copysign(z, d[2])
    return math.copysign(x, d[0]), math.copysign(y, d[1]), math.copysign(z, d[2])


@kernel
def support(shape: Record, pose: Pose, direction: Vec) -> Vec:
    """The farthest point of the shape's core in `direction`. Not for a plane."""
    return add(pose[1], rotate(pose[0], own_support(shape, unrotate(pose[0], direction))))


@inline
def _mixed(weights: Vec, points: Rot) -> Vec:
    return rotate(points, weights)


@inline
def _on_segment(a: Vec, b: Vec) -> tuple[float, float]:
    """The squared distance from the origin to a segment, and the share of the way from a to b."""
    along = sub(b, a)
    t = clamp(-dot(a, along) / (dot(along, along) + 1e-300), 0.0, 1.0)
    nearest = add(a, scale(along, t))
    return dot(nearest, nearest), t


@inline
def _on_triangle(new: Vec, b: Vec, c: Vec) -> tuple[float, Vec]:
    """The same for a triangle, with the corners' weights. The side bc is known to be farther."""
    u, v = sub(b, new), sub(c, new)
    normal = cross(u, v)
    area, s, t = dot(normal, normal), dot(normal, cross(v, new)), dot(normal, cross(new, u))
    if s > 0.0 and t > 0.0 and s + t < area:
        return dot(normal, new) ** 2 / area, (1.0 - (s + t) / area, s / area, t / area)
    (to_b, s), (to_c, t) = _on_segment(new, b), _on_segment(new, c)
    return (to_b, (1.0 - s, s, 0.0)) if to_b <= to_c else (to_c, (1.0 - t, 0.0, t))


@kernel
def core_gap(a: Record, at: Pose, b: Record, bt: Pose, beyond: float, tolerance: float) -> Gap:
    """Between the cores, and never more than the truth. Not positive if they overlap.

    It stops within `tolerance` of the truth, or as soon as the gap is known to exceed `beyond`.
    """
    v = rotate(bt[0], outward(b, unrotate(bt[0], sub(at[1], bt[1]))))
    # The simplex: up to three differences, and the point of `a` in each.
    size, corners, on_a = 0, (ZERO, ZERO, ZERO), (ZERO, ZERO, ZERO)
    upper, lower, point, normal = math.inf, -math.inf, at[1], (0.0, 0.0, 1.0)
    for _ in range(_ITERATIONS):
        direction = scale(v, 1.0 / norm(v))
        p = support(a, at, scale(direction, -1.0))
        w = sub(p, support(b, bt, direction))
        if dot(w, direction) > lower:
            lower, normal = dot(w, direction), direction
        point = point if size else p
        if lower > beyond or upper - lower <= tolerance:
            break
        squared, weights, i, j = dot(w, w), (1.0, 0.0, 0.0), 0, 1
        if size == 1:
            squared, t = _on_segment(w, corners[0])
            weights = (1.0 - t, t, 0.0)
        elif size:
            squared, weights = _on_triangle(w, corners[0], corners[1])
        if size == 3:
            if _encloses_origin(w, corners):
                break
            for k in (1, 2):
                other, its = _on_triangle(w, corners[k], corners[(k + 1) % 3])
                if other < squared:
                    squared, weights, i, j = other, its, k, (k + 1) % 3
        if weights[1] == 0.0:
            weights, i, j = (weights[0], weights[2], 0.0), j, i
        corners, on_a = (w, corners[i], corners[j]), (p, on_a[i], on_a[j])
        size = 1 + (weights[1] > 0.0) + (weights[2] > 0.0)
        v = _mixed(weights, corners)
        if not _OVERLAP < norm(v) < upper:  # they overlap, or rounding has stopped the progress
            break
        upper, point = norm(v), _mixed(weights, on_a)
    return lower, point, normal


@inline
def outward(shape: Record, p: Vec) -> Vec:
    """A first guess at the direction from a shape to the point p, both in its own frame."""
    x, y, z = vec(shape.extent)
    out = sub(p, (clamp(p[0], -x, x), clamp(p[1], -y, y), clamp(p[2], -z, z)))
    return add(add(out, scale(p, 1e-9)), (0.0, 0.0, 1e-30))


@inline
def _encloses_origin(w: Vec, corners: Rot) -> bool:
    a, b, c = corners
    volume = -dot(a, cross(b, c))
    sides = dot(w, cross(b, c)), dot(w, cross(c, a)), dot(w, cross(a, b))
    return sides[0] * volume > 0.0 and sides[1] * volume > 0.0 and sides[2] * volume > 0.0


@kernel
def _along(a: Record, at: Pose, b: Record, bt: Pose, normal: Vec) -> Gap:
    """The gap between the cores' shadows on a line."""
    point = support(a, at, scale(normal, -1.0))
    return dot(sub(point, support(b, bt, normal)), normal), point, normal


@kernel
def _depth(a: Record, at: Pose, b: Record, bt: Pose, best: Gap) -> Gap:
    """For cores that overlap: minus the length of a short way out, and its direction.

    It starts from the best of the shapes' axes. Taking `a` out that way and measuring the gap there
    gives a better direction.
    """
    for k in range(12):
        axis = (at[0] if k < 6 else bt[0])[k % 3]
        found = _along(a, at, b, bt, scale(axis, 1.0 if k % 2 else -1.0))
        best = found if found[0] > best[0] else best
    for _ in range(3):
        out = scale(best[2], 1e-4 - best[0])
        _, point, normal = core_gap(a, (at[0], add(at[1], out)), b, bt, math.inf, EXACT)
        gap = _along(a, at, b, bt, normal)[0]
        if gap < best[0] - EXACT:
            break
        best = gap, sub(point, out), normal
    return best


@kernel
def shape_gap(a: Record, at: Pose, b: Record, bt: Pose, beyond: float) -> Gap:
    """Between shape `a` at the pose `at`, and shape `b` at `bt`. Only `b` may be a plane.

    A gap of more than `beyond` may be given as less than it is, though still more than `beyond`.
    """
    radii = a.radius + b.radius
    if a.shape <= CAPSULE and b.shape <= CAPSULE:
        u, v = scale(at[0][2], a.extent[2]), scale(bt[0][2], b.extent[2])
        return capsule_gap(sub(at[1], u), add(at[1], u), sub(bt[1], v), add(bt[1], v), radii)
    if b.shape == PLANE:
        point = support(a, at, scale(bt[0][2], -1.0))
        return dot(sub(point, bt[1]), bt[0][2]) - radii, point, bt[0][2]
    found = core_gap(a, at, b, bt, beyond + radii, EXACT)
    if found[0] <= 0.0 and found[0] - radii <= beyond:
        found = _depth(a, at, b, bt, found)
    return found[0] - radii, found[1], found[2]


@inline
def point_bound(shape: Record, pose: Pose, point: Vec) -> float:
    """A quick gap from a point to a shape, which is never more than the true one."""
    p = unrotate(pose[0], sub(point, pose[1]))
    if shape.shape == PLANE:
        return p[2] - shape.radius
    x, y, z = sub((abs(p[0]), abs(p[1]), abs(p[2])), vec(shape.extent))
    inside = min(max(x, y, z), 0.0)
    return norm((max(x, 0.0), max(y, 0.0), max(z, 0.0))) + inside - shape.radius
