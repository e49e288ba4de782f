"""The constrained solve: the step nearest to the wished one that the limits and walls allow.

    minimise  (x - wish)' M (x - wish) / 2  +  WALL_WEIGHT sum_i max(0, least_i - row_i . x)^2 / 2
    subject to  low <= x <= high

A primal active-set method. Every iterate is inside the box, so there is always an answer. Walls are
stiff penalties because a moving obstacle can ask for more than the joints can give.
"""

from ulna.common.jit import Record, kernel
from ulna.kinematics.solver.linear import add_scaled, cholesky, inner, substitute

WALL_WEIGHT = 1e4


@kernel
def _newton_step(s: Record) -> None:
    """From work[0], write the gradient to work[1] and the step for the free joints to work[2]."""
    n, x, gradient, move = s.n, s.work[0], s.work[1], s.work[2]
    for i in range(n):
        gradient[i] = 0.0
        for j in range(n):
            gradient[i] += s.metric[i, j] * (x[j] - s.wish[j])
            s.factor[i, j] = s.metric[i, j]
    for w in range(s.wall_count):
        if s.pressed[w]:
            row = s.wall_rows[w]
            add_scaled(gradient, row, WALL_WEIGHT * (inner(row, x, n) - s.wall_least[w]), n)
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
def constrain(s: Record) -> None:
    """Replace `wish` by the solution. `side` and `pressed` then say what is in the way."""
    n, x, gradient, move = s.n, s.work[0], s.work[1], s.work[2]
    for j in range(n):
        x[j] = min(max(s.wish[j], s.low[j]), s.high[j])
        s.side[j] = -1 if x[j] == s.low[j] else 1 if x[j] == s.high[j] else 0
    for w in range(s.wall_count):
        s.pressed[w] = inner(s.wall_rows[w], x, n) < s.wall_least[w]

    settled = False  # x is the minimum with the present active set
    for _ in range(10 * n + 3 * s.wall_count):
        _newton_step(s)
        if settled:
            strongest, which = 1e-18, -1
            for j in range(n):
                if s.side[j] * gradient[j] > strongest and s.low[j] < s.high[j]:
                    strongest, which = s.side[j] * gradient[j], j
            for w in range(s.wall_count):
                force = WALL_WEIGHT * (inner(s.wall_rows[w], x, n) - s.wall_least[w])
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
            room = (s.high[j] if move[j] > 0.0 else s.low[j]) - x[j]
            if abs(room) < fraction * abs(move[j]):
                fraction, which = abs(room / move[j]), j
        for w in range(s.wall_count):
            if not s.pressed[w]:
                room = max(inner(s.wall_rows[w], x, n) - s.wall_least[w], 0.0)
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
        s.wish[j] = x[j]
