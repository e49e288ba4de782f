"""The quadratic program: the step nearest to the desired one that the constraints allow.

    minimise  (x - desired)' M (x - desired) / 2  +  PENALTY sum_i max(0, least_i - row_i . x)^2 / 2
    subject to  low <= x <= high

A primal active-set method. Every iterate is inside the box, so there is always an answer. Collision
constraints are stiff penalties because a moving obstacle can ask for more than the joints can give.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import cholesky, substitute
from ulna.common.simd import add_scaled, inner, put_scaled
from ulna.common.stack import zero_matrix, zero_vector
from ulna.kinematics.solver.hand import CURVATURE, relative_weight

PENALTY = 1e4  # beside the hand's weight of 1
_GOALS_WEIGHT = 1e-6

# `low`, `high`, and the ticks for which the collision constraints' allowance is added up
Bounds = tuple[Any, Any, float]


@inline
def is_allowed(constraints: Record, step: Any, n: int) -> bool:
    allowed = True
    for j in range(n):
        constraints.side[j] = 0
        allowed &= constraints.low[j] <= step[j] <= constraints.high[j]
    for c in range(constraints.count):
        allowed &= inner(constraints.rows[c], step, n) >= constraints.least[c]
    return allowed


@inline
def _slack(constraints: Record, c: int, x: Any, ticks: float, n: int) -> float:
    return inner(constraints.rows[c], x, n) - ticks * constraints.least[c]


@inline
def _newton_step(
    move: Any, gradient: Any, hessian: Any, constraints: Record, x: Any, ticks: float, n: int
) -> None:
    """Add the active penalties to `gradient` and `hessian`, and solve for the free joints' move."""
    for c in range(constraints.count):
        if constraints.active[c]:
            row = constraints.rows[c]
            add_scaled(gradient, row, PENALTY * _slack(constraints, c, x, ticks, n), n)
            for i in range(n):
                add_scaled(hessian[i], row, PENALTY * row[i], i + 1)
    for i in range(n):
        move[i] = -gradient[i]
        if constraints.side[i]:
            for j in range(n):
                hessian[i, j] = hessian[j, i] = 0.0
            hessian[i, i], move[i] = 1.0, 0.0
    cholesky(hessian, n)
    substitute(hessian, move, n)


@kernel
def solve_qp(desired: Any, constraints: Record, bounds: Bounds, metric: Any, n: int) -> None:
    """Replace `desired` by the solution. `constraints.side` and `.active` say what binds."""
    (low, high, ticks), side, active = bounds, constraints.side, constraints.active
    x, gradient, move, hessian = zero_vector(), zero_vector(), zero_vector(), zero_matrix()
    for j in range(n):
        x[j] = min(max(desired[j], low[j]), high[j])
        side[j] = -1 if x[j] == low[j] else 1 if x[j] == high[j] else 0
    for c in range(constraints.count):
        active[c] = _slack(constraints, c, x, ticks, n) < 0.0

    settled = False  # x is the minimum with the present active set
    for _ in range(10 * n + 3 * constraints.count):
        put_scaled(move, x, 1.0, n)
        add_scaled(move, desired, -1.0, n)
        for i in range(n):
            gradient[i] = inner(metric[i], move, n)
            put_scaled(hessian[i], metric[i], 1.0, n)
        _newton_step(move, gradient, hessian, constraints, x, ticks, n)
        if settled:  # release the constraint that pulls hardest, or end if none does
            strongest, which = 1e-18, -1
            for j in range(n):
                if side[j] * gradient[j] > strongest and low[j] < high[j]:
                    strongest, which = side[j] * gradient[j], j
            for c in range(constraints.count):
                force = PENALTY * _slack(constraints, c, x, ticks, n)
                if active[c] and force > max(strongest, 1e-14):
                    strongest, which = force, n + c
            if which < 0:
                break
            if which < n:
                side[which] = 0
            else:
                active[which - n] = 0
            settled = False
            continue

        fraction, which = 1.0, -1  # go as far as the first constraint in the way
        for j in range(n):
            room = (high[j] if move[j] > 0.0 else low[j]) - x[j]
            if abs(room) < fraction * abs(move[j]):
                fraction, which = abs(room / move[j]), j
        for c in range(constraints.count):
            if not active[c]:
                room = max(_slack(constraints, c, x, ticks, n), 0.0)
                closing = -inner(constraints.rows[c], move, n)
                if room < fraction * closing:
                    fraction, which = room / closing, n + c
        add_scaled(x, move, fraction, n)
        settled = which < 0
        if which >= n:
            active[which - n] = 1
        elif which >= 0:
            side[which] = 1 if move[which] > 0.0 else -1
    put_scaled(desired, x, 1.0, n)


@kernel
def nearest_joint_step(desired: Any, constraints: Record, n: int) -> None:
    metric = zero_matrix()
    for j in range(n):
        metric[j, j] = 1.0
    solve_qp(desired, constraints, (constraints.low[:], constraints.high[:], 1.0), metric, n)


@kernel
def nearest_task_step(
    desired: Any,
    constraints: Record,
    bounds: Bounds,
    arm: Record,
    settings: Record,
    hand: Record,
    problem: Record,
) -> None:
    """Nearest by what a departure from `desired` costs: the hand's error first, then the goals'."""
    n, k, metric, row = arm.n, arm.spare, zero_matrix(), zero_vector()
    for i in range(n):
        metric[i, i] = hand.damping + 1e-3 * _GOALS_WEIGHT
    for r in range(6 if settings.hand_priority else 0):
        weight = relative_weight(settings, r)
        for i in range(n):
            add_scaled(metric[i], hand.rows[r], weight * hand.rows[r, i], n)
    firmest = 1e-300
    for a in range(k):
        firmest = max(firmest, problem.stiffness[a, a])
    weight = (_GOALS_WEIGHT if settings.hand_priority else 1e-2) / firmest
    # Self-motion keeps a hand on its path, but is not spent on hurrying one that is behind anyway.
    # Where a goal wants it, it must stay the first thing to give way.
    price = 0.0 if hand.self_motion_wanted else CURVATURE * math.sqrt(inner(hand.lag, hand.lag, 6))
    for a in range(k):
        put_scaled(row, arm.null[a], price, n)
        for b in range(k):
            add_scaled(row, arm.null[b], weight * problem.stiffness[max(a, b), min(a, b)], n)
        for i in range(n):
            add_scaled(metric[i], row, arm.null[a, i], n)
    solve_qp(desired, constraints, bounds, metric, n)
