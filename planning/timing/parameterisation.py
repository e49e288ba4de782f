"""Times a joint path from rest to rest, inside the speed, acceleration and jerk limits.

The fastest profile for speed and acceleration is averaged over a short window, which bounds the
jerk. Wherever the result still breaks a limit the speed is lowered, and it is timed again.
"""

from collections.abc import Sequence

import numpy as np

from ulna.common.errors import InputError, located
from ulna.common.poses import Array
from ulna.common.schema import Positive, decode
from ulna.planning.spline import Spline, divided
from ulna.planning.timing.limits import Limits, Stoppable

MAX_SAMPLES = 16_384
SPACING = 0.005  # rad between the places at which the speed is capped
_DT = 0.005
_ROUNDS, _PACED_ROUNDS = 8, 40
_GOOD_ENOUGH = 1.03  # times the limits, which leave that much room
_LEAST_RAMP = 0.15  # of the acceleration may change the speed, even on the tightest curve
_BENDING = 0.6  # of the acceleration, for following curves; the rest changes speed
_THINNING = 2e-5  # rad: the error that dropping samples may add
_THINNING_JUMP = 0.05  # rad/s^2, likewise

Samples = tuple[Array, Array, Array]


def timed(arms: Sequence[Limits], pieces: Sequence[Array | Spline]) -> Samples:
    """Times, joints and joint speeds for pieces that follow each other, with a stop between.

    A piece is a joint curve, or the postures that one goes through, with the arms side by side.
    """
    splines = [piece if isinstance(piece, Spline) else Spline(piece) for piece in pieces]
    moving = [spline for spline in splines if np.ptp(spline.points, axis=0).max() > 1e-9]
    return joined(arms, [_rest_to_rest(arms, spline) for spline in moving], splines[0].points[0])


def stretched(fastest: Samples, duration: float | None) -> Samples:
    """A copy that is slowed evenly to take `duration`, if that is longer."""
    t, q, qd = fastest
    with located("duration"):
        stretch = max(1.0, (decode(duration, Positive | None) or 0.0) / t[-1])
    return t * stretch, q.copy(), qd / stretch


def joined(arms: Sequence[Limits], parts: Sequence[Samples], start: Array) -> Samples:
    """The parts one after another, inside the joints' ranges. With none, it stays at `start`."""
    if not parts:
        return np.array([0.0, _DT]), np.array([start, start]), np.zeros((2, len(start)))
    t, q, qd = thinned(in_turn(parts), MAX_SAMPLES)
    lower, upper = np.hstack([[arm.scene.lower, arm.scene.upper] for arm in arms if arm.scene])
    return t, q.clip(np.minimum(lower, q[0]), np.maximum(upper, q[0])), qd


def in_turn(parts: Sequence[Samples]) -> Samples:
    """Each part begins where and when the one before it ends."""
    starts = np.cumsum([0.0, *(t[-1] for t, _, _ in parts)])
    parts = [(t + start, q, qd) for (t, q, qd), start in zip(parts, starts, strict=False)]
    t, q, qd = (np.concatenate([a[0][:1], *(x[1:] for x in a)]) for a in zip(*parts, strict=True))
    return t, q, qd


def thinned(samples: Samples, enough: int = 2) -> Samples:
    """Drop samples that interpolation restores, until there are `enough` or no more can go."""
    t, q, qd = samples
    while len(t) > enough and (keep := _needed(t, q, qd)).sum() < 0.99 * len(t):
        t, q, qd = t[keep], q[keep], qd[keep]
    if len(t) > MAX_SAMPLES:
        problem = f"the path takes {t[-1]:.0f} s and more than {MAX_SAMPLES} samples"
        raise InputError(problem, "Split it into several steps.")
    return t, q, qd


def check_duration(seconds: float) -> None:
    if seconds > 7200:
        cure = "Check the units of its speed or its times, and the joints' limits."
        raise InputError("the path would take more than two hours", cure)


def _needed(t: Array, q: Array, qd: Array) -> np.ndarray:
    """All but the odd samples that cubic Hermite interpolation would restore."""
    i = np.arange(1, len(t) - 1, 2)
    h = (t[i + 1] - t[i - 1])[:, None]
    x = (t[i] - t[i - 1])[:, None] / h
    guess = q[i - 1] + x * x * (3 - 2 * x) * (q[i + 1] - q[i - 1])
    guess += h * x * (1 - x) * ((1 - x) * qd[i - 1] - x * qd[i + 1])
    slope = 6 * x * (1 - x) * (q[i + 1] - q[i - 1]) / h
    slope += (1 - x) * (1 - 3 * x) * qd[i - 1] + x * (3 * x - 2) * qd[i + 1]
    miss = np.abs(guess - q[i]) + np.abs(slope - qd[i]) * h / 4
    keep = np.ones(len(t), bool)
    # Over a short span, even a small miss would be a jump in acceleration.
    keep[i] = miss.max(axis=1) > np.minimum(_THINNING / 4, _THINNING_JUMP * h[:, 0] ** 2 / 32)
    return keep


def _rest_to_rest(arms: Sequence[Limits], spline: Spline) -> Samples:
    most = np.hstack([arm.most for arm in arms])
    fewest = np.where(spline.spans > 1.5 * SPACING, 4, 1).clip(32 // len(spline.spans))
    u = divided(spline.u, (spline.spans / SPACING).astype(int).clip(fewest))
    slope, bend = np.abs(spline.at(u, 1)) + 1e-12, np.abs(spline.at(u, 2)) + 1e-12
    top, by_bend = (most[0] / slope).min(axis=1), np.sqrt(_BENDING * most[1] / bend).min(axis=1)
    cap = np.minimum.reduce([top, by_bend, Stoppable(arms, spline).steady(u, top)])
    t, place, speed = time_law(spline, u, cap, most)
    return t, spline.at(place), spline.at(place, 1) * speed[:, None]


def window(most: Array) -> float:
    """The seconds over which the speed is averaged, which bounds the jerk."""
    return float(np.ceil(max(2 * (most[1] / most[2]).max(), 0.04) / _DT)) * _DT


def time_law(spline: Spline, u: Array, cap: Array, most: Array, pace: float = np.inf) -> Samples:
    """Times, u and du/dt from rest to rest, with du/dt at most `cap` at the places `u`.

    With no `pace`, it is as fast as the limits `most` allow. With one, du/dt is exactly that
    wherever they allow it.
    """
    slope, bend = np.abs(spline.at(u, 1)) + 1e-12, np.abs(spline.at(u, 2)) + 1e-12
    cap, width, paced = np.minimum(cap, pace), round(window(most) / _DT), pace < np.inf
    best = None
    for _ in range(_PACED_ROUNDS if paced else _ROUNDS):
        ramp = (np.maximum(most[1] - bend * cap[:, None] ** 2, _LEAST_RAMP * most[1]) / slope).min(
            1
        )
        place, speed = _profile(u, cap, np.minimum(ramp[1:], ramp[:-1]), width)
        excess = _excess(spline.at(place, 1) * speed[:, None], most)
        stretch = max(excess.max() / _GOOD_ENOUGH, speed.max() / pace) if paced else excess.max()
        law = np.arange(len(place)) * _DT * stretch, place, speed / stretch
        best = law if best is None or law[0][-1] < best[0][-1] else best
        if excess.max() < _GOOD_ENOUGH:
            return law if paced else best
        for i in map(int, np.flatnonzero(excess > 1.02)):
            ends = place[max(i - width // 2, 0)], place[min(i + width // 2, len(place) - 1)]
            first, last = np.searchsorted(u, ends)
            near = slice(max(first - 1, 0), last + 1)
            cap[near] = np.minimum(cap[near], max(speed[i], 0.3 * cap[near].min()) / excess[i])
    assert best
    return best


def _excess(qd: Array, most: Array) -> Array:
    """The factor by which time must be stretched at each sample, to keep within the limits."""
    acceleration = np.diff(qd, axis=0, prepend=0.0, append=0.0) / _DT
    by_acceleration = np.sqrt(np.abs(acceleration[1:]) / most[1])
    by_jerk = np.cbrt(np.abs(np.diff(acceleration, axis=0)) / (_DT * most[2]))
    return np.max([np.abs(qd) / most[0], by_acceleration, by_jerk], axis=(0, 2))


def _profile(u: Array, cap: Array, ramp: Array, width: int) -> tuple[Array, Array]:
    """u and du/dt every _DT, with du/dt at most `cap` and |d2u/dt2| at most `ramp`."""
    squares, steps = cap**2, np.diff(u)
    squares[[0, -1]] = 0.0
    gain = np.concatenate([[0.0], np.cumsum(2 * ramp * steps)])
    rising = gain + np.minimum.accumulate(squares - gain)
    falling = np.minimum.accumulate((squares + gain)[::-1])[::-1] - gain
    speed = np.sqrt(np.minimum(rising, falling).clip(0))
    t = np.concatenate([[0.0], np.cumsum(2 * steps / (speed[1:] + speed[:-1] + 1e-12))])
    check_duration(t[-1])
    speed = np.interp(np.linspace(0, t[-1], max(int(np.ceil(t[-1] / _DT)), 2) + 1), t, speed)
    speed[[0, -1]] = 0.0
    speed = np.convolve(speed, np.ones(width) / width)
    place = np.concatenate([[0.0], np.cumsum(speed[1:] + speed[:-1]) * _DT / 2])
    return place * u[-1] / place[-1], speed * u[-1] / place[-1]
