"""Shapes the driver's commands into a stream that a Franka FR3 accepts.

The control unit differences the commands at 1 kHz, and aborts if a velocity, an acceleration or a
jerk is over its limit. For each command that it misses, it keeps the last acceleration.

A moving average of the driver's commands bounds the jerk, and stays inside their limits. The stream
equals that average until a packet is lost. Then it goes on from where the control unit has got to,
and a critically damped third-order loop brings it back.

Torques are differenced too. For each one that it misses, the control unit keeps the last.
"""

import math
from typing import Any

import numpy as np

from ulna.common.jit import Record, inline, kernel
from ulna.driver.backends.base import Limits
from ulna.driver.motion import clip, stoppable_speed

JOINTS, DT = 7, 0.001

# At a distance d from LOWER or UPPER, the speed towards it is limited to
# sqrt(2 DECELERATION d) - OFFSET. Row 0 is from libfranka's rate_limiting.h, and row 1 is Franka's
# specification from system 5.9 on. Neither lies wholly inside the other, so Ulna keeps to both.
LOWER = np.array(
    [
        [-2.7501, -1.7918, -2.9065, -3.0481, -2.8101, 0.54092, -3.0196],
        [-2.9007, -1.8361, -2.9007, -3.0770, -2.8763, 0.4398, -3.0508],
    ]
)
UPPER = np.array(
    [
        [2.7501, 1.7918, 2.9065, -0.1458, 2.8101, 4.5205, 3.0196],
        [2.9007, 1.8361, 2.9007, -0.1169, 2.8763, 4.6216, 3.0508],
    ]
)
OFFSET = np.array(
    [
        [0.3, 0.2, 0.2, 0.3, 0.35, 0.35, 0.35],
        [0.6599, 0.2517, 0.2, 0.3533, 0.5757, 0.4878, 0.4628],
    ]
)
VELOCITY = np.array([2.62, 2.62, 2.62, 2.62, 5.26, 4.18, 5.26])
DECELERATION = np.array([6.0, 2.585, 3.5, 4.0, 17.0, 5.5, 17.0])
ACCELERATION, JERK, TORQUE_RATE = 10.0, 5000.0, 1000.0

_PLANNED_ACCELERATION = 0.8 * ACCELERATION  # the rest is for making up after lost packets
_MOST_ACCELERATION, _MOST_JERK = 0.99 * ACCELERATION, 0.8 * JERK
MOST_TORQUE_RATE = 0.99 * TORQUE_RATE
_SPEED_MARGIN = 0.16  # rad/s: what the planned acceleration adds over the longest gap allowed
_RANGE_MARGIN, _GUARD_MARGIN = 0.005, 0.015  # rad, rad/s
_WINDOW = 8  # commands in the average
_BANDWIDTH = 40.0  # rad/s
_MATCH = 1e-4  # the arm reports in single precision

_STATE = ("f8", (3, JOINTS))  # position, velocity and acceleration, as backward differences
STREAM = np.dtype(
    [
        ("sent", *_STATE),  # the control unit's state, if the last command reached it
        ("unsent", *_STATE),  # and its state if that command was lost
        ("reported", *_STATE),  # q_d, dq_d and ddq_d
        ("reference", *_STATE),
        ("before", *_STATE),  # the reference one cycle earlier
        ("window", "f8", (_WINDOW, JOINTS)),
        ("count", "i8"),
    ]
)


def restrict(limits: Limits) -> None:
    standstill = OFFSET**2 / (2 * DECELERATION) + _RANGE_MARGIN
    np.maximum(limits.lower, (LOWER + standstill).max(axis=0), out=limits.lower)
    np.minimum(limits.upper, (UPPER - standstill).min(axis=0), out=limits.upper)
    np.minimum(limits.velocity, VELOCITY - _SPEED_MARGIN, out=limits.velocity)
    np.minimum(limits.acceleration, _PLANNED_ACCELERATION, out=limits.acceleration)
    np.minimum(limits.acceleration, 0.7 * DECELERATION, out=limits.approach)
    limits.creep[:] = OFFSET[0]


def warm() -> None:
    stream = np.zeros(1, STREAM)[0]
    account(stream, 0)
    feed(stream, np.zeros(JOINTS))
    answer(stream)


def begin(stream: Record, q_d: Any, cmd: Any) -> None:
    """Start at rest from the control unit's own setpoint, whatever the driver measured."""
    for name, q in (("sent", q_d), ("unsent", q_d), ("reference", cmd), ("before", cmd)):
        stream[name] = 0.0
        stream[name][0] = q
    stream["window"] = cmd


def next_torque(wanted: Any, tau_j_d: Any) -> list[float]:
    """The nearest that the control unit accepts after `tau_j_d`, the last one that reached it."""
    step = MOST_TORQUE_RATE * DT
    pairs = zip(wanted.tolist(), tau_j_d, strict=True)
    return [min(max(torque, last - step), last + step) for torque, last in pairs]


@inline
def _step(state: Any, j: int, acceleration: float) -> None:
    state[2, j] = acceleration
    state[1, j] += acceleration * DT
    state[0, j] += state[1, j] * DT


@kernel
def account(stream: Record, cycles: int) -> None:
    """Work out where the control unit is, `cycles` after the state that was last answered."""
    from_sent = from_unsent = 0.0
    for j in range(JOINTS):
        for cycle in range(cycles):
            _step(stream.unsent, j, stream.unsent[2, j])
            if cycle:
                _step(stream.sent, j, stream.sent[2, j])
        for k in range(1, 3):
            from_sent = max(from_sent, abs(stream.reported[k, j] - stream.sent[k, j]))
            from_unsent = max(from_unsent, abs(stream.reported[k, j] - stream.unsent[k, j]))
    lost = from_unsent < min(from_sent, _MATCH)
    for j in range(JOINTS):
        for k in range(3):
            stream.sent[k, j] = stream.unsent[k, j] = (stream.unsent if lost else stream.sent)[k, j]


@kernel
def feed(stream: Record, cmd: Any) -> None:
    """Take the driver's command for one cycle into the average."""
    slot = stream.count % _WINDOW
    stream.count += 1
    for j in range(JOINTS):
        speed = (cmd[j] - stream.window[slot, j]) / (_WINDOW * DT)
        stream.window[slot, j] = cmd[j]
        for k in range(3):
            stream.before[k, j] = stream.reference[k, j]
        _step(stream.reference, j, (speed - stream.reference[1, j]) / DT)
        stream.reference[0, j] = stream.window[:, j].sum() / _WINDOW


@kernel
def _most_acceleration(j: int, direction: float, q: float, qd: float) -> float:
    """The most acceleration in `direction` (1 or -1) that can still end below the speed limit."""
    speed, limit = direction * qd, VELOCITY[j]
    for row in range(len(OFFSET)):
        distance = (UPPER[row, j] - q if direction > 0.0 else q - LOWER[row, j]) - speed * DT
        limit = min(limit, math.sqrt(2.0 * DECELERATION[j] * max(0.0, distance)) - OFFSET[row, j])
    room = max(0.0, limit - _GUARD_MARGIN) - speed
    return stoppable_speed(room, 0.2 * _MOST_JERK, DT)


@kernel
def answer(stream: Record) -> None:
    """Move `sent` on to the next command."""
    w, sent, before = _BANDWIDTH, stream.sent, stream.before
    for j in range(JOINTS):
        q, speed, was = sent[0, j], sent[1, j], sent[2, j]
        pull = w * (
            3.0 * (before[2, j] - was) + w * (3.0 * (before[1, j] - speed) + w * (before[0, j] - q))
        )
        wanted = was + stream.reference[2, j] - before[2, j] + pull * DT
        up = _most_acceleration(j, 1.0, q, speed)
        down = _most_acceleration(j, -1.0, q, speed)
        wanted = clip(clip(wanted, -down, up), -_MOST_ACCELERATION, _MOST_ACCELERATION)
        _step(sent, j, clip(wanted, was - _MOST_JERK * DT, was + _MOST_JERK * DT))
