"""The timed targets of a stream, and the curve through them.

Between two targets the curve is a parabola. Its curvature is the harmonic mean of the second
differences at its ends, or zero if they differ in sign. That is exact under constant acceleration,
and does not overshoot where the targets stop.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.sizes import MAX_JOINTS
from ulna.common.stack import zero_vector
from ulna.kinematics.solver.limits import stopping_step
from ulna.shm.goals import SAME_TIME, SPLICE
from ulna.trajectory.behaviours.state import clip, floats, record
from ulna.trajectory.stream.values import copy, distance

CAPACITY = 192  # when it is full, each new target replaces the last

BUFFER = record(
    ("count", "i8"),
    ("width", "i8"),  # of a value
    floats("time", CAPACITY),
    floats("value", CAPACITY, MAX_JOINTS),
)


@inline
def _next(buffer: Record, t: float) -> int:
    """The index of the first target after t."""
    i = 0
    while i < buffer.count and buffer.time[i] <= t:
        i += 1
    return i


@inline
def _slope(buffer: Record, i: int, j: int) -> float:
    """Of component j, on the way to target i."""
    return (buffer.value[i, j] - buffer.value[i - 1, j]) / (buffer.time[i] - buffer.time[i - 1])


@inline
def _half_bend(buffer: Record, i: int, j: int) -> float:
    """Half the second difference at target i."""
    span = buffer.time[i + 1] - buffer.time[i - 1]
    return (_slope(buffer, i + 1, j) - _slope(buffer, i, j)) / span


@inline
def _half_curvature(buffer: Record, i: int, j: int) -> float:
    """On the way to target i. The last takes it from the span before, but never turns back."""
    k = min(i, buffer.count - 2)
    if k < 2:
        return 0.0
    before, after = _half_bend(buffer, k - 1, j), _half_bend(buffer, k, j)
    mean = 2.0 * before * after / (before + after) if before * after > 0.0 else 0.0
    return (
        mean
        if k == i
        else clip(mean, abs(_slope(buffer, i, j)) / (buffer.time[i] - buffer.time[k]))
    )


@kernel
def sample(buffer: Record, t: float, out: Any) -> None:
    """Write the value at t. Before the first target and after the last, it stands still."""
    i = _next(buffer, t)
    copy(out, buffer.value[max(i - 1, 0)], buffer.width)
    if 0 < i < buffer.count:
        gone, left = t - buffer.time[i - 1], buffer.time[i] - t
        for j in range(buffer.width):
            out[j] += gone * (_slope(buffer, i, j) - left * _half_curvature(buffer, i, j))


@kernel
def append(buffer: Record, t: float, value: Any) -> None:
    i = min(buffer.count, CAPACITY - 1)
    buffer.time[i], buffer.count = t, i + 1
    copy(buffer.value[i], value, buffer.width)


@kernel
def cut(buffer: Record, t: float) -> None:
    """Make the curve end at t."""
    end = zero_vector()
    sample(buffer, t, end)
    while buffer.count and buffer.time[buffer.count - 1] > t - 0.5 * SAME_TIME:
        buffer.count -= 1
    append(buffer, t, end)


@kernel
def forget(buffer: Record, now: float) -> None:
    """Drop the targets that no longer shape any part of the curve that may be sampled."""
    gone = max(_next(buffer, now - SPLICE) - 4, _next(buffer, now) - CAPACITY // 4, 0)
    buffer.count -= gone
    for i in range(buffer.count if gone else 0):
        buffer.time[i] = buffer.time[i + gone]
        copy(buffer.value[i], buffer.value[i + gone], buffer.width)


@inline
def speed_to(buffer: Record, i: int, n: int) -> float:
    """The mean speed on the way to target i, of the first n components."""
    span = buffer.time[i] - buffer.time[i - 1] if i else math.inf
    return distance(buffer.value[i], buffer.value[max(i - 1, 0)], n) / span


@kernel
def step_limit(
    buffer: Record, t: float, dt: float, at: Any, n: int, braking: float, end_speed: float
) -> float:
    """The longest step from `at` that leaves room to slow to the curve's speed, all along it.

    A step may shrink by `braking` each tick. After the last target the speed is `end_speed`.
    """
    here, before, first = zero_vector(), zero_vector(), _next(buffer, t)
    sample(buffer, t, here)
    sample(buffer, t - dt, before)
    room, limit = distance(here, at, n), math.inf
    for i in range(first, buffer.count + 1):
        stopping = stopping_step(room, braking)
        if stopping > limit:
            break
        step = dt * (speed_to(buffer, i, n) if i < buffer.count else end_speed)
        if i == first and i < buffer.count:
            step = max(step, distance(here, before, n))
        limit = min(limit, math.sqrt(step**2 + stopping**2))
        if i < buffer.count:
            room += distance(buffer.value[i], here, n)
            copy(here, buffer.value[i], n)
    return limit
