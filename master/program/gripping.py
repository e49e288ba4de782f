"""Turns a recording's gripper widths into the few goals that make the fingers follow them.

A cue is a row of: the time on the motion's clock, the arm's index, a width, a speed and a force.
"""

import math
from itertools import pairwise

import numpy as np

from ulna.common.poses import Array

_TOLERANCE = 0.001  # m by which the fingers may differ from the recording
_LONGEST = 0.1  # s for one cue, so that the fingers cannot run ahead of a slow or paused motion
_AT_ONCE = 1.0  # m/s: more than any gripper's speed


def grip_cues(t: Array, widths: Array, force: float) -> Array:
    """`widths` has a column for each arm, with nan where it is not known. The earliest is first."""
    cues = []
    for arm, column in enumerate(widths.T):
        when, width = t[~np.isnan(column)], column[~np.isnan(column)].clip(0.0)
        cues += [(0.0, arm, first, _AT_ONCE, force) for first in width[:1]]
        for i, k in pairwise(_corners(when, width)):
            change, seconds = abs(width[k] - width[i]), when[k] - when[i] + 1e-9
            parts = math.ceil(min(seconds / _LONGEST, change / _TOLERANCE))
            way = np.linspace((when[i], width[i]), (when[k], width[k]), parts + 1)
            cues += [(a[0], arm, b[1], change / seconds, force) for a, b in pairwise(way)]
    return np.array(sorted(cues, key=lambda cue: cue[0])).reshape(-1, 5)


def _corners(t: Array, width: Array) -> list[int]:
    """The samples between which straight lines keep within the tolerance (Douglas and Peucker)."""
    corners, pending = [0][: len(t)], [len(t) - 1] * (len(t) > 1)
    while pending:
        part, ends = slice(corners[-1], pending[-1] + 1), [corners[-1], pending[-1]]
        off = np.abs(width[part] - np.interp(t[part], t[ends], width[ends]))[1:-1]
        if off.max(initial=0.0) > _TOLERANCE:
            pending.append(part.start + 1 + int(off.argmax()))
        else:
            corners.append(pending.pop())
    return corners
