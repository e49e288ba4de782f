"""The way out of a singular posture that is hemmed in by stops.

An arm with offsets is longest a little way from its elbow's stop. From that stop it must get longer
before it can get shorter, which no descent would do. So while the arm is stalled, a scout tries
inverse kinematics from a few postures near it, a few iterations a tick. If the scout reaches the
target, it leads: the arm minimises |hand error|^2 + damping |q - scout|^2, so it first turns the
joints that leave the hand where it is. It gives up if the hand strays, or if it comes to a stand.
"""

import math

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import cholesky, substitute
from ulna.common.simd import add_scaled, inner, put_scaled
from ulna.common.spatial import clamp
from ulna.kinematics.chain import forward, jacobian
from ulna.kinematics.solver.hand import SINGULAR, hand_error, task_rows
from ulna.kinematics.solver.state import TO_HAND

_SEEDS = 24
_ITERATIONS = 40  # from each seed
_FOUND = 1e-4  # per reach
_LOST = 0.02
_STRAY = 0.1  # how much farther from its target the hand may get


@inline
def alert(s: Record) -> None:
    """Note whether the arm started singular, or met a singularity on the way to a distant goal."""
    scout, hand = s.scout, s.hand
    if hand.jumped and not hand.still:
        scout.on_branch = 0
    elif inner(hand.lag, hand.lag, 6) < 1e-8 and hand.sigma > SINGULAR:
        scout.on_branch, scout.wanted = 1, scout.wanted and hand.sigma < 2.0 * SINGULAR
    scout.wanted |= hand.sigma < SINGULAR and not scout.on_branch
    scout.stalled, scout.given_up = 0, scout.given_up and hand.still


@kernel
def _iterate(s: Record) -> float:
    """One Levenberg-Marquardt step of the scout. Returns its error before that step."""
    n, q, rows, error, tip = s.n, s.scout.q, s.probe_rows, s.six[0], s.probe.tip
    put_scaled(s.probe_q, q, 1.0, n)
    forward(s.chain, s.probe_q, s.probe)
    hand_error(s, tip, s.hand.target, error)
    miss = math.sqrt(inner(error, error, 6))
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
def _unwind(s: Record) -> None:
    """Add whole turns to the scout's joints, so that the way there does not spin the hand."""
    n, q, way, turn = s.n, s.scout.q, s.row, 2.0 * math.pi
    for j in range(n):
        put_scaled(way, q, 1.0, n)
        add_scaled(way, s.q, -1.0, n)
        slope, curvature = 0.01 * way[j], 0.01
        for r in range(6):
            slope += s.hand.rows[r, j] * inner(s.hand.rows[r], way, n)
            curvature += s.hand.rows[r, j] ** 2
        shift = -math.copysign(turn, slope)
        # A joint does not take a much longer way round, unless it is the last chance.
        nearer = abs(way[j] + shift) < abs(way[j]) + (1.0 if j < n - 1 else turn)
        if abs(slope) > math.pi * curvature and nearer and s.lower[j] <= q[j] + shift <= s.upper[j]:
            q[j] += shift


@inline
def _review(s: Record) -> None:
    """End the lead once it has done its work, or cannot."""
    scout, hand, way = s.scout, s.hand, s.part[TO_HAND]
    moved2 = 0.0
    for r in range(6):
        moved2 += (hand.error[r] - hand.lag[r]) ** 2
    scout.allowed += math.sqrt(moved2)
    lag, standing = math.sqrt(inner(hand.lag, hand.lag, 6)), inner(way, way, s.n) < 1e-4
    if lag > scout.allowed or (standing and lag > _LOST):
        scout.leading, scout.given_up = 0, 1
    elif standing or (lag < 10.0 * _FOUND and hand.sigma > SINGULAR):
        scout.leading = 0
    s.angle.held = s.resting = 0  # what was held belongs to the posture that is being left


@kernel
def search(s: Record) -> None:
    """A tick's worth of the search, or of keeping the scout on a moving target."""
    scout, led = s.scout, s.scout.leading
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
            scout.leading, scout.count = 1, scout.count + -scout.count % _ITERATIONS
            scout.allowed = math.sqrt(inner(s.hand.error, s.hand.error, 6)) + _STRAY
            _unwind(s)
    if led:
        _review(s)
