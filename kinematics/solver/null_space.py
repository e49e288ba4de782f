"""Solves the goals' problem (`goals/problem.py`) for the self-motion in each part of a step."""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import cholesky, ease, substitute
from ulna.common.simd import add_scaled, inner, put_scaled
from ulna.common.stack import empty_matrix, zero_vector
from ulna.kinematics.goals.problem import FEEDFORWARD, TO_GOALS, TO_HAND
from ulna.kinematics.solver.hand import SINGULAR
from ulna.kinematics.solver.limits import usage
from ulna.kinematics.solver.settings import PSEUDOINVERSE


@kernel
def _weigh_from_centre(weights: Any, arm: Record) -> None:
    """Scale by 0.01 to 1, in proportion to each joint's distance from mid-range."""
    least, most, off = math.inf, 0.0, zero_vector()
    for j in range(arm.n):
        span = arm.upper[j] - arm.lower[j]
        if 0.0 < span < math.inf:
            off[j] = abs(2.0 * arm.q[j] - arm.lower[j] - arm.upper[j]) / span
        least, most = min(least, off[j]), max(most, off[j])
    for j in range(arm.n):
        weights[j] *= 0.01 + 0.99 * (off[j] - least) / max(most - least, 1e-3)


@inline
def _project(out: Any, arm: Record, weights: Any, motion: Any, factor: float) -> None:
    """out += factor N (weights * motion)"""
    weighted = zero_vector()
    for j in range(arm.n):
        weighted[j] = weights[j] * motion[j]
    for a in range(arm.spare):
        out[a] += factor * inner(arm.null[a], weighted, arm.n)


@kernel
def _factorise(factor: Any, problem: Record, arm: Record, weights: Any, damping: float) -> None:
    for a in range(arm.spare):
        for b in range(arm.spare):
            factor[a, b] = problem.stiffness[a, b] if b <= a else 0.0
        _project(factor[a], arm, weights, arm.null[a], 1.0)
        factor[a, a] += damping
    cholesky(factor, arm.spare)


@kernel
def solve_goals(
    problem: Record, arm: Record, settings: Record, goals: Record, sigma: float, attention: float
) -> float:
    """Add `attention` times the self-motion to each part. Return the safe share of the last part.

    `sigma` is the hand's. While `goals.resting`, whatever freedom the goals leave goes to staying
    near `goals.rest`.
    """
    n, k, to_goals, total = arm.n, arm.spare, problem.part[TO_GOALS], 1e-300
    if sigma < SINGULAR:  # the self-motion curves as 1 / sigma, and goals would chatter
        problem.damping *= 1.0 + ease(1.0 - sigma / SINGULAR) * 0.2 / (sigma + 1e-4)
    for a in range(k):
        total += problem.stiffness[a, a]
    if settings.scheme == PSEUDOINVERSE:  # plain gradient descent, at most as far as Newton goes
        rate = min(settings.gain * arm.dt, 0.1 / (total + problem.damping))
        ticks = max(0.25 / arm.dt, 1.0)
        for a in range(k):
            add_scaled(
                to_goals, arm.null[a], attention * rate * ticks * problem.pull[TO_GOALS, a], n
            )
        return 1.0 / ticks

    weights, motion, factor = zero_vector(), zero_vector(), empty_matrix()
    put_scaled(weights, goals.joint_weights, problem.regularisation, n)
    if settings.centre_weights:
        _weigh_from_centre(weights, arm)
    if goals.resting:
        back = zero_vector()
        _factorise(factor, problem, arm, weights, 0.0)
        put_scaled(motion, goals.rest, 1.0, n)
        add_scaled(motion, arm.q, -1.0, n)
        _project(back, arm, weights, motion, 1.0)
        substitute(factor, back, k)
        for a in range(k):
            add_scaled(to_goals, arm.null[a], 0.2 * attention * back[a], n)

    _factorise(factor, problem, arm, weights, problem.damping)
    for part in range(3):
        way, pull = problem.part[part], problem.pull[part]
        if part != TO_GOALS:
            _project(pull, arm, weights, way, -1.0)
        substitute(factor, pull, k)
        put_scaled(motion, arm.null[0], pull[0], n)
        for a in range(1, k):
            add_scaled(motion, arm.null[a], pull[a], n)
        # Where a goal's row loses rank, holding it would take any speed, and the hand would wait.
        excess = 0.0
        if part == FEEDFORWARD:
            excess = 0.5 * usage(arm, motion)
        elif part == TO_HAND:
            excess = 0.2 * math.sqrt(inner(motion, motion, n) / (inner(way, way, n) + 1e-300))
        add_scaled(way, motion, attention / excess if excess > 1.0 else attention, n)
    return 0.1 if problem.objectives else max(total / (total + 20.0 * k * problem.damping), 0.1)
