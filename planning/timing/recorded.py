"""Makes one smooth curve of a recording's samples, and times it as near to its own as it can be."""

from collections.abc import Sequence

import numpy as np

from ulna.common.poses import Array
from ulna.planning.spline import Spline, smoothing_shifts
from ulna.planning.timing.limits import Limits
from ulna.planning.timing.pacing import SLOWED, Pacing, summed_up
from ulna.planning.timing.parameterisation import Samples

REST = 0.4  # s that a curve stands still before and after its samples, for the timing's ramps
_SNAP = 1000.0  # rad/s^4 of a lively motion; smoothing moves such a one by about the amount allowed
_ROUNDS = 12
_DWELL = 0.1  # s: equal samples this far apart mean that the joints stood still
_UNNOTICED = 5e-4  # rad by which a delay may leave a joint behind the recording
_STILL = 1e-6  # rad


def recorded_curve(t: Array, q: Array, smoothing: float) -> Spline:
    """It is within `smoothing` of each sample at u = REST + t - t[0], and at rest at both ends."""
    before, after = (_rest(gap) for gap in np.diff(t)[[0, -1]])
    u = REST + np.concatenate([-before[::-1], t - t[0], t[-1] - t[0] + after])
    q = np.pad(q, ((len(before), len(after)), (0, 0)), "edge")
    dwells = ~np.diff(q, axis=0).any(axis=1) & (np.diff(u) >= _DWELL)
    still = np.append(True, dwells) | np.append(dwells, True)
    return Spline(_smoothed(u, q, smoothing) if smoothing else q, u=u, still=still)


def _rest(gap: float) -> Array:
    """Times over REST, about as far apart as the samples next to them."""
    return np.linspace(0.0, REST, 1 + int(np.clip(REST / gap, 1, 400)))[1:]


def _smoothed(t: Array, q: Array, most: float) -> Array:
    """As a hand path is smoothed, but over time."""
    chords, spans, weights = np.diff(q, axis=0), np.diff(t), np.ones(len(t))
    for _ in range(_ROUNDS):
        shift = smoothing_shifts(chords, spans, weights, most / _SNAP)
        size = np.abs(shift).max(axis=1) / most
        if size.max() <= 1.0:
            break
        weights *= np.maximum(size / 0.9, 1.0) ** 4
    return q + shift.clip(-most, most)


class Replay(Pacing):
    """The timing of a `recorded_curve`, less the rests at its ends."""

    def __init__(self, curve: Spline, arms: Sequence[Limits]) -> None:
        super().__init__(curve, arms)
        q = curve.at(self.u)
        waiting = (self.u < REST) & (np.abs(q - q[0]).max(axis=1) < _STILL)
        over = (self.u > curve.u[-1] - REST) & (np.abs(q - q[-1]).max(axis=1) < _STILL)
        kept = slice(waiting.argmin() - 1, len(over) - over[::-1].argmin() + 1)
        self.t, self.u, self.rate = self.t[kept] - self.t[kept][0], self.u[kept], self.rate[kept]

    def samples(self) -> Samples:
        t, q, qd = self.along(self.curve)
        q[[0, -1]], qd[[0, -1]] = self.curve.points[[0, -1]], 0.0
        return t, q, qd

    def when(self, seconds: Array) -> Array:
        """When it comes to those times of the recording, counted from the first sample."""
        return np.interp(REST + seconds, self.u, self.t)

    def slowings(self, recorded: Array) -> str:
        """Where and why it is stretched, or "". `recorded` is its first and last time as given."""
        length = self.curve.u[-1] - 2 * REST
        inside = (self.u > REST / 2) & (self.u < length + 1.5 * REST)  # the ramps lie beyond
        lost, slowings = float(np.ptp(self.t[inside]) - np.ptp(self.u[inside])), []
        if lost * np.abs(self.curve.slopes).max() < _UNNOTICED:
            return ""
        for stretch in self.stretches(inside & (self.rate < max(SLOWED, self.rate.min() + 1e-9))):
            first, last = np.interp(self.u[stretch][[0, -1]] - REST, [0.0, length], recorded)
            rate, place = self.rate[stretch].min(), f"from t = {first:.2f} to {last:.2f} s"
            slowings.append((rate, f"to {rate:.0%} {place} by {self.cause(stretch)}"))
        return f"stretched by {lost:.3g} s: slowed {summed_up(slowings)}"


def noise(curve: Spline) -> float:
    """The noise on the curve's points in rad, if it is most of their acceleration; else 0."""
    bends = np.diff(np.diff(curve.points, axis=0) / curve.spans[:, None], axis=0)
    # A motion bends the same way from one sample to the next; noise bends it back and forth.
    if len(bends) < 20 or (bends[1:] * bends[:-1]).sum() > -0.2 * (bends**2).sum():
        return 0.0
    return float(np.percentile(np.abs(bends).max(axis=1), 80) * np.median(curve.spans) / 4)
