"""The hand's path as a curve through the given poses.

Distance along it, s, counts a radian of turning as TURN_RADIUS metres. The curve is a cubic where
that bows less than `rounding` from the straight line between two poses; elsewhere it is straight,
and has a corner.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ulna.common import spatial
from ulna.common.errors import InputError
from ulna.common.jit import kernel
from ulna.common.poses import Array, checked_pose
from ulna.common.spatial import add, compose, exp, position_of, put, put_pose, rotation_of, vec

MAX_POSES = 100_000
MAX_LENGTH = 200.0  # m
TURN_RADIUS = 0.3  # m
METRIC = np.array([1.0, 1.0, 1.0, TURN_RADIUS, TURN_RADIUS, TURN_RADIUS])
TOLERANCE = 1e-4  # m: how far the hand may leave the curve
_SAME = 1e-6  # m: poses nearer than this are one
_SHARP = 0.75  # a change of unit direction (about 45 degrees) that is always a corner


@kernel
def _between(starts: Any, ends: Any, out: Any) -> None:
    for i in range(len(out)):
        shift, turn = spatial.pose_gap(starts[i], ends[i])
        put(out[i, 0], shift)
        put(out[i, 1], turn)


@kernel
def _displace(poses: Any, twists: Any) -> None:
    for i in range(len(poses)):
        rotation = compose(exp(vec(twists[i, 1])), rotation_of(poses[i]))
        put_pose(poses[i], rotation, add(position_of(poses[i]), vec(twists[i, 0])))


def twists(starts: Array, ends: Array) -> Array:
    """The shift and the rotation vector from each start to its end, scaled to m by METRIC."""
    out = np.empty((len(starts), 2, 3))
    _between(np.ascontiguousarray(starts), np.ascontiguousarray(ends), out)
    return out.reshape(-1, 6) * METRIC


def displaced(poses: Array, by: Array) -> Array:
    """The poses, each moved by a row such as `twists` gives."""
    moved = poses.copy()
    _displace(moved, (by / METRIC).reshape(-1, 2, 3))
    return moved


def checked_poses(value: ArrayLike) -> Array:
    cure = "Pass a list of 4x4 poses, such as [ulna.pose(position, rpy), ...]."
    if isinstance(value, Iterator):
        value = list(islice(value, MAX_POSES + 1))
    try:
        poses = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError("is not an array of numbers", cure, key="poses") from None
    if poses.ndim != 3 or poses.shape[1:] != (4, 4) or not len(poses):
        raise InputError(f"has the shape {poses.shape}", cure, key="poses")
    if len(poses) > MAX_POSES:
        raise InputError(f"there are {len(poses)} poses", f"Give at most {MAX_POSES}.")
    with np.errstate(all="ignore"):
        r = poses[:, :3, :3]
        skew = np.abs(r @ r.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
        good = np.isfinite(poses).all(axis=(1, 2)) & (skew < 1e-9) & (np.linalg.det(r) > 0)
    good &= (poses[:, 3] == (0, 0, 0, 1)).all(axis=1)
    for i in np.flatnonzero(~good):
        u, _, vt = np.linalg.svd(checked_pose(poses[i], f"poses[{i}]")[:3, :3])
        poses[i, :3, :3], poses[i, 3] = u @ vt, (0, 0, 0, 1)
    return poses


class HandPath:
    def __init__(self, poses: Array, rounding: float) -> None:
        steps = np.linalg.norm(twists(poses[:-1], poses[1:]), axis=1)
        if not steps.sum() <= MAX_LENGTH:
            cure = f"Check its units, or split it into parts of at most {MAX_LENGTH:g} m."
            raise InputError(f"the path is {steps.sum():.4g} m long", cure)
        travelled = np.floor(np.concatenate([[0.0], np.cumsum(steps)]) / _SAME)
        new = np.diff(travelled, prepend=-1) > 0
        new[1:] &= steps > 1e-3 * _SAME
        self.knot_of = np.cumsum(new) - 1  # for each given pose, its index without the repeats
        self.poses = poses[new]
        self._chords = twists(self.poses[:-1], self.poses[1:])
        lengths = self._lengths = np.linalg.norm(self._chords, axis=1)
        self.s = np.concatenate([[0.0], np.cumsum(lengths)])
        self.length = float(self.s[-1])

        straight = self._chords / lengths[:, None]
        before, after = lengths[:-1, None], lengths[1:, None]
        # A long line sets the direction of the short pieces that it runs into.
        much_longer = [before > 3 * after, after > 3 * before]
        share = np.select(much_longer, [1, 0], after / (before + after))
        through = share * straight[:-1] + (1 - share) * straight[1:]
        bow_in = before[:, 0] * np.linalg.norm(through - straight[:-1], axis=1) / 4
        bow_out = after[:, 0] * np.linalg.norm(through - straight[1:], axis=1) / 4
        bends = np.linalg.norm(np.diff(straight, axis=0), axis=1)
        smooth = (np.maximum(bow_in, bow_out) <= rounding + 1e-9) & (bends < _SHARP)
        self.corners = self.s[1:-1][~smooth]

        leaving, arriving = straight.copy(), straight.copy()
        leaving[1:][smooth] = arriving[:-1][smooth] = through[smooth]
        stops = np.concatenate([[True], ~smooth, [True]])[:, None]
        self._leaving = np.where(stops[:-1], 2 * straight - arriving, leaving) - straight
        self._arriving = np.where(stops[1:], 2 * straight - leaving, arriving) - straight

        # How far the intended curve may be from ours, between two given poses.
        bows = np.concatenate([[0.0], np.minimum(bow_in, bow_out) * (bends < _SHARP), [0.0]])
        self._uncertainty = np.minimum(np.maximum(bows[:-1], bows[1:]), rounding)

    def _segment(self, s: Array) -> Any:
        return np.clip(np.searchsorted(self.s, s, side="right") - 1, 0, len(self.s) - 2)

    def at(self, s: Array) -> Array:
        if len(self.s) == 1:
            return self.poses[np.zeros(len(s), int)]
        k = self._segment(s)
        t, poses = ((s - self.s[k]) / self._lengths[k])[:, None], self.poses[k]
        bow = t * (1 - t) * ((1 - t) * self._leaving[k] - t * self._arriving[k])
        return displaced(poses, t * self._chords[k] + self._lengths[k, None] * bow)

    def nearest(self, s: Array, hands: Array) -> Array:
        """The distance along the curve that is nearest to each hand pose, from the guess `s`."""
        for _ in range(2):
            low, high = np.maximum(s - 1e-7, 0.0), np.minimum(s + 1e-7, self.length)
            here = self.at(low)
            along = twists(here, self.at(high)) / (high - low)[:, None]
            slide = (twists(here, hands) * along).sum(axis=1) / ((along**2).sum(axis=1) + 1e-9)
            s = np.clip(low + slide, 0.0, self.length)
        return s

    def off(self, s: Array, hands: Array) -> Array:
        """How far each hand is from the curve, near `s`."""
        errors = (twists(self.at(place), hands) for place in (s, self.nearest(s, hands)))
        return np.minimum(*(np.linalg.norm(error, axis=1) for error in errors))

    def tolerance(self, s: Array) -> Array:
        """The most that the hand may leave the curve where a singularity forces it to."""
        return TOLERANCE + self._uncertainty[self._segment(s)]

    def index(self, s: float) -> float:
        """Where `s` is among the given poses: 2.5 is halfway from poses[2] to poses[3]."""
        knot = float(np.interp(s, self.s, np.arange(len(self.s))))
        if knot % 1 == 0:
            return float(np.searchsorted(self.knot_of, knot))
        return float(np.searchsorted(self.knot_of, knot) - 1 + knot % 1)
