"""Turns the goals in play into rows of the common solve.

Objectives G(q) are summed, and sampled on the self-motion manifold a little way to each side along
every null vector. That gives the slope and curvature for a Newton step. A slope of zero also marks
a maximum, and an inflection has no curvature, so the step always goes downhill and is bounded.
"""

import math

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import ease
from ulna.common.simd import add_scaled, inner
from ulna.kinematics.chain import forward
from ulna.kinematics.goals.function import function_value, meet_function
from ulna.kinematics.goals.gravity import gravity_cost
from ulna.kinematics.goals.joint_limits import shun_limits
from ulna.kinematics.goals.joint_velocity import match_rates
from ulna.kinematics.goals.joints import pull_joints
from ulna.kinematics.goals.manipulability import manipulability_cost
from ulna.kinematics.goals.point import place_point
from ulna.kinematics.solver.hand import hand_error, least_norm
from ulna.kinematics.solver.state import (
    FUNCTION,
    GRAVITY,
    JOINTS,
    LIMITS,
    MANIPULABILITY,
    OBJECTIVE,
    POINT,
    RATES,
    TO_GOALS,
)

_SAMPLE = 0.005  # rad


@inline
def _strength(slot: Record) -> float:
    """A heavy goal's weight grows by equal ratios as it fades in, or it would take over at once."""
    weight = slot.goal.weight
    return weight**slot.share if slot.share < 1.0 < weight else weight


@kernel
def _cost(s: Record, a: int, travel: float) -> float:
    """The objectives' weighted sum after `travel` along null vector a, with the hand put back."""
    for j in range(s.n):
        s.probe_q[j] = s.q[j] + travel * s.null[a, j]
    forward(s.chain, s.probe_q, s.probe)
    if travel:
        hand_error(s, s.probe.tip, s.pose, s.six[0])
        least_norm(s, s.six[0], s.row)
        length = math.sqrt(inner(s.row, s.row, s.n))
        add_scaled(s.probe_q, s.row, min(1.0, _SAMPLE / (length + 1e-300)), s.n)
        forward(s.chain, s.probe_q, s.probe)
    total = 0.0
    for i in range(s.slot_count):
        goal, cost = s.slots[i].goal, 0.0
        if goal.kind == GRAVITY:
            cost = gravity_cost(s, goal)
        elif goal.kind == MANIPULABILITY:
            cost = manipulability_cost(s)
        elif goal.kind == OBJECTIVE:
            cost = goal.value * function_value(s, goal)
        total += _strength(s.slots[i]) * ease(s.slots[i].share) * cost
    return total


@kernel
def pursue_goals(s: Record) -> None:
    objectives = 0.0
    for i in range(s.slot_count):
        goal, share, strength = s.slots[i].goal, s.slots[i].share, _strength(s.slots[i])
        weight = strength * ease(share)
        # Only ratios of weights count, so a goal needs something to fade in against.
        s.reluctance += 0.2 * strength * share * (1.0 - share)
        if goal.kind == JOINTS:
            pull_joints(s, goal, weight)
        elif goal.kind == POINT:
            place_point(s, goal, weight)
        elif goal.kind == RATES:
            match_rates(s, goal, weight)
        elif goal.kind == LIMITS:
            shun_limits(s, goal, weight)
        elif goal.kind == FUNCTION:
            meet_function(s, goal, weight)
        else:
            objectives += weight
    if not objectives:
        return

    here = _cost(s, s.spare - 1, 0.0)
    s.gentle = 1
    for a in range(s.spare):
        ahead, behind = _cost(s, a, _SAMPLE), _cost(s, a, -_SAMPLE)
        slope = (ahead - behind) / (2.0 * _SAMPLE)
        curvature = (ahead + behind - 2.0 * here) / _SAMPLE**2
        if not math.isfinite(curvature):
            continue
        if curvature < -1e-4 * objectives:  # slide off a maximum
            slope = math.copysign(max(abs(slope), -0.01 * curvature), slope)
        s.stiffness[a, a] += abs(curvature) + 2.0 * abs(slope) + 1e-4 * objectives
        s.pull[TO_GOALS, a] -= slope
