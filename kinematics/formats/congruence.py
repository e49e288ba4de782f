"""Whether two chains are the same arm: whether one rigid motion lays their joint axes together.

A chain is the pose of its base, and then of each joint with its axis along z, with all at zero.
"""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ulna.common.poses import Array

MOST_GAP, MOST_TILT = 0.005, math.radians(1.0)  # a calibrated description differs by less


class Fit(NamedTuple):
    ours_T_theirs: Array
    gaps: Array  # m between each joint's two axes
    tilts: Array  # rad between them
    reversed: int  # how many joints count the other way

    @property
    def errors(self) -> Array:
        """Each joint's, as a multiple of what is allowed."""
        return np.maximum(self.gaps / MOST_GAP, self.tilts / MOST_TILT)

    @property
    def rank(self) -> tuple[float, int]:
        """The least is the best. A symmetric arm also fits back to front, with joints reversed."""
        return max(float(self.errors.max()), 1.0), self.reversed


def fit(ours: Array, theirs: Array, turning: Any) -> Fit:
    """`turning` marks the revolute joints. A sliding joint's axis has a direction, and no place."""
    mine, other = _bearings(ours, turning), _bearings(theirs, turning)
    across = int(np.argmax(np.linalg.norm(np.cross(mine, mine[0]), axis=1) > 0.05))
    fits = []
    for up, forward in product((1, -1), repeat=2):
        turn = _axes(mine[0], mine[across]) @ _axes(up * other[0], forward * other[across]).T
        fits.append(_shifted(ours, theirs, turn, turning))
    return min(fits, key=lambda each: each.rank)


def _bearings(chain: Array, turning: Any) -> Array:
    """Vectors that fix a chain's heading: its axes, then their offsets, then its base's axes."""
    points = chain[1:, :3, 3][turning]
    return np.vstack([chain[1:, :3, 2], points[1:] - points[:1], chain[0, :3, :2].T])


def _axes(z: Array, towards: Array) -> Array:
    y = np.cross(z, towards)
    y /= np.linalg.norm(y) + 1e-300
    return np.column_stack([np.cross(y, z), y, z])


def _shifted(ours: Array, theirs: Array, turn: Array, turning: Any) -> Fit:
    """Put the bases together, and then move theirs as little as brings the axes nearest."""
    axes, points = ours[1:, :3, 2], ours[1:, :3, 3]
    shift = ours[0, :3, 3] - turn @ theirs[0, :3, 3]
    off_axis = (np.eye(3) - axes[:, :, None] * axes[:, None]) * turning[:, None, None]
    apart = np.einsum("kij,kj->ki", off_axis, points - theirs[1:, :3, 3] @ turn.T - shift)
    more = np.linalg.lstsq(off_axis.reshape(-1, 3), apart.ravel(), rcond=0.01)[0]
    cosines = (axes * (theirs[1:, :3, 2] @ turn.T)).sum(axis=1)
    ours_T_theirs = np.eye(4)
    ours_T_theirs[:3, :3], ours_T_theirs[:3, 3] = turn, shift + more
    gaps = np.linalg.norm(apart - off_axis @ more, axis=1)
    return Fit(ours_T_theirs, gaps, np.arccos(abs(cosines).clip(max=1)), int((cosines < 0).sum()))
