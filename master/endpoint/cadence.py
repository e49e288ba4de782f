"""Estimates when a sender without stamps sampled each of its targets.

A loop in Python wakes a few ms late. If it computes target k for the time k / rate, the targets
belong on its even *beat*. If it reads a clock or a sensor when it wakes, they belong where they
arrive. Either timing, wrongly taken, makes the velocity flutter, so the smoother one is believed.
"""

import math

import numpy as np

from ulna.common.poses import Array
from ulna.shm.goals import SAME_TIME

_MEMORY = 40  # arrivals to which the beat is fitted
_LEARNING = 0.1  # the weight of each target's vote
_CONVINCED = 0.2  # a majority by which a timing is believed fully


class Cadence:
    def __init__(self) -> None:
        self._count, self._beat, self._period = 0, 0.0, 0.0
        self._times = np.full(2, math.nan)  # the last target's, by its arrival and by the beat
        self._value: Array | float = math.nan
        self._velocities: Array | float = math.nan  # on the way to it, by either timing
        self._votes = 0.0  # from -0.5, for the arrivals, to 0.5, for the beat

    @property
    def doubt(self) -> float:
        """From 0, if one timing explains the targets' unevenness, to 1 if neither does."""
        return max(1.0 - abs(self._votes) / _CONVINCED, 0.0)

    def sampled(self, now: float, value: Array) -> float:
        """The time of a target that has arrived now."""
        self._fit_beat(now)
        times = np.array([now, self._beat])
        spans = np.maximum(times - self._times, SAME_TIME)
        velocities = (value.ravel() - self._value) / spans[:, None]
        flutter = np.square(velocities - self._velocities).sum(axis=1)
        if flutter.sum() > 1e-12:
            self._votes += _LEARNING * (flutter[0] / flutter.sum() - 0.5 - self._votes)
        self._times, self._value, self._velocities = times, value.ravel(), velocities
        trust = 0.5 + math.copysign(0.5 * (1.0 - self.doubt), self._votes)
        return float(now + trust * (self._beat - now))

    def _fit_beat(self, now: float) -> None:
        """A straight line through the arrivals, by recursive least squares."""
        miss = now - self._beat - self._period
        if self._count > 1 and abs(miss) > 0.5 * self._period:  # the beat is lost: start again
            self._count = 1
        n = self._count = min(self._count + 1, _MEMORY)
        self._beat += self._period + miss * (4 * n - 2) / (n * (n + 1))
        self._period += miss * 6 / (n * (n + 1)) if n > 1 else 0.0
