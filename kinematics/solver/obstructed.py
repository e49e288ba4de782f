"""What the hand does when it cannot go straight: it goes round what blocks it, or comes to rest.

Plain descent would roll the whole arm over to get a few millimetres nearer. So at full stretch or
against an obstacle there is friction: a radian of joint motion must gain a least distance.

In a singular posture the error's gradient can vanish although the target is in reach: a straight
arm, asked to shorten, sits on a saddle. The error's full Hessian then has negative curvature,

    H_ab = (J'WJ)_ab - f . (w_a x v_b) - m . (w_a x w_b) / 2,    a <= b,

where (v, w) is a joint's column of the Jacobian and (f, m) the weighted error. A Cholesky
factorisation finds that direction where it breaks down. At a true nearest pose there is none.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import cholesky
from ulna.common.simd import add_scaled, inner, put_scaled
from ulna.common.spatial import add, clamp, cross, dot, norm, rotate, scale, sub, vec
from ulna.common.stack import empty_matrix, zero_twist, zero_vector
from ulna.kinematics.arm_angle import landmark
from ulna.kinematics.arm_state import empty_frames
from ulna.kinematics.chain import SHOULDER, WRIST, forward
from ulna.kinematics.goals.problem import TO_HAND
from ulna.kinematics.solver.extension import NEARLY_STRAIGHT, room_to_stops
from ulna.kinematics.solver.hand import SINGULAR, hand_error, relative_weight, task_axes
from ulna.kinematics.solver.qp import nearest_task_step

OBSTRUCTED = 2e-3  # damping of the hand at which the goals have been put aside
_SADDLE = 0.01  # the singular value below which negative curvature is looked for
_WORTHWHILE = 1e-6  # per reach: an arm that can get no more than this nearer stays still
_FRICTION = 0.02  # per reach and rad, at most
_LEAST_FRICTION = 0.005  # while a path presses the arm against something, or it would creep
_AT_LIMIT = 0.03  # rad


@inline
def _cost(settings: Record, error: Any) -> float:
    cost = 0.0
    for r in range(6):
        cost += relative_weight(settings, r) * error[r] ** 2
    return cost


@inline
def _find_negative_curvature(
    direction: Any, arm: Record, settings: Record, hand: Record, least: float
) -> bool:
    """Whether the error curves down by more than `least` along some `direction`, written here."""
    n, jacobian, weights, hessian = arm.n, arm.jacobian, zero_twist(), empty_matrix()
    for r in range(6):
        weights[r] = relative_weight(settings, r)
    e, w, axes = hand.error, weights, task_axes(settings, arm.pose)
    force = rotate(axes, scale((w[0] * e[0], w[1] * e[1], w[2] * e[2]), 1.0 / arm.reach))
    moment = rotate(axes, (w[3] * e[3], w[4] * e[4], w[5] * e[5]))
    for b in range(n):
        linear = (jacobian[0, b], jacobian[1, b], jacobian[2, b])
        angular = (jacobian[3, b], jacobian[4, b], jacobian[5, b])
        lever = add(cross(linear, force), scale(cross(angular, moment), 0.5))
        for a in range(b + 1):
            value = -dot((jacobian[3, a], jacobian[4, a], jacobian[5, a]), lever)
            for r in range(6):
                value += weights[r] * hand.rows[r, a] * hand.rows[r, b]
            hessian[b, a] = 0.0 if arm.failed[a] or arm.failed[b] else value
        hessian[b, b] += least + 1e-12
    last = cholesky(hessian, n)
    for j in range(last if last < n else -1, -1, -1):
        direction[j] = 1.0 if j == last else 0.0
        for k in range(j + 1, last + 1):
            direction[j] -= hessian[k, j] * direction[k] * hessian[j, j]
    return last < n


@kernel
def _leave_saddle(
    way: Any, arm: Record, settings: Record, hand: Record, elbow: Record, least: float
) -> None:
    """Add a bend to `way`, to whichever side lowers the error more."""
    n, cost, direction = arm.n, _cost(settings, hand.error), zero_vector()
    size, ahead, longest = math.sqrt(cost), 0.0, 1.0
    stride = min(0.1, math.sqrt(size))
    for j in range(n):
        ahead = max(ahead, abs(way[j]))
    if size < 1e-6 or ahead > stride:
        return
    if not _find_negative_curvature(direction, arm, settings, hand, least):
        return
    for j in range(n):
        longest = max(longest, abs(direction[j]))

    best, chosen = cost - 1e-3 * min(size, cost) * stride**2, 0.0
    q, frames, error = zero_vector(), empty_frames(), zero_twist()
    for side in range(2):
        travel = (2 * side - 1) * stride / longest
        for j in range(n):
            below, above = room_to_stops(arm, elbow, j)
            q[j] = arm.q[j] + clamp(travel * direction[j], -below, above)
        forward(arm.chain, q, frames)
        hand_error(arm, settings, frames.tip, hand.target, error)
        if _cost(settings, error) < best:
            best, chosen = _cost(settings, error), travel
    add_scaled(way, direction, chosen, n)


@inline
def _outwards(arm: Record, settings: Record, hand: Record) -> float:
    """The cosine between the hand's error and the line from shoulder to wrist."""
    line = sub(landmark(arm.chain, arm.frames, WRIST), landmark(arm.chain, arm.frames, SHOULDER))
    shift = rotate(task_axes(settings, arm.pose), vec(hand.error))
    return dot(shift, line) / (norm(line) * math.sqrt(inner(hand.error, hand.error, 6)) + 1e-300)


@kernel
def descend(
    problem: Record,
    hand: Record,
    constraints: Record,
    restart: Record,
    arm: Record,
    settings: Record,
    elbow: Record,
) -> None:
    """Bend the hand's way round what blocks it, and end it where too little is to be gained."""
    n, way, low, high = arm.n, problem.part[TO_HAND], zero_vector(), zero_vector()
    colliding = near_limit = False
    for j in range(n):
        constraints.side[j] = 0
        if not arm.failed[j]:
            low[j], high[j] = min(arm.lower[j] - arm.q[j], 0.0), max(arm.upper[j] - arm.q[j], 0.0)
            near_limit |= min(-low[j], high[j]) < _AT_LIMIT
    if hand.blocked:
        bounds = low, high, constraints.stopping_ticks
        nearest_task_step(way, constraints, bounds, arm, settings, hand, problem)
        for c in range(constraints.count):
            colliding |= constraints.active[c] != 0
        hand.hindered = colliding
        for j in range(n):
            hand.hindered |= constraints.side[j] != 0 and not arm.failed[j]
    if restart.leading:
        return

    gain, cost = 0.0, _cost(settings, hand.error)
    for r in range(6):
        gain += relative_weight(settings, r) * hand.error[r] * inner(hand.rows[r], way, n)
    size, singular = math.sqrt(cost), hand.sigma < SINGULAR or elbow.room < NEARLY_STRAIGHT
    # A goal that was given in one jump may be in reach of another posture, so it does not count
    # as full stretch. A moving target does, or it could draw the arm over into that posture.
    outwards, idle = _outwards(arm, settings, hand), False
    stretched = singular and not near_limit and not hand.jumped and outwards > 0.7
    pressing = hand.hindered and not (hand.jumped or hand.self_motion_wanted)
    if gain >= 0.0 and (stretched or pressing or hand.damping > OBSTRUCTED):
        # It fades with the error, faster than the slope of a target that is only just in reach.
        friction = min(_FRICTION, 0.3 * math.sqrt(size) if stretched else 0.2 * size)
        # The way round a joint limit, or back from full stretch, may well be a long one.
        if not colliding and (near_limit or not singular or outwards < 0.0):
            friction *= 0.1
        friction = max(friction, _LEAST_FRICTION if pressing else 0.0)
        price = friction * size * math.sqrt(inner(way, way, n))
        idle = gain - price <= (_WORTHWHILE * size if hand.still else 0.0)
        put_scaled(way, way, 0.0 if idle else 1.0 - price / gain, n)
    if colliding:
        return
    if hand.sigma < _SADDLE or (singular and idle):
        least = min(0.03 * size, 1.0 if stretched else 0.1 * cost)
        _leave_saddle(way, arm, settings, hand, elbow, least)
    restart.obstructed = 1
    restart.stalled = restart.wanted and not restart.given_up and near_limit and gain < 0.02 * cost
