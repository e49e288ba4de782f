"""A triangle mesh that says how far outside it a point lies.

The triangles are the leaves of a binary tree of bounding boxes, in which node i has the children
2i and 2i + 1. A point is inside if rays from it leave the mesh more often than they enter it.
"""

import math
from typing import Any

import numpy as np

from ulna.collision.polytopes import directions, distinct, normals
from ulna.common.jit import inline, kernel
from ulna.common.poses import Array
from ulna.common.spatial import Vec, clamp, cross, dot, scale, sub, vec

_ASKEW = np.array([0.0011, 0.0017, 0.0023])  # so that no ray runs along a face or through an edge
_FEW_RAYS = directions(5) + _ASKEW
_MANY_RAYS = np.vstack([np.eye(3), -np.eye(3), directions(42)]) + _ASKEW
_SMALL_HOLE = 0.01  # of a mesh's area: such a hole is a flaw, not an opening
_MOST_RIM_EDGES = 100_000


class Surface:
    def __init__(self, triangles: Array, closed: bool) -> None:
        """Unless the mesh is `closed`, whatever can see out of it is outside."""
        self._rays, self._votes = (_FEW_RAYS, 3) if closed else (_MANY_RAYS, 2)  # to be outside
        self._triangles = triangles = triangles[np.argsort(_morton(triangles.mean(axis=1)))]
        leaves = 1 << (len(triangles) - 1).bit_length()
        self._boxes = boxes = np.full(
            (2 * leaves, 2, 3), np.inf
        )  # the low corner, and minus the high
        boxes[leaves:][: len(triangles)] = np.stack([triangles, -triangles], axis=1).min(axis=2)
        while leaves := leaves // 2:
            boxes[leaves : 2 * leaves] = boxes[2 * leaves : 4 * leaves].reshape(-1, 2, 2, 3).min(1)

    def contains(self, point: Array) -> bool:
        return bool(_inside(self._triangles, self._boxes, self._rays, self._votes, vec(point)))

    def farthest(self, points: Array) -> tuple[float, int]:
        """The greatest distance of any of `points` outside the mesh, and that point's index."""
        found: tuple[float, int]
        found = _farthest(self._triangles, self._boxes, self._rays, self._votes, points)
        return found


def patched(triangles: Array, solid: bool) -> tuple[Array, bool]:
    """The mesh with a lid on each small hole, or on all if it is `solid`; and whether it is closed.

    A hole's rim is made of edges that lack a second triangle.
    """
    points, start = distinct(triangles.reshape(-1, 3))
    end = np.roll(start.reshape(-1, 3), -1, axis=1).ravel()
    edges = np.minimum(start, end) * len(points) + np.maximum(start, end)
    _, first, uses = np.unique(edges, return_index=True, return_counts=True)
    rims = first[(uses % 2 == 1) & (start != end)[first]]
    if not 0 < len(rims) <= _MOST_RIM_EDGES:
        return triangles, solid or not len(rims)
    start, end = start[rims], end[rims]
    hole = _connected(start.tolist(), end.tolist())
    sums = np.column_stack([np.bincount(hole, along) for along in points[start].T])
    lids = np.stack([points[end], points[start], (sums / np.bincount(hole)[:, None])[hole]], axis=1)
    areas = np.bincount(hole, np.linalg.norm(normals(lids), axis=1))
    small = solid | (areas <= _SMALL_HOLE * np.linalg.norm(normals(triangles), axis=1).sum())
    return np.concatenate([triangles, lids[small[hole]]]), bool(small.all())


def _connected(starts: list[int], ends: list[int]) -> Any:
    """For each edge, the number of its connected component."""
    parent = {corner: corner for corner in starts + ends}

    def root(corner: int) -> int:
        while parent[corner] != corner:
            parent[corner] = parent[parent[corner]]
            corner = parent[corner]
        return corner

    for start, end in zip(starts, ends, strict=True):
        parent[root(start)] = root(end)
    return np.unique([root(corner) for corner in starts], return_inverse=True)[1]


def _morton(points: Array) -> Any:
    """Positions along a curve that keeps near points together."""
    points = points - points.min(axis=0)
    cells = (points * (1023 / (points.max() + 1e-12))).astype(np.int64)
    return sum((cells >> bit & 1) << 3 * bit for bit in range(10)) @ np.array([1, 2, 4])


@inline
def _past(node: int) -> int:
    """The next node that is not under this one, or 0 after the last."""
    while node & 1:
        node >>= 1
    return node + 1 if node else 0


@inline
def _to_segment(a: Vec, b: Vec) -> float:
    along = sub(a, b)
    nearest = sub(a, scale(along, clamp(dot(a, along) / (dot(along, along) + 1e-300), 0.0, 1.0)))
    return dot(nearest, nearest)


@inline
def _seen_from(p: Vec, triangle: Any) -> tuple[Vec, Vec, Vec]:
    return sub(vec(triangle[0]), p), sub(vec(triangle[1]), p), sub(vec(triangle[2]), p)


@inline
def _pierced(a: Vec, b: Vec, c: Vec, line: Vec) -> int:
    """1 or -1 if a line through the origin passes through the triangle's back or front, else 0."""
    u, v, w = dot(line, cross(a, b)), dot(line, cross(b, c)), dot(line, cross(c, a))
    return int(min(u, v, w) > 0.0) - int(max(u, v, w) < 0.0)


@kernel
def _to_triangle(p: Vec, triangle: Any) -> float:
    """The squared distance."""
    a, b, c = _seen_from(p, triangle)
    normal = cross(sub(b, a), sub(c, a))
    if _pierced(a, b, c, normal):
        return dot(a, normal) ** 2 / dot(normal, normal)
    return min(_to_segment(a, b), _to_segment(b, c), _to_segment(c, a))


@kernel
def _inside(triangles: Any, boxes: Any, rays: Any, votes: int, p: Vec) -> bool:
    leaves = len(boxes) // 2
    for r in range(len(rays)):
        ray, node, winding = vec(rays[r]), 1, 0
        while node:
            enter, leave = 0.0, math.inf if boxes[node, 0, 0] < math.inf else -1.0
            for k in range(3):
                low, high = (
                    (boxes[node, 0, k] - p[k]) / ray[k],
                    (-boxes[node, 1, k] - p[k]) / ray[k],
                )
                enter, leave = max(enter, min(low, high)), min(leave, max(low, high))
            if enter <= leave and node >= leaves:
                a, b, c = _seen_from(p, triangles[node - leaves])
                way = _pierced(a, b, c, ray)
                winding += way if way * dot(a, cross(b, c)) > 0.0 else 0
            node = 2 * node if enter <= leave and node < leaves else _past(node)
        votes -= winding == 0
        if votes == 0 or votes > len(rays) - 1 - r:
            break
    return votes > 0


@kernel
def _farthest(triangles: Any, boxes: Any, rays: Any, votes: int, points: Any) -> tuple[float, int]:
    leaves, most, farthest, nearest = len(boxes) // 2, 1e-12, 0, 0  # distances are squared
    for i in range(len(points)):
        p, node = vec(points[i]), 1
        least = _to_triangle(p, triangles[nearest])  # the last point's is a good guess
        while node and least > most:
            gap = 0.0
            for k in range(3):
                gap += max(boxes[node, 0, k] - p[k], boxes[node, 1, k] + p[k], 0.0) ** 2
            if gap < least and node >= leaves:
                squared = _to_triangle(p, triangles[node - leaves])
                if squared < least:
                    least, nearest = squared, node - leaves
            node = 2 * node if gap < least and node < leaves else _past(node)
        if least > most and not _inside(triangles, boxes, rays, votes, p):
            most, farthest = least, i
    return math.sqrt(most), farthest
