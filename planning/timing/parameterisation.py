"""Times a joint path from rest to rest, inside the speed, acceleration and jerk limits.

The fastest profile for speed and acceleration is averaged over a short window, which bounds the
jerk. Wherever the result still breaks a limit the speed is lowered, and it is timed again.
"""

from collections.abc import Sequence

import numpy as np

from ulna.common.errors import InputError
from ulna.common.poses import Array
from ulna.kinematics.solver.limits import BRAKING
from ulna.planning.scene import PlanningScene
from ulna.planning.spline import Spline, divided
from ulna.planning.timing.closing_rate import closing_rates

MAX_SAMPLES = 16_384
HEADROOM = 0.8  # of each limit; the rest is for feedback and behaviours
_DT = 0.005
_ROUNDS = 8
_BENDING = 0.6  # of the acceleration, for following curves; the rest changes speed
_SPACING = 0.005  # rad between the places at which the speed is capped
_GAP_SHARE = 0.45  # of a gap may close during a stop; under half, since two arms may share it
_SHORTEST_STOP = 0.04  # s: the least that the solver allows for a stop
_THINNING = 2e-5  # rad: the error that dropping samples may add

Samples = tuple[Array, Array, Array]


def timed(scene: PlanningScene, pieces: Sequence[Array]) -> Samples:
    """Times, joints and joint speeds for pieces that follow each other, with a stop between."""
    model = scene.model
    moving = [piece for piece in pieces if np.ptp(piece, axis=0).max() > 1e-9]
    parts = [_rest_to_rest(scene, Spline(piece)) for piece in moving]
    if not parts:
        return np.array([0.0, _DT]), pieces[0][[0, 0]], np.zeros((2, model.n))
    starts = np.cumsum([0.0, *(t[-1] for t, _, _ in parts)])
    parts = [(t + start, q, qd) for (t, q, qd), start in zip(parts, starts, strict=False)]
    t, q, qd = (np.concatenate([a[0][:1], *(x[1:] for x in a)]) for a in zip(*parts, strict=True))
    while len(t) > MAX_SAMPLES:
        keep = _needed(t, q, qd)
        if keep.sum() > 0.99 * len(t):
            problem = f"the path takes {t[-1]:.0f} s and more than {MAX_SAMPLES} samples"
            raise InputError(problem, "Split it into several steps.")
        t, q, qd = t[keep], q[keep], qd[keep]
    low, high = np.minimum(model.lower, q[0]), np.maximum(model.upper, q[0])
    return t, q.clip(low, high), qd


def _needed(t: Array, q: Array, qd: Array) -> np.ndarray:
    """All but the odd samples that cubic Hermite interpolation would restore."""
    i = np.arange(1, len(t) - 1, 2)
    h = (t[i + 1] - t[i - 1])[:, None]
    x = (t[i] - t[i - 1])[:, None] / h
    guess = q[i - 1] + x * x * (3 - 2 * x) * (q[i + 1] - q[i - 1])
    guess += h * x * (1 - x) * ((1 - x) * qd[i - 1] - x * qd[i + 1])
    keep = np.ones(len(t), bool)
    keep[i] = np.abs(guess - q[i]).max(axis=1) > _THINNING / 4
    return keep


def _stoppable(scene: PlanningScene, q: Array, heading: Array) -> Array:
    """The fastest du/dt at which the arm could stop short of every gap and every joint limit."""
    most_v, most_a = scene.model.max_velocity, scene.model.max_acceleration
    gaps, floor = _GAP_SHARE / closing_rates(scene.record, scene.obstacles, q, heading)
    braking = (np.abs(heading) / most_a).max(axis=1) + 1e-12
    slack = np.where(heading > 0, scene.upper - q, q - scene.lower).clip(1e-4)
    for_gaps = np.minimum(gaps / _SHORTEST_STOP, np.sqrt(gaps / braking))
    for_floor = floor / max((most_v / most_a).max(), _SHORTEST_STOP)
    for_limits = np.sqrt(2 * HEADROOM * BRAKING * most_a * slack) / (np.abs(heading) + 1e-12)
    return np.minimum.reduce([for_gaps, for_floor, for_limits.min(axis=1)])


def _rest_to_rest(scene: PlanningScene, spline: Spline) -> Samples:
    model = scene.model
    most_v, most_a, most_j = (
        HEADROOM * most for most in (model.max_velocity, model.max_acceleration, model.max_jerk)
    )
    parts = (spline.spans / _SPACING).astype(int).clip(max(4, 32 // len(spline.spans)))
    u = divided(spline.u, parts)
    slope, bend = np.abs(spline.at(u, 1)) + 1e-12, np.abs(spline.at(u, 2)) + 1e-12
    cap = np.minimum(most_v / slope, np.sqrt(_BENDING * most_a / bend)).min(axis=1)
    cap = np.minimum(cap, _stoppable(scene, spline.at(u), spline.at(u, 1)))
    window = int(np.ceil(max(2 * (most_a / most_j).max(), 0.04) / _DT))
    options = []
    for _ in range(_ROUNDS):
        ramp = ((most_a - bend * cap[:, None] ** 2) / slope).min(axis=1)
        place, speed = _profile(u, cap, np.minimum(ramp[1:], ramp[:-1]), window)
        q, qd = spline.at(place), spline.at(place, 1) * speed[:, None]
        acceleration = np.diff(qd, axis=0, prepend=0.0, append=0.0) / _DT
        by_acceleration = np.sqrt(np.abs(acceleration[1:]) / most_a)
        by_jerk = np.cbrt(np.abs(np.diff(acceleration, axis=0)) / (_DT * most_j))
        excess = np.max([np.abs(qd) / most_v, by_acceleration, by_jerk], axis=(0, 2))
        options.append((np.arange(len(q)) * _DT * excess.max(), q, qd / excess.max()))
        if excess.max() < 1.03:
            break
        for i in map(int, np.flatnonzero(excess > 1.02)):
            ends = place[max(i - window // 2, 0)], place[min(i + window // 2, len(place) - 1)]
            first, last = np.searchsorted(u, ends)
            near = slice(max(first - 1, 0), last + 1)
            cap[near] = np.minimum(cap[near], max(speed[i], 0.3 * cap[near].min()) / excess[i])
    return min(options, key=lambda samples: samples[0][-1])


def _profile(u: Array, cap: Array, ramp: Array, window: int) -> tuple[Array, Array]:
    """u and du/dt every _DT, with du/dt at most `cap` and |d2u/dt2| at most `ramp`."""
    squares, steps = cap**2, np.diff(u)
    squares[[0, -1]] = 0.0
    gain = np.concatenate([[0.0], np.cumsum(2 * ramp * steps)])
    rising = gain + np.minimum.accumulate(squares - gain)
    falling = np.minimum.accumulate((squares + gain)[::-1])[::-1] - gain
    speed = np.sqrt(np.minimum(rising, falling).clip(0))
    t = np.concatenate([[0.0], np.cumsum(2 * steps / (speed[1:] + speed[:-1] + 1e-12))])
    if t[-1] > 7200:
        raise InputError("the path would take more than two hours", "Check the joints' limits.")
    speed = np.interp(np.linspace(0, t[-1], max(int(np.ceil(t[-1] / _DT)), 2) + 1), t, speed)
    speed[[0, -1]] = 0.0
    speed = np.convolve(speed, np.ones(window) / window)
    place = np.concatenate([[0.0], np.cumsum(speed[1:] + speed[:-1]) * _DT / 2])
    return place * u[-1] / place[-1], speed * u[-1] / place[-1]
