"""What must hold of an arm's commands, judged from its records and its model alone."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ulna.kinematics.model import Model

TICK = 0.0025
MOVING = 0.004  # s that it would take to stop; anything slower stops within two ticks
SETTLING = 0.3  # s in which the simulated world comes to rest
_STILL = 0.02  # rad/s or m/s
_SLACK = 1 + 1e-6
_BRAKING = 0.1  # the least share of the acceleration limit that counts as braking


def beyond_limits(model: Model, commands: Any) -> Iterator[str]:
    """`commands` has a row for each of the driver's ticks."""
    if not np.isfinite(commands).all():
        yield "a command is not finite"
    excess = {
        "position": np.maximum(model.lower - commands, commands - model.upper) - 1e-9,
        "velocity": abs(np.diff(commands, axis=0)) / TICK - model.max_velocity * _SLACK,
        "acceleration": abs(np.diff(commands, 2, axis=0)) / TICK**2
        - model.max_acceleration * _SLACK,
    }
    for name, over in excess.items():
        if (over > 0).any():
            tick, joint = np.unravel_index(np.nanargmax(over), over.shape)
            yield f"joint {joint + 1} is {over[tick, joint]:.3g} over its {name} limit"


def unbroken(states: Any, joints: int) -> Any:
    """The commands, less the step at each new generation, which starts from the measured joints."""
    commands = states["cmd"][:, :joints]
    restarts = np.diff(states["generation"], prepend=states["generation"][:1]) > 0
    steps = np.diff(commands, axis=0, prepend=commands[:1])
    steps -= states["cmd_qd"][:, :joints] * TICK  # a soft arm may park while its command moves
    return commands - np.cumsum(steps * restarts[:, None], axis=0)


def time_to_stop(model: Model, commands: Any) -> Any:
    """At each tick, at full deceleration: a measure of speed that weighs all joints alike."""
    steps = np.diff(commands, axis=0, prepend=commands[:1])
    return (abs(steps) / TICK / model.max_acceleration).max(axis=1)


def braking_delay(t: Any, speed: Any, overdue: float) -> float:
    """The control time from `overdue` to the tick from which on the arm slows down in earnest.

    Control time is the driver's own ticks: while it does not run, it commands nothing.
    """
    first = max(int(np.searchsorted(t, overdue)), 1)
    for tick in range(first, len(t) - 3):
        ahead = np.maximum(speed[tick - 1] - _BRAKING * TICK * np.arange(1, 5), 0)
        if (speed[tick : tick + 4] <= ahead).all():
            return min(t[tick] - overdue, (tick - first + 1) * TICK)
    return np.inf


def ends_at_rest(t: Any, qd: Any, rail_thawed: Sequence[float] = ()) -> bool:
    """Whether a simulated arm stands still in the last of its states.

    An emulated rail that thaws first makes up the motion that it had queued, whatever the cell
    does. If it did so in the last moments, the state just before that stands for the end.
    """
    ends = [np.inf, *(when for when in rail_thawed if when > t[-1] - SETTLING)]
    return any(abs(qd[t < end][-1]).max() <= _STILL for end in ends)


def moves_again(t: Any, speed: Any, since: float) -> bool:
    """Whether it came to rest after `since` and then did not stay so."""
    speed = speed[t >= since]
    resting = np.flatnonzero(speed < 1e-6)
    return bool(len(resting) and speed[resting[0] :].max() > MOVING)
