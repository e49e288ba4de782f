"""The goals' common solve, inside the hand's null space.

A goal is rows g with weights w. The step is the hand's solution x plus N'z, where z minimises

    sum w (g . (x + N'z) - wanted)^2  +  reluctance |x + N'z|^2_A  +  damping |z|^2

for each of the three parts of a step. A is the joint weights. As with the hand, damping is in
proportion to the error that remains, so goals that conflict or cannot be met come to rest.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.kinematics.solver.limits import usage
from ulna.kinematics.solver.linear import add_scaled, cholesky, inner, substitute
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
    fastest = by_keeping_up = by_hand = 0.0
    for j in range(s.n):
        fastest += abs(row[j]) * s.max_step[j]
        by_keeping_up += row[j] * s.part[KEEP_UP, j]
        by_hand += row[j] * s.part[TO_HAND, j]
    if abs(motion) > 2.0 * fastest:  # a jump
        motion, lag = 0.0, lag + motion
    for a in range(s.spare):
        s.shadow[a] = inner(row, s.null[a], s.n)
        weighted = weight * s.shadow[a]
        add_scaled(s.stiffness[a], s.shadow, weighted, a + 1)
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
def _joint_weights(s: Record, out: Any) -> None:
    """A, scaled so that its largest entry is 1."""
    least, most = math.inf, 0.0
    for j in range(s.n):
        out[j] = 0.0
        if s.settings.centre_weights:
            span = s.upper[j] - s.lower[j]
            if 0.0 < span < math.inf:
                out[j] = abs(2.0 * s.q[j] - s.lower[j] - s.upper[j]) / span
        least, most = min(least, out[j]), max(most, out[j])
    slope, heaviest = 99.0 / max(most - least, 1e-3), 0.0
    for j in range(s.n):
        out[j] = s.joint_weights[j] * (1.0 + slope * (out[j] - least))
        heaviest = max(heaviest, out[j])
    for j in range(s.n):
        out[j] /= heaviest


@kernel
def _factor(s: Record, weights: Any, damping: float) -> None:
    for a in range(s.spare):
        for b in range(a + 1):
            value = 0.0
            for j in range(s.n):
                value += s.null[a, j] * weights[j] * s.null[b, j]
            s.factor[a, b] = s.stiffness[a, b] + s.reluctance * value
        s.factor[a, a] += damping
    cholesky(s.factor, s.spare)


@kernel
def solve_goals(s: Record, attention: float, resting: bool) -> float:
    """Add the null-space motion to each `part`. Return how much of the last is safe in one step.

    While `resting`, whatever freedom the goals leave goes to staying near `rest`.
    """
    n, k, weights, motion = s.n, s.spare, s.work[0], s.work[1]
    _joint_weights(s, weights)
    total = 1e-300
    for a in range(k):
        total += s.stiffness[a, a] / k
    most = max(1.0 / (1.0 + 20.0 * s.goal_damping / total), 0.1) if not s.gentle else 0.1

    if s.settings.scheme == PSEUDOINVERSE:  # plain gradient descent, at most as far as Newton goes
        rate = min(s.settings.gain * s.dt, 0.1 / (k * total + s.goal_damping))
        ticks = max(0.25 / s.dt, 1.0)
        for a in range(k):
            add_scaled(
                s.part[TO_GOALS], s.null[a], attention * rate * ticks * s.pull[TO_GOALS, a], n
            )
        return 1.0 / ticks

    if resting:
        _factor(s, weights, 0.0)
        for a in range(k):
            s.shadow[a] = 0.0
            for j in range(n):
                s.shadow[a] += s.reluctance * s.null[a, j] * weights[j] * (s.rest[j] - s.q[j])
        substitute(s.factor, s.shadow, k)
        for a in range(k):
            add_scaled(s.part[TO_GOALS], s.null[a], 0.2 * attention * s.shadow[a], n)

    _factor(s, weights, s.goal_damping)
    for part in range(3):
        way, pull = s.part[part], s.pull[part]
        if part != TO_GOALS:
            for a in range(k):
                for j in range(n):
                    pull[a] -= s.reluctance * s.null[a, j] * weights[j] * way[j]
        substitute(s.factor, pull, k)
        for j in range(n):
            motion[j] = 0.0
            for a in range(k):
                motion[j] += pull[a] * s.null[a, j]
        # Where a goal's row loses rank, holding it would take any speed, and the hand would wait.
        share = attention
        if part == KEEP_UP:
            share /= max(1.0, 0.5 * usage(s, motion))
        elif part == TO_HAND:
            share /= max(1.0, 0.2 * math.sqrt(inner(pull, pull, k) / (inner(way, way, n) + 1e-300)))
        add_scaled(way, motion, share, n)
    return most
