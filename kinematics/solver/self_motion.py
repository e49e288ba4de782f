"""Self-motion coordinates (Reister, ORNL/TM-13402).

B is an orthonormal basis of the null space, kept continuous, and C is B at the anchor:

    p = C (q - q_anchor),    path_q = integral of B dq,    cos mu = least singular value of C B'

C, the *chart*, is taken afresh, with no jump in p, before C B' loses rank.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import least_eigenvalue
from ulna.common.records import aligned_record
from ulna.common.simd import inner
from ulna.common.sizes import MAX_JOINTS, MAX_SPARE
from ulna.common.stack import empty_matrix, zero_matrix, zero_vector
from ulna.kinematics.goals.problem import add_row

REANCHOR = 0.3  # cos mu
UNANCHORED = -1  # as the chart's size: start again from p = 0

CHART = aligned_record(  # p = origin_p + rows @ (q - origin_q)
    ("size", "i8"),
    ("origin_q", "f8", MAX_JOINTS),
    ("origin_p", "f8", MAX_SPARE),
    ("target", "f8", MAX_SPARE),
    ("rows", "f8", (MAX_SPARE, MAX_JOINTS)),
)


@kernel
def cos_mu(chart: Record, arm: Record) -> float:
    k = chart.size
    if k < 2:
        return inner(chart.rows[0], arm.null[0], arm.n) if k else 1.0
    overlap, squared = zero_matrix(), empty_matrix()
    for a in range(k):
        for b in range(k):
            overlap[a, b] = inner(chart.rows[a], arm.null[b], arm.n)
        for b in range(a + 1):
            squared[a, b] = inner(overlap[a], overlap[b], k)
    return math.sqrt(least_eigenvalue(squared, k, zero_vector()))


@kernel
def update_chart(chart: Record, status: Record, arm: Record, steering: bool) -> None:
    """Bring p and cos mu up to date with q, and re-anchor if it is time."""
    n, k = arm.n, min(arm.spare, MAX_SPARE)
    for a in range(chart.size):
        status.p[a] = chart.origin_p[a]
        for j in range(n):
            status.p[a] += chart.rows[a, j] * (arm.q[j] - chart.origin_q[j])
    if chart.size == k and (steering or k < 2):
        status.cos_mu = cos_mu(chart, arm)
    if chart.size == k and not (steering and status.cos_mu < REANCHOR):
        return
    if chart.size == UNANCHORED:
        for a in range(MAX_SPARE):
            status.p[a] = status.path_q[a] = chart.target[a] = 0.0
        for a in range(k):  # Reister's sign: the first entry that is not zero is positive
            first = 0
            while first < n - 1 and abs(arm.null[a, first]) < 1e-6:
                first += 1
            sign = math.copysign(1.0, arm.null[a, first])
            for j in range(n):
                arm.null[a, j] *= sign
    chart.size, status.cos_mu = k, 1.0
    for j in range(n):
        chart.origin_q[j] = arm.q[j]
        for a in range(k):
            chart.rows[a, j], chart.origin_p[a] = arm.null[a, j], status.p[a]


@inline
def hold_chart(chart: Record, status: Record) -> None:
    """Put the target for p where p is."""
    for a in range(chart.size):
        chart.target[a] = status.p[a]


@inline
def steer_chart(chart: Record, problem: Record, arm: Record, status: Record, target: Any) -> None:
    """Add the rows that take p to `target`."""
    bend = 0.05 + 0.5 * math.sqrt(max(1.0 - status.cos_mu**2, 0.0))
    for a in range(chart.size):
        motion, lag = target[a] - chart.target[a], chart.target[a] - status.p[a]
        add_row(problem, arm, chart.rows[a], 1.0, motion, lag, bend)
        chart.target[a] = target[a]
