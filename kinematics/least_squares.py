"""One iteration of inverse kinematics: a damped least-squares step inside the joint limits.

    step = J' (J J' + damping I)^-1 e

e holds m errors (target minus present value), and row r of J is the derivative of the r-th value by
each of the n joints. J is passed as `rows[:m, :n]`, in an array whose width is a multiple of eight.
"""

import math
from typing import Any

from ulna.common.jit import inline
from ulna.common.linear import cholesky, substitute
from ulna.common.simd import inner
from ulna.common.spatial import clamp


@inline
def factorise(rows: Any, m: int, n: int, damping: float, factor: Any) -> None:
    """Write the `cholesky` factor of J J' + damping I to factor[:m, :m]."""
    for a in range(m):
        for b in range(a + 1):
            factor[a, b] = inner(rows[a], rows[b], n)
        factor[a, a] += damping
    cholesky(factor, m)


@inline
def column_dot(rows: Any, j: int, x: Any, m: int) -> float:
    """Entry j of J' x."""
    total = 0.0
    for r in range(m):
        total += rows[r, j] * x[r]
    return total


@inline  # so that the loops unroll for each caller's m, which makes the planner a tenth faster
def damped_step(
    rows: Any,
    error: Any,
    m: int,
    q: Any,
    lower: Any,
    upper: Any,
    damping: float,
    longest: float,
    factor: Any,
) -> None:
    """Move the n = len(q) joints by one step, scaled down to the length `longest` if it is longer.

    A joint that the error pushes against its limit stays there, and the others make up for it. To
    lock a joint, give its position as both limits. Besides `q`, this overwrites `rows`, `error`
    and the scratch matrix `factor`, which is at least m x m.
    """
    n = len(q)
    for j in range(n):
        if not lower[j] < q[j] < upper[j]:
            upwards = column_dot(rows, j, error, m) > 0.0
            if q[j] >= upper[j] if upwards else q[j] <= lower[j]:
                for r in range(m):
                    rows[r, j] = 0.0
    factorise(rows, m, n, damping, factor)
    substitute(factor, error, m)
    squares = 1e-300
    for j in range(n):
        squares += column_dot(rows, j, error, m) ** 2
    share = min(1.0, longest / math.sqrt(squares))
    for j in range(n):
        q[j] = clamp(q[j] + share * column_dot(rows, j, error, m), lower[j], upper[j])
