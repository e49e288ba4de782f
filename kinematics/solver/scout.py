"""The way out of a singular posture that is hemmed in by stops.

An arm with offsets is longest a little way from its elbow's stop. From that stop it must get longer
before it can get shorter, which no descent would do. So while the arm is stalled, a scout tries
inverse kinematics from a few postures near it, a few iterations a tick. If the scout reaches the
target, and the straight joint move to it keeps the hand close by, the arm makes that move.
"""

import math

from ulna.common.jit import Record, kernel
from ulna.kinematics.chain import forward, jacobian
from ulna.kinematics.distance import clamp
from ulna.kinematics.solver.hand import hand_error, task_rows
from ulna.kinematics.solver.lanes import add_scaled, inner, put_scaled
from ulna.kinematics.solver.linear import cholesky, substitute

_SEEDS = 24
_ITERATIONS = 40  # from each seed
_FOUND = 1e-4  # per reach
_LOST = 0.02
_STRAY = 2.0  # the hand may get this many times as far from its target as it is now


@kernel
def _miss(s: Record, share: float) -> float:
    """The hand's error at `share` of the way to the scout. Leaves the probe there."""
    for j in range(s.n):
        s.probe_q[j] = s.q[j] + share * (s.scout.q[j] - s.q[j])
    forward(s.chain, s.probe_q, s.probe)
    hand_error(s, s.probe.tip, s.hand.target, s.six[0])
    return math.sqrt(inner(s.six[0], s.six[0], 6))


@kernel
def _iterate(s: Record) -> float:
    """One Levenberg-Marquardt step of the scout. Returns its error before that step."""
    n, q, rows, error, tip = s.n, s.scout.q, s.probe_rows, s.six[0], s.probe.tip
    miss = _miss(s, 1.0)
    jacobian(s.chain, s.probe, s.chain.links - 1, (tip[0, 3], tip[1, 3], tip[2, 3]), rows)
    task_rows(s, tip, rows, rows)
    for j in range(n):
        push = 0.0
        for r in range(6):
            push += rows[r, j] * error[r]
        if q[j] == (s.upper[j] if push > 0.0 else s.lower[j]):
            for r in range(6):
                rows[r, j] = 0.0
    for a in range(6):
        for b in range(a + 1):
            s.factor[a, b] = inner(rows[a], rows[b], n)
        s.factor[a, a] += 0.2 * miss * miss + 1e-3 * miss + 1e-12
    cholesky(s.factor, 6)
    substitute(s.factor, error, 6)
    for r in range(6):
        add_scaled(q, rows[r], error[r], n)
    for j in range(n):
        q[j] = s.q[j] if s.failed[j] else clamp(q[j], s.lower[j], s.upper[j])
    return miss


@kernel
def search(s: Record) -> None:
    """A tick's worth of the search, or of keeping the scout on a moving target."""
    scout = s.scout
    for _ in range(4):
        if not scout.leading and scout.count % _ITERATIONS == 0:
            seed = scout.count // _ITERATIONS % _SEEDS  # the same ones, so nothing starts late
            for j in range(s.n):
                inwards = min(1.0, 0.4 * (s.upper[j] - s.lower[j]))
                noise = math.sin(1e3 * (seed + 1) * (j + 1.37)) * min(0.05 + 0.25 * seed, math.pi)
                q = clamp(s.q[j] + noise, s.lower[j] + inwards, s.upper[j] - inwards)
                scout.q[j] = s.q[j] if s.failed[j] else q
        scout.count += 1
        miss = _iterate(s)
        if scout.leading:
            scout.leading = miss < _LOST
        elif miss < _FOUND:
            allowed = _STRAY * math.sqrt(inner(s.hand.error, s.hand.error, 6)) + _LOST
            scout.leading, scout.count = 1, scout.count + -scout.count % _ITERATIONS
            for i in range(1, 8):
                scout.leading = scout.leading and _miss(s, i / 8) < allowed
    put_scaled(s.row, scout.q, 1.0, s.n)
    add_scaled(s.row, s.q, -1.0, s.n)
    if scout.leading and inner(s.row, s.row, s.n) < 1e-4:
        scout.leading = scout.wanted = 0
