"""Rounds the corners of a way, each as widely as stays free, so that the arm need not stop.

At a corner the heading jumps. Adding that jump times the bump (w - |s|)^3 / (6 w^2), where s is the
distance from the corner, makes the heading and the curvature continuous within the width w. That
cuts the corner. A second form passes through the corner instead, and swings wide on either side.
"""

import numpy as np

from ulna.common.jit import Record
from ulna.common.poses import Array
from ulna.planning.free.constraints import project_rows
from ulna.planning.free.lines import free_lines
from ulna.planning.spline import divided, interpolated

_SPACING = 0.005  # rad between the postures of the curve
_WIDEST = 1.0  # rad
_TRIES = 16  # the two forms in turn, at half the width each time; then the corner is left sharp


def blended(space: Record, way: Array, sharp: tuple[bool, bool]) -> Array:
    """Closely spaced postures along the smooth curve.

    `sharp` says whether the first and the last line lie inside a margin, and must stay as they are.
    """
    lengths = np.linalg.norm(np.diff(way, axis=0), axis=1)
    s = np.append(0.0, lengths.cumsum())
    u = divided(s, np.ceil(lengths / _SPACING).astype(int))
    lines, (first, last) = interpolated(u, s, way), s[[int(sharp[0]), -1 - sharp[1]]]
    jumps = np.diff(np.diff(way, axis=0) / np.maximum(lengths, 1e-12)[:, None], axis=0)
    widest = np.minimum(s[1:-1] - first, last - s[1:-1]).clip(1e-12, _WIDEST)
    away, tries = np.abs(u[:, None] - s[1:-1]), np.zeros(len(jumps), int)
    lower, upper = space["lower"][: way.shape[1]], space["upper"][: way.shape[1]]
    while True:
        widths = np.where(tries < _TRIES, widest * 0.5 ** (tries // 2), 1e-12)
        bumps = _bump(away, widths)
        bumps = np.where(tries % 2, 2 * _bump(away, widths / 2) - bumps, bumps)
        q, good, free = lines + bumps @ jumps, np.ones(len(u), bool), np.ones(len(u), bool)
        if space["constrained"]:
            project_rows(space, q, good)
            q += np.outer(u / u[-1], way[-1] - q[-1])  # a goal may be a hair off the constraints
        free_lines(space, q, free)
        good &= free & np.roll(free, 1) & ((lower - 1e-9 <= q) & (q <= upper + 1e-9)).all(axis=1)
        if not (at_fault := (away < widths)[~good].any(axis=0) & (tries < _TRIES)).any():
            return q
        tries += at_fault


def _bump(away: Array, width: Array) -> Array:
    return np.maximum(width - away, 0.0) ** 3 / (6 * width**2)
