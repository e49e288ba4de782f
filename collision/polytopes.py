"""Convex hulls of points: a few points that stand for the rest, and their faces."""

import math
from functools import cache
from typing import Any

import numpy as np

from ulna.collision.convex import EXACT, core_gap
from ulna.collision.shapes import HULL, MAX_POINTS, SHAPE, Hull
from ulna.common.jit import kernel
from ulna.common.poses import Array
from ulna.common.spatial import ZERO, cross, dot, norm, sub, vec

_UNTURNED = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
_ROUNDING = 1e-6  # of a hull's size: kernels keep its points in single precision
_JITTER = 1e-5  # of a hull's size: enough that no four points lie in one plane


def directions(count: int) -> Array:
    """Unit vectors spread evenly over the sphere, along a Fibonacci spiral."""
    z = 1 - (2 * np.arange(count) + 1) / count
    angle, out = np.arange(count) * math.pi * (3 - math.sqrt(5)), np.sqrt(1 - z * z)
    return np.column_stack([out * np.cos(angle), out * np.sin(angle), z])


def distinct(points: Array) -> tuple[Array, Any]:
    """The points without repeats, and each one's index among those. `np.unique` is much slower."""
    order = np.argsort(points[:, 0] + math.e * points[:, 1] + math.pi * points[:, 2], kind="stable")
    first, index = np.ones(len(points), bool), np.empty(len(points), np.int64)
    first[1:] = (points[order[1:]] != points[order[:-1]]).any(axis=1)
    index[order] = np.cumsum(first) - 1
    return points[order[first]], index


def cover(points: Array, tolerance: float) -> Hull:
    """A hull of some of `points`, whose radius covers the rest. It aims at `tolerance` for that."""
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    local, chosen = np.ascontiguousarray(points - middle), np.zeros(MAX_POINTS, np.int64)
    count, radius = _choose(local, tolerance, np.zeros(2, SHAPE), np.empty(len(local)), chosen)
    radius += EXACT + _ROUNDING * float(np.abs(local).max())
    return Hull(points[chosen[:count]], radius, error=radius)


@kernel
def _choose(points: Any, tolerance: float, shapes: Any, gaps: Any, out: Any) -> tuple[int, float]:
    """Add the farthest point to a hull, again and again. Gives their count and the gap left."""
    hull, probe = shapes[0], shapes[1]
    hull.shape, farthest, most = HULL, 0, 0.0
    for i in range(len(points)):
        gaps[i] = math.inf
        farthest = i if norm(vec(points[i])) > norm(vec(points[farthest])) else farthest
    for count in range(MAX_POINTS):
        out[count], hull.count, most = farthest, count + 1, 0.0
        for k in range(count, MAX_POINTS):
            hull.points[0, k], hull.points[1, k], hull.points[2, k] = vec(points[farthest])
        for i in range(len(points)):
            if gaps[i] > most:  # a gap only shrinks as the hull grows
                p = vec(points[i])
                gap, near, _ = core_gap(
                    hull, (_UNTURNED, ZERO), probe, (_UNTURNED, p), math.inf, EXACT
                )
                gaps[i] = norm(sub(p, near)) if gap > EXACT else 0.0
                if gaps[i] > most:
                    farthest, most = i, gaps[i]
        if most <= tolerance:
            break
    return hull.count, most


def faces(points: Array) -> Array:
    """The triangles that bound the points' convex hull, anticlockwise from outside: k x 3 x 3."""
    if len(points) < 3:
        return points[None, [0, -1, -1]]
    shaken = points - points[0]
    shaken = shaken + _JITTER * np.abs(shaken).max() * _noise(len(points))
    found, seen = np.empty((2, 2 * len(points), 3), np.int64)
    return points[found[: _wrap(np.ascontiguousarray(shaken), found, seen)]]


@cache
def _noise(count: int) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, (count, 3))


@kernel
def _wrap(points: Any, found: Any, seen: Any) -> int:
    """Add each point in turn: drop the faces that it sees, and join it to their outline."""
    for k in range(3):
        found[0, k], found[1, k] = k, 2 - k
    count = 2
    for p in range(3, len(points)):
        kept = dropped = 0
        for f in range(count):
            a, b, c = found[f, 0], found[f, 1], found[f, 2]
            origin = vec(points[a])
            normal = cross(sub(vec(points[b]), origin), sub(vec(points[c]), origin))
            if dot(normal, sub(vec(points[p]), origin)) > 0.0:
                seen[dropped, 0], seen[dropped, 1], seen[dropped, 2] = a, b, c
                dropped += 1
            else:
                found[kept, 0], found[kept, 1], found[kept, 2] = a, b, c
                kept += 1
        count = kept
        for edge in range(3 * dropped):
            a, b, shared = seen[edge // 3, edge % 3], seen[edge // 3, (edge + 1) % 3], False
            for f in range(dropped):
                for k in range(3):
                    shared |= seen[f, k] == b and seen[f, (k + 1) % 3] == a
            if not shared and count < len(found):
                found[count, 0], found[count, 1], found[count, 2] = a, b, p
                count += 1
    return count


def normals(triangles: Array) -> Array:
    """Each triangle's normal, as long as its area."""
    u, v = triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]
    return (u[:, [1, 2, 0]] * v[:, [2, 0, 1]] - u[:, [2, 0, 1]] * v[:, [1, 2, 0]]) / 2


def volume(triangles: Array) -> float:
    """Inside a closed surface. It is negative if the triangles face inwards."""
    return float((normals(triangles) * (triangles[:, 0] - triangles[0, 0])).sum()) / 3


def grown(hull: Hull) -> Array:
    """Points whose own convex hull holds `hull`, radius and all, with little to spare."""
    if hull.radius < _JITTER:
        return hull.points
    return (hull.points[:, None] + hull.radius * _ball()).reshape(-1, 3)


@cache
def _ball() -> Array:
    """The corners of a polyhedron round the unit sphere."""
    sides = faces(corners := directions(128))
    outward = normals(sides)
    return corners / ((outward * sides[:, 0]).sum(axis=1) / np.linalg.norm(outward, axis=1)).min()
