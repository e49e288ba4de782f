"""Detours: the way to a distant goal that was given in one jump, when descent would not get there.

Descent heads straight for the goal, and can end against a joint limit or at a singularity. So at
the jump it is tried out in long strides. If it sticks, then or later on the real way, inverse
kinematics is restarted from several postures, and the joints go in a straight line to the nearest
solution. A goal that moved there in small steps gets no detour: whoever steers it would not expect
the arm to swing round.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.simd import add_scaled, inner, put_scaled
from ulna.common.spatial import clamp, norm, vec
from ulna.common.stack import zero_twist, zero_vector
from ulna.kinematics.ik_search import nearest_turn
from ulna.kinematics.solver.restart import iterate, target_motion

DETOUR = 2  # as `restart.leading`
_DISTANT = 0.3  # reaches and rad
_PROGRESS, _PATIENCE = 0.05, 0.5  # the share of its error that the hand must lose in so many s
_STRIDE = 0.2  # rad
_ITERATIONS = 120
_STARTS, _SEARCHES = 24, 12  # in one search, which is one step's work; for one goal
_REACHED = 1e-6  # reaches and rad


@kernel
def _converges(q: Any, arm: Record, settings: Record, target: Any, stride: float) -> bool:
    """Descend from q, in place, until it is on the target or gets no nearer."""
    least, slow_steps = math.inf, 0
    for _ in range(_ITERATIONS):
        miss = iterate(q, arm, settings, target, stride)
        least, slow_steps = (miss, 0) if miss < 0.99 * least else (least, slow_steps + 1)
        if miss < _REACHED or slow_steps > 5:
            break
    return miss < _REACHED


@inline
def _put_start(q: Any, arm: Record, index: int) -> None:
    """The present posture; then that with one joint half a turn round; then any, spread evenly."""
    for j in range(arm.n):
        here, lower, upper = arm.q[j], arm.lower[j], arm.upper[j]
        if arm.failed[j] or (index <= arm.n and index != j + 1):
            q[j] = here
        elif index <= arm.n:
            q[j] = clamp(
                here + (math.pi if upper - here > here - lower else -math.pi), lower, upper
            )
        else:
            low = max(lower, min(here - math.pi, upper - math.tau))
            q[j] = low + min(upper - low, math.tau) * (index * math.sqrt(j + 2.37) % 1.0)


@kernel
def _find_posture(restart: Record, arm: Record, settings: Record, target: Any) -> bool:
    """Try the next starts. Keep in `restart.q` the solution that takes the least travel, if any."""
    n, q, least = arm.n, zero_vector(), math.inf
    restart.searches += 1
    for index in range(n + _STARTS):
        _put_start(q, arm, index + _STARTS * restart.searches * (index > n))
        if not _converges(q, arm, settings, target, math.inf):
            continue
        travel = 0.0
        for j in range(n):
            q[j] = nearest_turn(q[j], arm.q[j], arm.lower[j], arm.upper[j])
            travel += abs(q[j] - arm.q[j])
        # Checked again, since a whole turn does move a slide, or a link that is geared to a joint.
        if travel < least and iterate(q, arm, settings, target, 0.0) < _REACHED:
            least = travel
            put_scaled(restart.q, q, 1.0, n)
    return least < math.inf


@inline
def _is_stuck(restart: Record, lag: float, arm: Record, settings: Record) -> bool:
    """Whether the hand has long got next to no nearer, though its speed settings would let it."""
    allowed = _PATIENCE * min(settings.speed / arm.reach, settings.angular_speed)
    restart.waited += arm.dt
    if lag < restart.best - _PROGRESS * min(lag, allowed):
        restart.best, restart.waited = lag, 0.0
    return restart.waited > _PATIENCE and restart.obstructed != 0


@inline
def _is_needed(restart: Record, hand: Record, arm: Record, settings: Record) -> bool:
    moved, lag = target_motion(hand), math.sqrt(inner(hand.error, hand.error, 6))
    if moved > _DISTANT:
        restart.leeway, restart.best = _DISTANT, math.inf
        restart.leading, restart.searches, q = 0, 0, zero_vector()
        put_scaled(q, arm.q, 1.0, arm.n)
        return not _converges(q, arm, settings, hand.target, _STRIDE)
    arrived = inner(hand.lag, hand.lag, 6) < _REACHED**2
    restart.leeway = 0.0 if arrived else restart.leeway - moved
    wanted = restart.leeway > 0.0 and restart.searches < _SEARCHES
    return wanted and _is_stuck(restart, lag, arm, settings)


@kernel
def take_detour(restart: Record, hand: Record, arm: Record, settings: Record, way: Any) -> bool:
    """Begin or go on with a detour, by replacing the joints' `way`. Returns whether it did."""
    needed = _is_needed(restart, hand, arm, settings)
    if needed and _find_posture(restart, arm, settings, hand.target):
        restart.leading, restart.leeway, restart.allowed = DETOUR, 0.0, 0.0
    if restart.leading != DETOUR:
        return False
    miss = iterate(restart.q, arm, settings, hand.target, math.inf)  # the target may still move
    put_scaled(way, restart.q, 1.0, arm.n)
    add_scaled(way, arm.q, -1.0, arm.n)
    if miss > _DISTANT or inner(way, way, arm.n) < _REACHED**2:
        restart.leading = 0
    return True


@inline
def hand_travel(arm: Record, way: Any) -> tuple[float, float]:
    """How far the hand would go along `way`, in m and rad, if it kept its present rate."""
    twist = zero_twist()
    for r in range(6):
        twist[r] = inner(arm.jacobian[r], way, arm.n)
    return norm(vec(twist)), norm(vec(twist[3:]))
