"""Keeps a velocity input on its line: it slows ahead of a singularity, and waits for a held arm.

A stride of the command is always shortened as a whole. Taking out only the part that points out of
the workspace, or into an obstacle, would let the rest slide the hand along that surface.
"""

import math
from typing import Any

from ulna.common.jit import inline, kernel
from ulna.common.simd import inner
from ulna.common.spatial import Vec
from ulna.common.stack import zero_twist, zero_vector
from ulna.kinematics.solver.interface import (
    arm_of,
    look_ahead,
    nears_full_reach,
    returns_to_hand,
    task_error,
    task_motion,
)
from ulna.kinematics.solver.limits import stopping_step, usage

# How far a command may run ahead of the arm: m, rad, and rad of arm angle
MAX_LEAD, MAX_TURN_LEAD, MAX_SWING_LEAD = 0.001, 0.004, 0.02
_LEAST_GAIN = 0.03  # reaches of the hand's motion for a radian of the joints', at which it stops
_CRAWL = 0.1  # of its speed, which a jog keeps so that it can back out
_PAST = 0.05  # rad: only full reach is a stop. There may be a way on, slowly, past anything else.
_SPEEDING, _FASTEST = 0.5, 0.95  # of the acceleration limits, and of the speed limits
_BRAKING, _STOPPING = 0.3, 0.7  # of the acceleration limits: for what lies ahead, and when let go


@inline
def stopping_ticks(solver: Any) -> float:
    """The fewest ticks in which an input may stop, or the hand would overshoot off its line."""
    arm, ticks = arm_of(solver), 1.0
    for j in range(arm.n):
        ticks = max(ticks, abs(arm.step[j]) * arm.per_change[j] / _STOPPING)
    return ticks


@kernel
def safe_share(solver: Any, shift: Vec, turn: Vec, jog: bool) -> float:
    """The share of the next stride that lets the joints brake for a singularity or a limit.

    Towards full reach, the hand's motion for a unit of the joints' falls in a straight line to 0.
    A `jog` is also kept inside the joints' speeds and accelerations, so that the hand never lags.
    """
    arm, stride, way, ticks2 = arm_of(solver), zero_twist(), zero_vector(), 0.0
    task_motion(solver, arm.pose, shift, turn, stride)
    falling = look_ahead(solver, stride, way)
    length, room = math.sqrt(inner(way, way, arm.n)), math.inf  # rad along `way`
    if length < 1e-12:
        return 1.0
    gain = math.sqrt(inner(stride, stride, 6)) / length
    if falling > 0.0:
        room = max(1.0 - _LEAST_GAIN / gain, 0.0) / falling
        room += 0.0 if nears_full_reach(solver, way) else _PAST
    for j in range(arm.n):
        ticks2 = max(ticks2, abs(way[j]) / length * arm.per_change[j])
        to_limit = max(arm.upper[j] - arm.q[j] if way[j] > 0.0 else arm.q[j] - arm.lower[j], 0.0)
        room = min(room, to_limit * length / (abs(way[j]) + 1e-300) + _PAST)
    longest = length if math.isinf(room) else stopping_step(room, _BRAKING / ticks2)
    # The joints do not follow a stride at once out of a singular posture, or away from an obstacle.
    if jog and gain > 0.5 * _LEAST_GAIN and not returns_to_hand(solver, stride):
        last = max(inner(arm.step, way, arm.n) / length, 0.0)
        longest = min(longest, last + _SPEEDING / ticks2, _FASTEST * length / usage(arm, way))
    return min(longest / length, 1.0)


@kernel
def overrun(solver: Any, reached: Any, command: Any, shift: Vec, turn: Vec, jog: bool) -> float:
    """The share of the stride (`shift`, `turn`) that took `command` too far ahead of `reached`.

    A `jog` also slows for a hand that is off to one side, as when a turn has dragged it along.
    """
    gap, stride = zero_twist(), zero_twist()
    metres, radians = task_error(solver, reached, command, gap)
    leads = max(metres / MAX_LEAD, radians / MAX_TURN_LEAD)
    if leads <= 1.0:
        return 0.0
    # In the solver's own units the gap is square to the edge of what the arm can reach.
    task_motion(solver, reached, shift, turn, stride)
    outwards, gap2 = inner(gap, stride, 6), inner(gap, gap, 6)
    share = (1.0 - 1.0 / leads) * gap2 / outwards if outwards > 0.0 else 0.0
    return min(max(share, min(leads - 1.0, 1.0 - _CRAWL) if jog else 0.0), 1.0)
