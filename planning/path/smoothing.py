"""Evens out poses that were rounded or measured, since an arm must crawl to follow their zigzag.

It is a smoothing spline, which minimises  sum w |shift|^2 + stiffness * integral |curvature|^2.
A pose's weight w is raised for as long as its shift is too large.
"""

import numpy as np

from ulna.common.poses import Array
from ulna.planning.path.hand_path import displaced, twists
from ulna.planning.spline import smoothing_shifts

_RADIUS = 0.2  # m: bends gentler than about this are not worth evening out
_ROUNDS = 12
_DENSE = 0.01  # m between poses


def smoothed(poses: Array, most: float) -> Array:
    """The same path with each pose moved by at most `most` metres. The two ends stay."""
    if not most or len(poses) < 3:
        return poses
    chords = twists(poses[:-1], poses[1:])
    reach = np.sqrt(_RADIUS * most)
    weights, shift = np.ones(len(poses)), np.zeros((len(poses), 6))
    for _ in range(_ROUNDS):
        lengths = np.linalg.norm(chords + np.diff(shift, axis=0), axis=1).clip(reach / 100)
        shift = smoothing_shifts(chords, lengths, weights, reach**4)
        size = np.linalg.norm(shift, axis=1) / most
        weights *= np.maximum(size / 0.9, 1.0) ** 4
    return displaced(poses, shift * (1 / np.maximum(size, 1.0))[:, None])


def jitter(poses: Array) -> float:
    """The noise on densely spaced poses, in metres, if it is enough to slow the arm; else 0."""
    chords = twists(poses[:-1], poses[1:])
    lengths = np.linalg.norm(chords, axis=1)
    if len(chords) < 20 or (spacing := np.median(lengths)) > _DENSE:
        return 0.0
    bends = np.diff(chords / lengths[:, None], axis=0)
    # A curve bends the same way from one pose to the next; noise bends it back and forth.
    back_and_forth = -np.percentile((bends[1:] * bends[:-1]).sum(axis=1), 30)
    swing = np.sqrt(max(back_and_forth, 0.0))
    return float(swing * spacing / 2) if swing > spacing / _RADIUS else 0.0
