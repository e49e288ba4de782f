"""Covers a link's collision geometry with a few capsules.

Geometry comes as *pieces*, k x 3 x 4: triangles whose corners (x, y, z, r) have a radius, so a
sphere is a piece too. A capsule is convex, so it covers every piece whose corners it covers.
"""

import math

import numpy as np

from ulna.collision.shapes import Capsule
from ulna.common.poses import Array
from ulna.common.spatial import vec

MAX_PER_LINK = 3  # capsules, since every one costs time in the tick
_WORTH_A_SPLIT = 0.8  # a capsule is split if its halves take at most this share of its volume
_SIDES = 16  # of the prism that stands for a cylinder
_SAMPLE = 3000  # about this many pieces choose the axis; all of them set the radius
_AXIAL = [np.roll(np.eye(3), shift, axis=0) for shift in range(3)]


def from_triangles(corners: Array) -> Array:
    return np.concatenate([corners, np.zeros((len(corners), 3, 1))], axis=2)


def sphere(radius: float) -> Array:
    return np.tile([0.0, 0.0, 0.0, radius], (1, 3, 1))


def box(x: float, y: float, z: float) -> Array:
    return _prism(np.array([(x, y), (-x, y), (-x, -y), (x, -y)]) / 2, z)


def cylinder(radius: float, length: float) -> Array:
    angles = np.arange(_SIDES) * 2 * math.pi / _SIDES
    outline = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return _prism(outline * radius / math.cos(math.pi / _SIDES), length)


def _prism(outline: Array, length: float) -> Array:
    """Wedges from the z axis to the outline, each as the triangles that bound it."""
    low = np.column_stack([outline, np.full(len(outline), -length / 2)])
    high = low * (1, 1, -1)
    low_next, high_next = np.roll(low, 1, axis=0), np.roll(high, 1, axis=0)
    faces = (
        (low, low_next, high),
        (high, high_next, low_next),
        (low, low_next, low * (0, 0, 1)),
        (high, high_next, high * (0, 0, 1)),
    )
    return from_triangles(np.concatenate([np.stack(face, axis=1) for face in faces]))


def moved(pieces: Array, transform: Array) -> Array:
    result = pieces.copy()
    result[..., :3] = pieces[..., :3] @ transform[:3, :3].T + transform[:3, 3]
    return result


def capsules(pieces: Array) -> tuple[Capsule, ...]:
    """One capsule, or up to MAX_PER_LINK where cutting across the longest axis saves volume."""
    parts = [(_fit(pieces), pieces)]
    while len(parts) < MAX_PER_LINK:
        parts.sort(key=lambda part: _volume(part[0]))
        whole, pieces = parts[-1]
        centres = pieces[..., :3].mean(axis=1)
        along = centres @ _axes(centres)[0]
        cuts = [along < along.min() + share * np.ptp(along) for share in (0.35, 0.5, 0.65)]
        halves = [(pieces[cut], pieces[~cut]) for cut in cuts if cut.any()]
        splits = [[(_fit(half), half) for half in pair] for pair in halves]
        volumes = [sum(_volume(capsule) for capsule, _ in split) for split in splits]
        if not splits or min(volumes) > _WORTH_A_SPLIT * _volume(whole):
            break
        parts[-1:] = splits[int(np.argmin(volumes))]
    return tuple(capsule for capsule, _ in parts)


def _volume(capsule: Capsule) -> float:
    return capsule.radius**2 * (math.dist(capsule.start, capsule.end) + 4 * capsule.radius / 3)


def _axes(points: Array) -> Array:
    """Principal axes as rows, the longest first."""
    spread = points - points.mean(axis=0)
    return np.linalg.eigh(spread.T @ spread)[1].T[::-1]


def _fit(pieces: Array) -> Capsule:
    everything = pieces.reshape(-1, 4)
    balls = pieces[:: 1 + len(pieces) // _SAMPLE].reshape(-1, 4)
    directions = np.random.default_rng(0).normal(size=(200, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    hull = balls[np.unique(np.argmax(directions @ balls[:, :3].T + balls[:, 3], axis=1))]
    best = min((_along(hull, axes) for axes in (_axes(hull[:, :3]), *_AXIAL)), key=_volume)
    start, span = np.array(best.start), np.subtract(best.end, best.start)
    offsets = everything[:, :3] - start
    share = np.clip(offsets @ span / max(span @ span, 1e-18), 0, 1)
    radius = (np.linalg.norm(offsets - share[:, None] * span, axis=1) + everything[:, 3]).max()
    return Capsule(best.start, best.end, max(float(radius), 1e-4))


def _along(balls: Array, axes: Array) -> Capsule:
    """The smallest capsule along axes[0] that covers `balls`, of four trial radii."""
    local, radii = balls[:, :3] @ axes.T, balls[:, 3]
    across = local[:, 1:]
    centre = ((across + radii[:, None]).max(axis=0) + (across - radii[:, None]).min(axis=0)) / 2
    off_axis = np.linalg.norm(across - centre, axis=1)
    options = []
    for radius in (off_axis + radii).max() * np.array([1.0, 1.06, 1.15, 1.3]):
        slack = np.sqrt(np.maximum((radius - radii) ** 2 - off_axis**2, 0.0))
        low, high = (local[:, 0] + slack).min(), (local[:, 0] - slack).max()
        if low > high:
            low = high = (low + high) / 2
        start, end = (vec((np.array([x, *centre]) @ axes).tolist()) for x in (low, high))
        options.append(Capsule(start, end, float(radius)))
    return min(options, key=_volume)
