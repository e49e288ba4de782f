"""The goals' common solve, inside the hand's null space.

A goal is rows g with weights w. The step is the hand's solution x plus N'z, where z minimises

    sum w (g . (x + N'z) - wanted)^2  +  reluctance |x + N'z|^2_A  +  damping |z|^2

for each of the three parts of a step. A is the joint weights. As with the hand, damping is in
proportion to the error that remains, so goals that conflict or cannot be met come to rest.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import cholesky, ease, substitute
from ulna.common.simd import add_scaled, inner, put_scaled
from ulna.kinematics.solver.hand import SINGULAR
from ulna.kinematics.solver.limits import usage
from ulna.kinematics.solver.state import KEEP_UP, PSEUDOINVERSE, TO_GOALS, TO_HAND

_LEAST_RELUCTANCE = 1e-9


@inline
def clear_goals(s: Record) -> None:
    s.goal_damping, s.reluctance, s.gentle = 0.0, _LEAST_RELUCTANCE, 0
    for a in range(s.spare):
        s.pull[0, a] = s.pull[1, a] = s.pull[2, a] = 0.0
        for b in range(a + 1):
            s.stiffness[a, b] = 0.0


@kernel
def add_row(s: Record, row: Any, weight: float, motion: float, lag: float, bend: float) -> None:
    """Ask that `row . step` follow a target that moved by `motion` and was `lag` ahead before.

    `bend` is about how much the row's value curves, per rad^2 of self-motion.
    """
    by_keeping_up, by_hand = inner(row, s.part[KEEP_UP], s.n), inner(row, s.part[TO_HAND], s.n)
    fastest = 0.0
    for j in range(s.n if motion else 0):
        fastest += abs(row[j]) * s.max_step[j]
    if abs(motion) > 2.0 * fastest:  # a jump
        motion, lag = 0.0, lag + motion
    for a in range(s.spare):
        s.shadow[a] = inner(row, s.null[a], s.n)
        weighted = weight * s.shadow[a]
        for b in range(a + 1):
            s.stiffness[a, b] += weighted * s.shadow[b]
        s.pull[KEEP_UP, a] += weighted * (motion - by_keeping_up)
        s.pull[TO_HAND, a] -= weighted * by_hand
        s.pull[TO_GOALS, a] += weighted * lag
    s.goal_damping += weight * abs(lag) * bend


@kernel
def add_joint(s: Record, j: int, weight: float, motion: float, lag: float) -> None:
    """`add_row` for the row that picks out joint j."""
    if abs(motion) > 2.0 * s.max_step[j]:
        motion, lag = 0.0, lag + motion
    if s.failed[j]:
        return
    for a in range(s.spare):
        weighted = weight * s.null[a, j]
        for b in range(a + 1):
            s.stiffness[a, b] += weighted * s.null[b, j]
        s.pull[KEEP_UP, a] += weighted * (motion - s.part[KEEP_UP, j])
        s.pull[TO_HAND, a] -= weighted * s.part[TO_HAND, j]
        s.pull[TO_GOALS, a] += weighted * lag
    s.goal_damping += 0.25 * weight * abs(lag)


@inline
def soften(s: Record, weight: float) -> None:
    """For a goal whose weight fades to zero. Were it the only one, any weight would count fully."""
    s.reluctance = max(s.reluctance, min(0.01, 1000.0 * weight))


@kernel
def _from_centre(s: Record, out: Any) -> None:
    """Weights from 0.01 to 1, in proportion to each joint's distance from mid-range."""
    least, most = math.inf, 0.0
    for j in range(s.n):
        span = s.upper[j] - s.lower[j]
        bounded = 0.0 < span < math.inf
        out[j] = abs(2.0 * s.q[j] - s.lower[j] - s.upper[j]) / span if bounded else 0.0
        least, most = min(least, out[j]), max(most, out[j])
    for j in range(s.n):
        out[j] = s.joint_weights[j] * (0.01 + 0.99 * (out[j] - least) / max(most - least, 1e-3))


@kernel
def _factor(s: Record, damping: float) -> None:
    for a in range(s.spare):
        for b in range(a + 1):
            s.factor[a, b] = s.stiffness[a, b] + inner(s.reluctant[a], s.null[b], s.n)
        s.factor[a, a] += damping
    cholesky(s.factor, s.spare)


@kernel
def solve_goals(s: Record, attention: float, resting: bool) -> float:
    """Add the null-space motion to each `part`. Return how much of the last is safe in one step.

    While `resting`, whatever freedom the goals leave goes to staying near `rest`.
    """
    n, k, weights, motion = s.n, s.spare, s.joint_weights[:], s.work[1]
    if s.settings.centre_weights:
        weights = s.work[0]
        _from_centre(s, weights)
    if s.hand.sigma < SINGULAR:  # the self-motion curves as 1 / sigma, and goals would chatter
        s.goal_damping *= 1.0 + ease(1.0 - s.hand.sigma / SINGULAR) * 0.2 / (s.hand.sigma + 1e-4)
    total = 1e-300
    for a in range(k):
        total += s.stiffness[a, a]
        for j in range(n):
            s.reluctant[a, j] = s.reluctance * weights[j] * s.null[a, j]
    most = 0.1 if s.gentle else max(total / (total + 20.0 * k * s.goal_damping), 0.1)

    if s.settings.scheme == PSEUDOINVERSE:  # plain gradient descent, at most as far as Newton goes
        rate = min(s.settings.gain * s.dt, 0.1 / (total + s.goal_damping))
        ticks = max(0.25 / s.dt, 1.0)
        for a in range(k):
            add_scaled(
                s.part[TO_GOALS], s.null[a], attention * rate * ticks * s.pull[TO_GOALS, a], n
            )
        return 1.0 / ticks

    if resting:
        _factor(s, 0.0)
        put_scaled(motion, s.rest, 1.0, n)
        add_scaled(motion, s.q, -1.0, n)
        for a in range(k):
            s.shadow[a] = inner(s.reluctant[a], motion, n)
        substitute(s.factor, s.shadow, k)
        for a in range(k):
            add_scaled(s.part[TO_GOALS], s.null[a], 0.2 * attention * s.shadow[a], n)

    _factor(s, s.goal_damping)
    for part in range(3):
        way, pull = s.part[part], s.pull[part]
        if part != TO_GOALS:
            for a in range(k):
                pull[a] -= inner(s.reluctant[a], way, n)
        substitute(s.factor, pull, k)
        put_scaled(motion, s.null[0], pull[0], n)
        for a in range(1, k):
            add_scaled(motion, s.null[a], pull[a], n)
        # Where a goal's row loses rank, holding it would take any speed, and the hand would wait.
        excess = 0.0
        if part == KEEP_UP:
            excess = 0.5 * usage(s, motion)
        elif part == TO_HAND:
            excess = 0.2 * math.sqrt(inner(motion, motion, n) / (inner(way, way, n) + 1e-300))
        add_scaled(way, motion, attention / excess if excess > 1.0 else attention, n)
    return most
