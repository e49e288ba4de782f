"""Holds the tool's speed along a path, and says where and why it cannot be held."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ulna.common.poses import Array
from ulna.planning.spline import Spline, divided
from ulna.planning.timing.limits import Limits
from ulna.planning.timing.pacing import SLOWED, Pacing, summed_up
from ulna.planning.timing.parameterisation import Samples, joined, thinned, window

_SPACING = 0.01  # rad between the postures at which the tool's travel is measured
_LEAST_SHARE = 0.25  # of the time that the joints need: the curve's slope stays bounded


@dataclass(frozen=True)
class ToolSpeed:
    speed: float  # m/s
    angular_speed: float  # rad/s at most: a tool that mostly turns would otherwise whirl

    def seconds(self, metres: Array, radians: Array) -> Array:
        return np.maximum(metres / self.speed, radians / self.angular_speed)


def tool_steps(poses: Array) -> tuple[Array, Array]:
    """The metres and the radians from each pose to the next."""
    steps = np.diff(poses[:, :3], axis=0)
    half_chords = np.linalg.norm(steps[:, :, :3], axis=(1, 2)) / np.sqrt(8)
    return np.linalg.norm(steps[:, :, 3], axis=1), 2 * np.arcsin(half_chords.clip(max=1.0))


class ToolPacing(Pacing):
    """From each of the postures `q` to the next, the tool goes `metres` and turns by `radians`.

    It takes at least `least` seconds, so that the curve stays smooth where the tool reverses.
    """

    def __init__(
        self,
        q: Array,
        metres: Array,
        radians: Array,
        least: Array | float,
        arms: Sequence[Limits],
        wanted: ToolSpeed,
    ) -> None:
        seconds = np.maximum(wanted.seconds(metres, radians), least).clip(1e-9)
        super().__init__(Spline(q, u=np.append(0.0, seconds.cumsum())), arms)
        span = np.searchsorted(self.curve.u[1:-1], self.u)
        self._wanted, self._speed = wanted.speed, self.rate * (metres / seconds)[span]
        self._turning = (radians / seconds)[span] > SLOWED * wanted.angular_speed
        self.travelled = np.interp(self.u, self.curve.u, np.append(0.0, metres.cumsum()))

    def slowings(self, before: float = 0.0) -> list[tuple[float, str]]:
        """For `summed_up`. The path has `before` metres ahead of this part of it."""
        if self.travelled[-1] < 1e-6:
            return []
        slow, most = self._speed < SLOWED * self._wanted, np.hstack([a.most for a in self._arms])
        # The ramps last as long as the joints need to reach the speeds that they have after them.
        qd = np.abs(self.along(self.curve)[2])
        ramp = 2 * (qd / most[1]).max() + 2 * window(most)
        inner = ((self.t > ramp) & (self.t < self.t[-1] - ramp)) | (self.rate > SLOWED)
        if slow.all() and not inner.any():
            top = self._speed.max()
            return [(top, f"to {1e3 * top:.3g} mm/s at most, since the way is too short for more")]
        runs = np.cumsum(~slow)  # the same number throughout each run of slow samples
        slow &= np.isin(runs, runs[slow & inner])
        return [self._slowing(stretch, inner, before) for stretch in self.stretches(slow)]

    def _slowing(self, stretch: slice, inner: np.ndarray, before: float) -> tuple[float, str]:
        slowest = stretch.start + np.where(inner, self._speed, np.inf)[stretch].argmin()
        if self.rate[slowest] < SLOWED:
            cause = self.cause(stretch)
        else:
            cause = "angular_speed" if self._turning[slowest] else "a turning point"
        first, last = 1e3 * (before + self.travelled[stretch][[0, -1]])
        place = f"at {first:.0f}" if last < first + 1 else f"from {first:.0f} to {last:.0f}"
        speed = self._speed[slowest]
        return speed, f"to {round(1e3 * speed, 1):.3g} mm/s {place} mm along by {cause}"


def in_words(slowings: list[tuple[float, str]], wanted: ToolSpeed) -> str:
    return f"slowed from {1e3 * wanted.speed:g} mm/s {summed_up(slowings)}" if slowings else ""


def at_tool_speed(
    arms: Sequence[Limits],
    pieces: Sequence[Array | Spline],
    wanted: ToolSpeed,
    hand_T_tool: Array | None = None,
) -> tuple[Samples, str]:
    """As `parameterisation.timed`, at the tool's speed. Also where it is slower, or "".

    The tool is the first arm's hand, or the object that is at `hand_T_tool` from it.
    """
    scene, fastest = arms[0].scene, np.hstack([arm.most[0] for arm in arms])
    assert scene
    parts, slowings, travelled = list[Samples](), [], 0.0
    splines = [piece if isinstance(piece, Spline) else Spline(piece) for piece in pieces]
    for spline in (each for each in splines if np.ptp(each.points, axis=0).max() > 1e-9):
        if parts:
            slowings.append((0.0, f"to a stop at the corner {1e3 * travelled:.0f} mm along"))
        cuts = np.ceil(spline.spans / _SPACING).astype(int).clip(32 // len(spline.spans))
        q = spline.at(divided(spline.u, cuts))
        least = _LEAST_SHARE * (np.abs(np.diff(q, axis=0)) / fastest).max(axis=1)
        hands = scene.kinematics(q[:, : scene.n])[0]
        tools = hands if hand_T_tool is None else hands @ hand_T_tool
        pacing = ToolPacing(q, *tool_steps(tools), least, arms, wanted)
        parts.append(thinned(pacing.along(pacing.curve)))
        slowings += pacing.slowings(travelled)
        travelled += pacing.travelled[-1]
    return joined(arms, parts, splines[0].points[0]), in_words(slowings, wanted)
