"""Convex hulls of points: a few of them that stand for the rest."""

import math
from typing import Any

import numpy as np

from ulna.collision.convex import EXACT, core_gap
from ulna.collision.shapes import HULL, MAX_POINTS, SHAPE, Hull
from ulna.common.jit import kernel
from ulna.common.poses import Array
from ulna.common.spatial import ZERO, norm, sub, vec

_UNTURNED = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
_ROUNDING = 1e-6  # of a hull's size: kernels keep its points in single precision


def cover(points: Array, tolerance: float) -> Hull:
    """A hull of some of `points`, whose radius covers the rest. It aims at `tolerance` for that."""
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    local, chosen = np.ascontiguousarray(points - middle), np.zeros(MAX_POINTS, np.int64)
    count, radius = _choose(local, tolerance, np.zeros(2, SHAPE), np.empty(len(local)), chosen)
    return Hull(points[chosen[:count]], radius + EXACT + _ROUNDING * float(np.abs(local).max()))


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
