"""Self-motion coordinates (Reister, ORNL/TM-13402).

B is an orthonormal basis of the null space, kept continuous, and C is B at the anchor:

    p = C (q - q_anchor),    path_q = integral of B dq,    cos mu = least singular value of C B'

C is taken afresh, with no jump in p, before C B' loses rank.
"""

import math

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import least_eigenvalue
from ulna.common.simd import inner
from ulna.kinematics.solver.spare import add_row
from ulna.kinematics.solver.state import MAX_SPARE, SELF_MOTION

REANCHOR = 0.3  # cos mu
UNANCHORED = -1  # as the chart's size: start again from p = 0


@kernel
def cos_mu(s: Record) -> float:
    k = s.chart.size
    if k < 2:
        return inner(s.chart.rows[0], s.null[0], s.n) if k else 1.0
    for a in range(k):
        for b in range(k):
            s.metric[a, b] = inner(s.chart.rows[a], s.null[b], s.n)
        for b in range(a + 1):
            s.factor[a, b] = inner(s.metric[a], s.metric[b], k)
    return math.sqrt(least_eigenvalue(s.factor, k, s.row))


@kernel
def update_chart(s: Record) -> None:
    """Bring p and cos mu up to date with q, and re-anchor if it is time."""
    n, chart, status, k = s.n, s.chart, s.status, min(s.spare, MAX_SPARE)
    for a in range(chart.size):
        status.p[a] = chart.origin_p[a]
        for j in range(n):
            status.p[a] += chart.rows[a, j] * (s.q[j] - chart.origin_q[j])
    steering = s.settings.scheme == SELF_MOTION
    if chart.size == k and (steering or k < 2):
        status.cos_mu = cos_mu(s)
    if chart.size == k and not (steering and status.cos_mu < REANCHOR):
        return
    if chart.size == UNANCHORED:
        for a in range(MAX_SPARE):
            status.p[a] = status.path_q[a] = chart.target[a] = 0.0
        for a in range(k):
            first = 0
            while first < n - 1 and abs(s.null[a, first]) < 1e-6:
                first += 1
            sign = math.copysign(1.0, s.null[a, first])
            for j in range(n):
                s.null[a, j] *= sign
    chart.size, status.cos_mu = k, 1.0
    for j in range(n):
        chart.origin_q[j] = s.q[j]
        for a in range(k):
            chart.rows[a, j], chart.origin_p[a] = s.null[a, j], status.p[a]


@inline
def hold_chart(s: Record) -> None:
    """Put the target for p where p is."""
    for a in range(s.chart.size):
        s.chart.target[a] = s.status.p[a]


@inline
def steer(s: Record, given: bool) -> None:
    """The rows that take p to its target, which stays where it was unless one is given."""
    chart = s.chart
    bend = 0.05 + 0.5 * math.sqrt(max(1.0 - s.status.cos_mu**2, 0.0))
    for a in range(chart.size):
        motion = s.new_p[a] - chart.target[a] if given else 0.0
        add_row(s, chart.rows[a], 1.0, motion, chart.target[a] - s.status.p[a], bend)
        if given:
            chart.target[a] = s.new_p[a]
