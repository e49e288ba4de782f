"""The desired step: as much of the way to the targets as leaves time to stop on them."""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.simd import add_scaled, put_scaled
from ulna.common.spatial import clamp
from ulna.common.stack import zero_vector
from ulna.kinematics.goals.problem import FEEDFORWARD, TO_GOALS, TO_HAND
from ulna.kinematics.solver.limits import BRAKING, stopping_step, usage
from ulna.kinematics.solver.settings import SELF_MOTION

_SPEEDING = 0.7  # of the acceleration limit, as BRAKING is


@kernel
def _approach(
    step: Any, pace: Any, arm: Record, way: Any, horizon: float, speed: float, most: float
) -> None:
    """Add to `step` as much of `way` as leaves time to stop at its end, and at most `most` of it.

    All joints are scaled together, so the way is straight. The arm can also always stop within
    `horizon` (rad), beyond which the linear model is not trusted. `speed` is a share of the limits.
    `pace` is what the last tick added, and is replaced by what this one does.
    """
    ticks2 = longest = length2 = meant = actual = 0.0
    for j in range(arm.n):
        ticks2 = max(ticks2, abs(way[j]) * arm.per_change[j])
    if ticks2 > BRAKING * arm.acceleration_fraction:
        ticks2 /= arm.acceleration_fraction
        for j in range(arm.n):
            longest = max(longest, abs(way[j]))
            length2 += way[j] * way[j]
            meant += way[j] * pace[j]
            actual += way[j] * (arm.step[j] - step[j])
        seen = ticks2 * min(1.0, horizon / longest)
        most = min(most, stopping_step(seen, BRAKING) / ticks2)
        most = min(most, max(0.0, max(meant, actual)) / length2 + _SPEEDING / ticks2)
        for j in range(arm.n):
            top = arm.max_step[j] * arm.velocity_fraction
            room = clamp(top - step[j] * math.copysign(1.0, way[j]), 0.0, speed * top)
            # A joint that is at full speed already must not stop the others from catching up.
            if abs(step[j]) > 0.9 * top:
                room = max(room, abs(step[j]) - 0.9 * top)
            if most * abs(way[j]) > room:
                most = room / abs(way[j])
    put_scaled(pace, way, most, arm.n)
    add_scaled(step, way, most, arm.n)


@inline
def approach_targets(
    step: Any,
    problem: Record,
    arm: Record,
    settings: Record,
    hand: Record,
    restarting: bool,
    hand_ticks: float,
    goals_most: float,
) -> float:
    """Fill `step` from the problem's three parts. Return the ticks that the whole way needs.

    The hand's speed settings alone would need `hand_ticks`. `goals_most` is from `solve_goals`.
    """
    n, to_hand, to_goals = arm.n, problem.part[TO_HAND], problem.part[TO_GOALS]
    put_scaled(step, problem.part[FEEDFORWARD], 1.0, n)
    most = min(max(1.0 / (1.0 + 1000.0 * hand.damping), 0.1), 1.0 / max(hand_ticks, 1.0))
    horizon = max(4.0 * hand.sigma, 0.05)  # about the way to the nearest singularity
    seen, speed = (0.5, 0.9) if restarting else (horizon, 1.0)
    _approach(step, problem.pace[TO_HAND], arm, to_hand, seen, speed, most)

    whole, ahead = zero_vector(), 1.0
    if arm.spare == 1:  # the whole self-motion ends where the first joint meets its limit
        for j in range(n):
            room = arm.upper[j] - arm.q[j] if to_goals[j] > 0.0 else arm.q[j] - arm.lower[j]
            if max(room, 0.0) < ahead * abs(to_goals[j]) and abs(arm.null[0, j]) > 0.05:
                ahead = max(room, 0.0) / abs(to_goals[j])
    undamped = 1.0 + problem.damping if settings.scheme == SELF_MOTION else 1.0
    put_scaled(whole, to_hand, 1.0, n)
    add_scaled(whole, to_goals, undamped, n)
    put_scaled(to_goals, to_goals, ahead, n)
    _approach(
        step, problem.pace[TO_GOALS], arm, to_goals, horizon, settings.spare_speed, goals_most
    )
    return max(hand_ticks, usage(arm, whole) / arm.velocity_fraction)


@inline
def approach_joints(step: Any, last: Any, pace: Any, arm: Record, target: Any) -> None:
    """Fill `step` to follow a joint target, which was at `last` a tick ago. Updates `last`."""
    way = zero_vector()
    for j in range(arm.n):
        step[j] = 0.0 if arm.failed[j] else target[j] - last[j]
        last[j] = arm.q[j] if arm.failed[j] else target[j]
    jump = usage(arm, step) > 2.0
    for j in range(arm.n):
        step[j] = 0.0 if jump else step[j]
        way[j] = last[j] - arm.q[j] - step[j]
    _approach(step, pace, arm, way, math.inf, 1.0, 1.0)


@inline
def decelerate(step: Any, arm: Record) -> None:
    """Fill `step` for the quickest stop in which all joints slow together."""
    ticks = 1.0
    for j in range(arm.n):
        ticks = max(ticks, abs(arm.step[j]) / arm.max_change[j])
    put_scaled(step, arm.step, 1.0 - 1.0 / ticks, arm.n)
