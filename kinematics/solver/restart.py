"""Inverse kinematics restarts: the way out of a singular posture that is hemmed in by joint limits.

An arm with offsets is longest a little way from its elbow's limit. From that limit it must get
longer before it can get shorter, which no descent would do. So while the arm is stalled, inverse
kinematics is tried from a few postures near it, a few iterations a tick. A posture that reaches the
target then *leads*: the arm minimises |hand error|^2 + damping |q - posture|^2, so it first turns
the joints that leave the hand where it is. It gives up if the hand strays, or the arm stands still.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.records import aligned_record
from ulna.common.simd import add_scaled, inner, put_scaled
from ulna.common.sizes import MAX_JOINTS
from ulna.common.spatial import clamp, position_of
from ulna.common.stack import empty_matrix, zero_jacobian, zero_twist, zero_vector
from ulna.kinematics.arm_state import empty_frames
from ulna.kinematics.chain import forward, jacobian
from ulna.kinematics.least_squares import damped_step
from ulna.kinematics.solver.hand import SINGULAR, hand_error, task_rows

_SEEDS = 24
_ITERATIONS = 40  # from each seed
_FOUND, _LOST = 1e-4, 0.02  # errors of the hand, per reach
_STRAY = 0.1  # how much farther from its target the hand may get

RESTART = aligned_record(
    ("q", "f8", MAX_JOINTS),
    ("wanted", "i8"),  # the arm has been singular, and not since on its target well clear of that
    ("on_branch", "i8"),  # it has followed a path since its start or a jump, so must not leave it
    ("given_up", "i8"),  # until the target moves
    ("stalled", "i8"),
    ("leading", "i8"),  # the arm is on its way to `q`
    ("count", "i8"),  # iterations so far
    ("allowed", "f8"),  # the hand's error at which the arm stops following
    # For `detour.py`
    ("may_detour", "i8"),
    ("leeway", "f8"),  # how far a goal that came in one jump may still move, and count as such
    ("searches", "i8"),  # for a posture at that goal, so far
    ("obstructed", "i8"),  # in this step, by a joint limit or a singularity and no obstacle
    ("best", "f8"),  # the hand's error when it last made progress,
    ("waited", "f8"),  # and the seconds since
)


@inline
def note_singularity(restart: Record, hand: Record) -> None:
    """Note whether the arm started singular, or met a singularity on the way to a distant goal."""
    if hand.jumped and not hand.still:
        restart.on_branch = 0
    elif inner(hand.lag, hand.lag, 6) < 1e-8 and hand.sigma > SINGULAR:
        restart.on_branch, restart.wanted = 1, restart.wanted and hand.sigma < 2.0 * SINGULAR
    restart.wanted |= hand.sigma < SINGULAR and not restart.on_branch
    restart.stalled = restart.obstructed = 0
    restart.given_up = restart.given_up and hand.still


@kernel
def iterate(q: Any, arm: Record, settings: Record, target: Any, longest: float) -> float:
    """Move q by one Levenberg-Marquardt step. Returns its error before that step."""
    n, frames, rows, error = arm.n, empty_frames(), zero_jacobian(), zero_twist()
    forward(arm.chain, q, frames)
    hand_error(arm, settings, frames.tip, target, error)
    miss = math.sqrt(inner(error, error, 6))
    jacobian(arm.chain, frames, arm.chain.links - 1, position_of(frames.tip), rows)
    task_rows(arm, settings, frames.tip, rows, rows)
    damping = 0.2 * miss * miss + 1e-3 * miss + 1e-12
    damped_step(rows, error, 6, q[:n], arm.lower, arm.upper, damping, longest, empty_matrix())
    return miss


@inline
def target_motion(hand: Record) -> float:
    """Since the last step, in reaches and rad."""
    moved2 = 0.0
    for r in range(6):
        moved2 += (hand.error[r] - hand.lag[r]) ** 2
    return math.sqrt(moved2)


@inline
def _unwind(q: Any, arm: Record, hand: Record) -> None:
    """Add whole turns to the joints of q, so that the way there does not spin the hand."""
    n, way, turn = arm.n, zero_vector(), 2.0 * math.pi
    for j in range(n):
        put_scaled(way, q, 1.0, n)
        add_scaled(way, arm.q, -1.0, n)
        slope, curvature = 0.01 * way[j], 0.01
        for r in range(6):
            slope += hand.rows[r, j] * inner(hand.rows[r], way, n)
            curvature += hand.rows[r, j] ** 2
        shift = -math.copysign(turn, slope)
        # A joint does not take a much longer way round, unless it is the last chance.
        nearer = abs(way[j] + shift) < abs(way[j]) + (1.0 if j < n - 1 else turn)
        inside = arm.lower[j] <= q[j] + shift <= arm.upper[j]
        if abs(slope) > math.pi * curvature and nearer and inside:
            q[j] += shift


@inline
def _review(restart: Record, hand: Record, standing: bool) -> None:
    """End the lead once it has done its work, or cannot."""
    lag = math.sqrt(inner(hand.lag, hand.lag, 6))
    restart.allowed += target_motion(hand)
    if lag > restart.allowed or (standing and lag > _LOST):
        restart.leading, restart.given_up = 0, 1
    elif standing or (lag < 10.0 * _FOUND and hand.sigma > SINGULAR):
        restart.leading = 0


@kernel
def search(restart: Record, hand: Record, arm: Record, settings: Record, way: Any) -> bool:
    """A tick's worth of the search, or of keeping its posture on a moving target.

    `way` is the joints' way to the hand's target. Returns whether the posture led in this tick.
    """
    led = restart.leading != 0
    if not (led or restart.stalled):
        restart.count = 0
        return False
    for _ in range(4):
        if not restart.leading and restart.count % _ITERATIONS == 0:
            seed = restart.count // _ITERATIONS % _SEEDS  # the same ones, so nothing starts late
            for j in range(arm.n):
                inwards = min(1.0, 0.4 * (arm.upper[j] - arm.lower[j]))
                noise = math.sin(1e3 * (seed + 1) * (j + 1.37)) * min(0.05 + 0.25 * seed, math.pi)
                q = clamp(arm.q[j] + noise, arm.lower[j] + inwards, arm.upper[j] - inwards)
                restart.q[j] = arm.q[j] if arm.failed[j] else q
        restart.count += 1
        miss = iterate(restart.q, arm, settings, hand.target, math.inf)
        if restart.leading:
            restart.leading = miss < _LOST
        elif miss < _FOUND:
            restart.leading, restart.count = 1, restart.count + -restart.count % _ITERATIONS
            restart.allowed = math.sqrt(inner(hand.error, hand.error, 6)) + _STRAY
            _unwind(restart.q, arm, hand)
    if led:
        _review(restart, hand, inner(way, way, arm.n) < 1e-4)
    return led
