"""Approximate convex decomposition: cuts a mesh with planes until its pieces are nearly convex.

A piece is the mesh's solid within a convex cell. Its hull is that of its clipped triangles and of
the cell's corners that lie inside the solid, so the hulls always cover the mesh. The piece whose
hull stands farthest off is cut next, by the best of a few planes.

A plane is (x, y, z, d): its unit normal, and its distance from the origin along that.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ulna.collision.polytopes import cover, directions, distinct, faces, normals, volume
from ulna.collision.shapes import Hull, axes_along
from ulna.collision.surface import Surface, patched
from ulna.common.jit import kernel
from ulna.common.poses import Array
from ulna.common.spatial import add, dot, put, scale, sub, vec

Cut = tuple[Array, float]  # a plane, and the share of its cost that it is let off

_SAMPLES = 1500  # points on a hull, at which its error is measured
_TRIAL_TRIANGLES = 800  # at most about this many of a piece's triangles choose its cut
_TRIAL_WALLS = 4  # the largest flat faces in a piece's hollows are tried as cuts
_BESIDE = 1e-4  # of a piece's size: a cut along a face passes this far from it
_OPENING = 0.1  # the bonus for a cut into a hollow: halving a tube helps only the cuts after it
_DIRECTIONS = directions(128)[:64]  # a trial hull has the extreme points along these, both ways
_SPREAD = np.arange(1, _SAMPLES + 1)[:, None] * np.array([0.7548776662, 0.5698402910]) % 1
_SPREAD = np.diff(np.sort(_SPREAD), prepend=0, append=1)  # weights of a triangle's corners


@dataclass(frozen=True, eq=False)
class _Piece:
    triangles: Array
    planes: Array  # the cell lies behind each
    corners: Array  # the cell's, where they are inside the solid
    hull: Hull
    worst: Array  # the hull's point that is farthest outside the mesh
    outward: Array  # the hull's normal there
    waste: float  # the hull's error times its volume


def decompose(
    triangles: Array, tolerance: float, hollow: float, most: int, solid: bool
) -> list[Hull]:
    """See `fitting.hulls`."""
    triangles, closed = patched(triangles, solid)
    surface = Surface(triangles, closed)
    facing = -1.0 if volume(triangles) < 0 else 1.0
    slack = min(tolerance, hollow / 2)  # for a hull's radius, leaving the rest for its hollows
    pieces = [_piece(surface, triangles, np.empty((0, 4)), np.empty((0, 3)), slack)]
    finished: list[Hull] = []
    best = [pieces[0].hull]
    while pieces and len(pieces) + len(finished) < most:
        pieces.sort(key=lambda piece: piece.hull.error)
        if (piece := pieces.pop()).hull.error <= hollow:
            break
        if not (cuts := _cuts(piece, facing, slack)):
            finished.append(piece.hull)
            continue
        splits = [_halves(surface, piece, plane, slack) for plane, _ in cuts]
        wastes = [(one.waste + other.waste) / piece.waste for one, other in splits]
        pieces += splits[np.argmin(np.subtract(wastes, [bonus for _, bonus in cuts]))]
        hulls = finished + [piece.hull for piece in pieces]
        if _error(hulls) <= max(0.98 * _error(best), hollow):  # else they are not worth their cost
            best = hulls
    return best


def _error(hulls: list[Hull]) -> float:
    return max(hull.error for hull in hulls)


def _height(points: Array, plane: Array) -> Array:
    return points @ plane[:3] - plane[3]


def _piece(
    surface: Surface, triangles: Array, planes: Array, corners: Array, slack: float
) -> _Piece:
    hull = cover(distinct(np.vstack([triangles.reshape(-1, 3), corners]))[0], slack)
    sides = faces(hull.points)
    outward = normals(sides)
    areas = np.cumsum(np.linalg.norm(outward, axis=1))
    side = np.searchsorted(areas, areas[-1] * (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
    samples = np.vstack([sides.mean(axis=1), np.einsum("ij,ijk->ik", _SPREAD, sides[side])])
    gap, i = surface.farthest(samples)
    hull = replace(hull, error=gap + hull.radius)
    normal = outward[np.concatenate([np.arange(len(sides)), side])[i]]
    waste = hull.error * (volume(sides) + slack * areas[-1]) + 1e-300
    return _Piece(triangles, planes, corners, hull, samples[i], normal, waste)


def _halves(surface: Surface, piece: _Piece, plane: Array, slack: float) -> list[_Piece]:
    corners, halves = np.vstack([piece.corners, _new_corners(surface, piece, plane)]), []
    for side in (plane, -plane):
        kept, planes = corners[_height(corners, side) < 1e-9], np.vstack([piece.planes, side])
        halves.append(_piece(surface, _clipped(piece.triangles, side), planes, kept, slack))
    return halves


def _new_corners(surface: Surface, piece: _Piece, plane: Array) -> Array:
    """Where the plane meets the edges of the piece's cell, inside the solid."""
    trios = [(plane, *pair) for pair in itertools.combinations(piece.planes, 2)]
    systems = np.reshape(trios, (-1, 3, 4))
    systems = systems[np.abs(np.linalg.det(systems[..., :3])) > 1e-9]
    points = np.linalg.solve(systems[..., :3], systems[..., 3:])[..., 0]
    points = points[(points @ piece.planes[:, :3].T - piece.planes[:, 3] < 1e-9).all(axis=1)]
    return points[[surface.contains(point) for point in points]]


def _cuts(piece: _Piece, facing: float, slack: float) -> list[Cut]:
    """Those worth trying: the one that leaves the least volume, and some that halve the piece."""
    triangles, points, worst = piece.triangles, piece.hull.points, piece.worst
    if len(triangles) > _TRIAL_TRIANGLES:
        order = np.argsort(-np.linalg.norm(normals(triangles), axis=1), kind="stable")
        half = _TRIAL_TRIANGLES // 2
        triangles = triangles[np.append(order[:half], order[half :: len(order) // half])]
    whole = _bulk(points, slack) + 1e-30

    def bulk_behind(plane: Array) -> float:
        corners = piece.corners[_height(piece.corners, plane) < 0]
        return _bulk(np.vstack([_clipped(triangles, plane).reshape(-1, 3), corners]), slack)

    def cost(cut: Cut) -> float:
        return (bulk_behind(cut[0]) + bulk_behind(-cut[0])) / whole - cut[1]

    def divides(cut: Cut) -> bool:
        heights = _height(triangles, cut[0])
        return bool(heights.min() < -1e-9 and heights.max() > 1e-9)

    axes = _longest(points, np.eye(3))[:2]
    cuts = [(np.append(normal, normal @ worst), 0.0) for normal in (*np.eye(3), *axes)]
    cuts += [(_across(points, normal, share), 0.0) for normal in axes for share in (0.25, 0.75)]
    best = sorted(filter(divides, cuts + _along_walls(piece, triangles, facing)), key=cost)[:1]
    if any(bonus for _, bonus in best):
        return best
    opening = _longest(points, axes_along(piece.outward).T[:2])[0]
    halving = [(_across(points, normal, 0.5), 0.0) for normal in axes]
    return [*best, *filter(divides, [*halving, (np.append(opening, opening @ worst), _OPENING)])]


def _longest(points: Array, basis: Array) -> Array:
    """The points' principal axes within the span of the rows of `basis`, the longest first."""
    spread = (points - points.mean(axis=0)) @ basis.T
    return np.linalg.eigh(spread.T @ spread)[1].T[::-1] @ basis


def _across(points: Array, normal: Array, share: float) -> Array:
    heights = points @ normal
    return np.append(normal, heights.min() + share * np.ptp(heights))


def _along_walls(piece: _Piece, triangles: Array, facing: float) -> list[Cut]:
    """Planes beside the largest flat faces, which part a bin into its walls."""
    outward = facing * normals(triangles)
    areas = np.linalg.norm(outward, axis=1) + 1e-300
    outward /= areas[:, None]
    planes = np.column_stack([outward, (outward * triangles[:, 0]).sum(axis=1)])
    beside = _BESIDE * np.ptp(piece.hull.points, axis=0).max()
    heights = piece.hull.points @ outward.T - planes[:, 3]
    hollow = heights.max(axis=0) > 2 * beside + piece.hull.radius
    left, cuts = areas * (hollow if hollow.any() else 1), []  # a sheet may lie wholly on its hull
    for _ in range(_TRIAL_WALLS):
        plane, shift = planes[left.argmax()], np.array([0, 0, 0, beside])
        level = np.abs(_height(triangles, plane)).max(axis=1) < beside
        curving = areas[(outward @ plane[:3] > 0.9) & (outward @ plane[:3] < 0.9999)].sum()
        if (area := left[level].sum()) > max(2 * curving, 0.01 * areas.sum()):
            cuts += [(plane + shift, area / areas.sum()), (plane - shift, area / areas.sum() / 2)]
        left[level] = 0.0
    return cuts


def _bulk(points: Array, tolerance: float) -> float:
    """Roughly the volume of the points' hull. A skin lets flat ones be compared too."""
    along = _DIRECTIONS @ points.T
    sides = faces(points[np.unique([along.argmin(axis=1), along.argmax(axis=1)])])
    return volume(sides) + 0.1 * tolerance * float(np.linalg.norm(normals(sides), axis=1).sum())


def _clipped(triangles: Array, plane: Array) -> Array:
    """What lies behind the plane."""
    out = np.empty((2 * len(triangles), 3, 3))
    return out[: _clip(triangles, vec(plane[:3]), float(plane[3]), out)].copy()


@kernel
def _clip(triangles: Any, normal: Any, offset: float, out: Any) -> int:
    count = 0
    for t in range(len(triangles)):
        corners, first, last = 0, normal, normal
        for k in range(6):  # each corner, and then the place where the edge from it crosses
            a, b = vec(triangles[t, k // 2]), vec(triangles[t, (k // 2 + 1) % 3])
            here, there = dot(a, normal) - offset, dot(b, normal) - offset
            if (here * there < 0.0) if k % 2 else (here <= 0.0):
                point = add(a, scale(sub(b, a), here / (here - there))) if k % 2 else a
                if corners >= 2:
                    put(out[count, 0], first)
                    put(out[count, 1], last)
                    put(out[count, 2], point)
                    count += 1
                corners, first, last = corners + 1, first if corners else point, point
    return count
