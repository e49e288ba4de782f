"""Cubic splines through postures, by distance in joint space."""

from typing import Any

import numpy as np

from ulna.common.poses import Array
from ulna.planning.banded import solve_banded


def interpolated(places: Array, s: Array, q: Array) -> Array:
    """The joints at `places`, on straight lines between the postures `q` at the distances `s`."""
    return np.transpose([np.interp(places, s, joint) for joint in q.T])


def divided(s: Array, parts: Any) -> Array:
    """`s`, with its i-th interval cut into parts[i] equal ones."""
    parts = np.maximum(parts, 1)
    index = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.append(np.repeat(s[:-1], parts) + index * np.repeat(np.diff(s) / parts, parts), s[-1])


def smoothing_shifts(chords: Array, lengths: Array, weights: Array, stiffness: float) -> Array:
    """The shifts of the points that minimise  sum w |shift|^2 + stiffness * integral |bend|^2."""
    count, spans = len(weights), (lengths[1:] + lengths[:-1]) / 2
    before, after = 1 / lengths[:-1], 1 / lengths[1:]
    stencil, bends = (before, -before - after, after), np.diff(chords / lengths[:, None], axis=0)
    band, right = np.zeros((count, 3)), np.zeros((count, chords.shape[1]))
    band[:, 0] = weights * np.concatenate([[1e15], spans, [1e15]])
    for i, row in enumerate(stencil):
        right[i : count - 2 + i] -= (stiffness * row / spans)[:, None] * bends
        for j, column in enumerate(stencil[: i + 1]):
            band[i : count - 2 + i, i - j] += stiffness * row * column / spans
    return right if solve_banded(band, right) else np.zeros_like(right)


class Spline:
    """The natural spline through `points`, cut after each point at which `cuts` is set.

    Its parameter u is joint travel, not the hand's, so its slope is bounded at a singularity.
    A curve with a timing of its own gives that as `u`, and has no slope at the points `still`.
    """

    def __init__(
        self, points: Array, cuts: Any = False, u: Array | None = None, still: Any = False
    ) -> None:
        self.points, chords = points, np.diff(points, axis=0)
        self.spans = np.maximum(np.linalg.norm(chords, axis=1) if u is None else np.diff(u), 1e-12)
        self.u = np.concatenate([[0.0], np.cumsum(self.spans)]) if u is None else u
        tie = np.where(cuts, 0.0, 1 / self.spans)
        band, self.slopes = np.zeros((len(points), 2)), np.zeros(points.shape)
        band[1:, 1] = tie
        for side in (slice(1, None), slice(None, -1)):
            band[side, 0] += 2 * tie + 1e-12
            self.slopes[side] += 3 * chords * tie[:, None] ** 2
        band[:, 0] += 1e30 * still
        solve_banded(band, self.slopes)

    def within(self, k: Any, t: Array, order: int = 0) -> Array:
        """The value, or a derivative by u, at the share `t` of each span `k`."""
        h, t = self.spans[k, None], t[:, None]
        start, chord = self.points[k], self.points[k + 1] - self.points[k]
        c1, end = h * self.slopes[k], h * self.slopes[k + 1]
        c2, c3 = 3 * chord - 2 * c1 - end, c1 + end - 2 * chord
        if order == 0:
            return start + t * (c1 + t * (c2 + t * c3))
        if order == 3:
            return 6 * c3 / h**3
        return (c1 + t * (2 * c2 + 3 * t * c3)) / h if order == 1 else (2 * c2 + 6 * t * c3) / h**2

    def at(self, u: Array, order: int = 0) -> Array:
        k = np.clip(np.searchsorted(self.u, u, side="right") - 1, 0, len(self.spans) - 1)
        return self.within(k, (u - self.u[k]) / self.spans[k], order)
