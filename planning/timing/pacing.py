"""Runs a joint curve at a timing of its own, and slows it just where the joints cannot keep that.

The curve's parameter u is the time at which each posture is wanted, from 0, so du/dt is at most 1.
"""

from collections.abc import Sequence

import numpy as np

from ulna.common.poses import Array
from ulna.planning.spline import Spline, divided
from ulna.planning.timing.limits import Limits, Stoppable
from ulna.planning.timing.parameterisation import SPACING, Samples, check_duration, time_law

SLOWED = 0.99  # of the wanted speed: anything less is reported
_GRID = 0.01  # s of u between the places at which the rate is capped
_BRIEF = 0.05  # s
_APART = 0.5  # s between two slow stretches that are reported as one
_MOST_NAMED = 3


class Pacing:
    """`u` and its `rate` at the times `t`. The curve has the arms' joints side by side."""

    def __init__(self, curve: Spline, arms: Sequence[Limits]) -> None:
        check_duration(curve.u[-1])
        self.curve, self._arms = curve, arms
        travel = np.linalg.norm(np.diff(curve.points, axis=0), axis=1)
        parts = np.ceil(np.maximum(curve.spans / _GRID, travel / SPACING)).astype(int)
        u = self._grid = divided(curve.u, parts.clip(32 // len(parts)))
        most = np.hstack([arm.most for arm in arms])
        slope, bend, jerk = (np.abs(curve.at(u, order)) + 1e-12 for order in (1, 2, 3))
        # A spline overshoots briefly where the acceleration steps. `time_law` catches the rest.
        bend, jerk = (np.minimum(now, _mean(curve, u, k)) for k, now in ((2, bend), (3, jerk)))
        by_bend = np.sqrt(most[1] / bend)
        # Where the curve must slow, some of the acceleration is kept for changing the rate.
        by_bend = np.maximum(by_bend**2, 0.85 * by_bend)
        self._caps = np.hstack([most[0] / slope, by_bend, np.cbrt(most[2] / jerk), self._gaps(u)])
        self.t, self.u, self.rate = time_law(curve, u, self._caps.min(axis=1), most, pace=1.0)

    def _gaps(self, u: Array) -> Array:
        """The caps that each arm's surroundings set."""
        if self._arms[0].scene:
            return Stoppable(self._arms, self.curve).at(u)
        return np.full((len(u), len(self._arms)), np.inf)

    def along(self, curve: Spline) -> Samples:
        """Times, values and rates of any curve that has the same parameter."""
        return self.t, curve.at(self.u), curve.at(self.u, 1) * self.rate[:, None]

    def cause(self, stretch: slice) -> str:
        """The limit that slows that stretch of the samples the most."""
        first, last = np.searchsorted(self._grid, self.u[stretch][[0, -1]])
        lowest = int(self._caps[max(first - 1, 0) : last + 1].min(axis=0).argmin())
        joints = [f"{a.name}'s joint {j + 1}" for a in self._arms for j in range(a.most.shape[1])]
        kinds = ("speed", "acceleration", "jerk")
        causes = [f"the {kind} limit of {joint}" for kind in kinds for joint in joints]
        near = "an obstacle, the floor, itself or a joint's end"
        causes += [f"{arm.name} coming near {near}" for arm in self._arms]
        return causes[lowest]

    def stretches(self, slow: np.ndarray) -> list[slice]:
        """The runs of samples at which `slow` is set."""
        index = np.flatnonzero(slow)
        runs = np.split(index, np.flatnonzero(np.diff(self.t[index]) > _APART) + 1)
        return [slice(run[0], run[-1] + 1) for run in runs if len(run)]


def _mean(curve: Spline, u: Array, order: int) -> Array:
    """The size of that derivative's mean over _BRIEF, around each u."""
    before, after = ((u + side * _BRIEF / 2).clip(0.0, curve.u[-1]) for side in (-1, 1))
    change = curve.at(after, order - 1) - curve.at(before, order - 1)
    return np.abs(change) / (after - before)[:, None] + 1e-12


def summed_up(slowings: list[tuple[float, str]]) -> str:
    """The slowest few of those (speed, text), in their order, and how many more there are."""
    worst = sorted(sorted(range(len(slowings)), key=slowings.__getitem__)[:_MOST_NAMED])
    more = len(slowings) - len(worst)
    rest = [f"and in {more} more place{'s' * (more > 1)}"] * (more > 0)
    return ", ".join([*(slowings[i][1] for i in worst), *rest])
