"""The constrained solve: the step nearest to the wished one that the limits and walls allow.

    minimise  (x - wish)' M (x - wish) / 2  +  WALL_WEIGHT sum_i max(0, least_i - row_i . x)^2 / 2
    subject to  low <= x <= high

A primal active-set method. Every iterate is inside the box, so there is always an answer. Walls are
stiff penalties because a moving obstacle can ask for more than the joints can give.
"""

import math
from typing import Any

from ulna.common.jit import Record, kernel
from ulna.common.linear import cholesky, substitute
from ulna.common.simd import add_scaled, inner, put_scaled
from ulna.kinematics.solver.hand import CURVATURE, relative_weight
from ulna.kinematics.solver.state import SELF_MOTION

WALL_WEIGHT = 1e4  # beside the hand's 1
_GOALS_WEIGHT = 1e-6


@kernel
def _newton_step(s: Record, wish: Any, ticks: float) -> None:
    """From work[0], write the gradient to work[1] and the step for the free joints to work[2]."""
    n, x, gradient, move = s.n, s.work[0], s.work[1], s.work[2]
    put_scaled(move, x, 1.0, n)
    add_scaled(move, wish, -1.0, n)
    for i in range(n):
        gradient[i] = inner(s.metric[i], move, n)
        put_scaled(s.factor[i], s.metric[i], 1.0, n)
    for w in range(s.wall_count):
        if s.pressed[w]:
            row = s.wall_rows[w]
            add_scaled(gradient, row, WALL_WEIGHT * (inner(row, x, n) - ticks * s.wall_least[w]), n)
            for i in range(n):
                add_scaled(s.factor[i], row, WALL_WEIGHT * row[i], i + 1)
    for i in range(n):
        move[i] = -gradient[i]
        if s.side[i]:
            for j in range(n):
                s.factor[i, j] = s.factor[j, i] = 0.0
            s.factor[i, i], move[i] = 1.0, 0.0
    cholesky(s.factor, n)
    substitute(s.factor, move, n)


@kernel
def constrain(s: Record, wish: Any, low: Any, high: Any, ticks: float) -> None:
    """Replace `wish` by the solution. `side` and `pressed` then say what is in the way.

    The walls allow as much as they would in `ticks` steps.
    """
    n, x, gradient, move = s.n, s.work[0], s.work[1], s.work[2]
    for j in range(n):
        x[j] = min(max(wish[j], low[j]), high[j])
        s.side[j] = -1 if x[j] == low[j] else 1 if x[j] == high[j] else 0
    for w in range(s.wall_count):
        s.pressed[w] = inner(s.wall_rows[w], x, n) < ticks * s.wall_least[w]

    settled = False  # x is the minimum with the present active set
    for _ in range(10 * n + 3 * s.wall_count):
        _newton_step(s, wish, ticks)
        if settled:
            strongest, which = 1e-18, -1
            for j in range(n):
                if s.side[j] * gradient[j] > strongest and low[j] < high[j]:
                    strongest, which = s.side[j] * gradient[j], j
            for w in range(s.wall_count):
                force = WALL_WEIGHT * (inner(s.wall_rows[w], x, n) - ticks * s.wall_least[w])
                if s.pressed[w] and force > max(strongest, 1e-14):
                    strongest, which = force, n + w
            if which < 0:
                break
            if which < n:
                s.side[which] = 0
            else:
                s.pressed[which - n] = 0
            settled = False
            continue

        fraction, which = 1.0, -1
        for j in range(n):
            room = (high[j] if move[j] > 0.0 else low[j]) - x[j]
            if abs(room) < fraction * abs(move[j]):
                fraction, which = abs(room / move[j]), j
        for w in range(s.wall_count):
            if not s.pressed[w]:
                room = max(inner(s.wall_rows[w], x, n) - ticks * s.wall_least[w], 0.0)
                approach = -inner(s.wall_rows[w], move, n)
                if room < fraction * approach:
                    fraction, which = room / approach, n + w
        add_scaled(x, move, fraction, n)
        settled = which < 0
        if which >= n:
            s.pressed[which - n] = 1
        elif which >= 0:
            s.side[which] = 1 if move[which] > 0.0 else -1
    for j in range(n):
        wish[j] = x[j]


@kernel
def fill_metric(s: Record, for_task: bool) -> None:
    """What a departure from the wish costs: the hand's error first, then the goals'."""
    n, k, hand = s.n, s.spare, s.hand
    for i in range(n):
        for j in range(n):
            s.metric[i, j] = 0.0
        s.metric[i, i] = hand.damping + 1e-3 * _GOALS_WEIGHT if for_task else 1.0
    if not for_task:
        return
    for r in range(6 if s.settings.hand_priority else 0):
        weight = relative_weight(s, r)
        for i in range(n):
            add_scaled(s.metric[i], hand.rows[r], weight * hand.rows[r, i], n)
    firmest = 1e-300
    for a in range(k):
        firmest = max(firmest, s.stiffness[a, a])
    weight = (_GOALS_WEIGHT if s.settings.hand_priority else 1e-2) / firmest
    # Self-motion keeps a hand on its path, but is not spent on hurrying one that is behind anyway.
    # Where it has a purpose of its own, it must stay the first thing to give way.
    wanted = s.slot_count + s.status.obstacle_weight + s.angle.held * s.angle.given > 0.0
    wanted = wanted or s.settings.scheme == SELF_MOTION
    price = 0.0 if wanted else CURVATURE * math.sqrt(inner(hand.lag, hand.lag, 6))
    for a in range(k):
        for j in range(n):
            s.row[j] = price * s.null[a, j]
            for b in range(k):
                s.row[j] += weight * s.stiffness[max(a, b), min(a, b)] * s.null[b, j]
        for i in range(n):
            add_scaled(s.metric[i], s.row, s.null[a, i], n)
