"""The goals in play. When the settings change, old ones fade out and new ones fade in.

Goals that have a cost G(q) in place of rows are summed, and sampled on the self-motion manifold a
little way to each side along every null vector. That gives the slope and curvature for a Newton
step. A slope of zero also marks a maximum, and an inflection has no curvature, so the step always
goes downhill and is bounded.
"""

import math

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import ease
from ulna.common.records import aligned_record
from ulna.common.simd import add_scaled, inner, put_scaled
from ulna.common.sizes import MAX_JOINTS
from ulna.common.stack import zero_twist, zero_vector
from ulna.kinematics.arm_state import empty_frames
from ulna.kinematics.chain import forward
from ulna.kinematics.goals.base import GOAL
from ulna.kinematics.goals.problem import TO_GOALS
from ulna.kinematics.goals.table import goal_cost, goal_rows
from ulna.kinematics.solver.hand import hand_error, least_norm
from ulna.kinematics.solver.settings import MAX_GOALS

_SAMPLE = 0.005  # rad

_SLOT = aligned_record(
    ("source", "i8"),  # its place in the settings; -1 while it fades out
    ("share", "f8"),  # from 0 to 1 as it fades in
    ("goal", GOAL),
)
ACTIVE_GOALS = aligned_record(
    ("blend_left", "f8"),  # ticks until all of this matches the settings
    ("avoidance", "f8"),
    ("joint_weights", "f8", MAX_JOINTS),
    ("resting", "i8"),  # there are spare joints that no goal claims,
    ("rest", "f8", MAX_JOINTS),  # and they stay nearest to this posture
    ("count", "i8"),
    ("slots", _SLOT, 2 * MAX_GOALS),
)


@inline
def adopt_goals(goals: Record, settings: Record, arm: Record, at_once: bool) -> None:
    """Match `settings.goals` to the goals in play. One that stays keeps what it was holding."""
    slots = goals.slots
    for i in range(goals.count):
        slots[i].source = -1
    for g in range(settings.goal_count):
        for i in range(goals.count):
            if slots[i].source < 0 and slots[i].goal.key == settings.goals[g].key:
                slots[i].source = g
                break
    for g in range(settings.goal_count):
        faintest, found = -1, False
        for i in range(goals.count):
            found |= slots[i].source == g
            if slots[i].source < 0 and (faintest < 0 or slots[i].share < slots[faintest].share):
                faintest = i
        if found:
            continue
        if goals.count < 2 * MAX_GOALS:
            faintest = goals.count
            goals.count += 1
        slot = slots[faintest]
        slot.source, slot.share, slot.goal = g, 0.0, settings.goals[g]
    goals.blend_left = 1.0 if at_once else max(settings.blend / arm.dt, 1.0)
    if at_once:
        blend(goals, settings, arm.n)


@inline
def _slide(weight: float, wanted: float, fraction: float) -> float:
    """By equal ratios, since only the ratios of weights count. The offset lets one reach zero."""
    if fraction == 1.0 or weight == wanted:
        return wanted
    return max((weight + 1e-3) * ((wanted + 1e-3) / (weight + 1e-3)) ** fraction - 1e-3, 0.0)


@kernel
def blend(goals: Record, settings: Record, n: int) -> None:
    """One tick of the way to the settings."""
    fraction, kept = min(1.0 / goals.blend_left, 1.0), 0
    goals.blend_left = max(goals.blend_left - 1.0, 0.0)
    goals.avoidance += fraction * (settings.avoidance - goals.avoidance)
    for j in range(n):
        goals.joint_weights[j] *= (settings.joint_weights[j] / goals.joint_weights[j]) ** fraction
    for i in range(goals.count):
        slot = goals.slots[i]
        slot.share += fraction * ((slot.source >= 0) - slot.share)
        if slot.source >= 0:
            goal, wanted = slot.goal, settings.goals[slot.source]
            goal.weight = _slide(goal.weight, wanted.weight, fraction)
            for j in range(n):
                goal.gains[j] = _slide(goal.gains[j], wanted.gains[j], fraction)
        if slot.source >= 0 or fraction < 1.0:
            if kept < i:
                goals.slots[kept] = slot
            kept += 1
    goals.count = kept


@inline
def _strength(slot: Record) -> float:
    """A heavy goal's weight grows by equal ratios as it fades in, or it would take over at once."""
    weight = slot.goal.weight
    return weight**slot.share if slot.share < 1.0 < weight else weight


@kernel
def _cost(
    goals: Record, arm: Record, settings: Record, hand: Record, a: int, travel: float
) -> float:
    """The weighted sum of costs after `travel` along null vector a, with the hand put back."""
    n, q, frames, total = arm.n, zero_vector(), empty_frames(), 0.0
    put_scaled(q, arm.q, 1.0, n)
    add_scaled(q, arm.null[a], travel, n)
    forward(arm.chain, q, frames)
    if travel:
        error, back = zero_twist(), zero_vector()
        hand_error(arm, settings, frames.tip, arm.pose, error)
        least_norm(hand, error, back, n)
        add_scaled(q, back, min(1.0, _SAMPLE / (math.sqrt(inner(back, back, n)) + 1e-300)), n)
        forward(arm.chain, q, frames)
    for i in range(goals.count):
        slot = goals.slots[i]
        cost = goal_cost(slot.goal.kind, arm, slot.goal, q, frames)
        total += _strength(slot) * ease(slot.share) * cost
    return total


@kernel
def add_goals(problem: Record, goals: Record, arm: Record, settings: Record, hand: Record) -> None:
    for i in range(goals.count):
        goal, share, strength = goals.slots[i].goal, goals.slots[i].share, _strength(goals.slots[i])
        # Only ratios of weights count, so a goal needs something to fade in against.
        problem.regularisation += 0.2 * strength * share * (1.0 - share)
        goal_rows(goal.kind, problem, arm, goal, strength * ease(share))
    if not problem.objectives:
        return

    here = _cost(goals, arm, settings, hand, arm.spare - 1, 0.0)
    for a in range(arm.spare):
        ahead = _cost(goals, arm, settings, hand, a, _SAMPLE)
        behind = _cost(goals, arm, settings, hand, a, -_SAMPLE)
        slope = (ahead - behind) / (2.0 * _SAMPLE)
        curvature = (ahead + behind - 2.0 * here) / _SAMPLE**2
        if not math.isfinite(curvature):
            continue
        if curvature < -1e-4 * problem.objectives:  # slide off a maximum
            slope = math.copysign(max(abs(slope), -0.01 * curvature), slope)
        problem.stiffness[a, a] += abs(curvature) + 2.0 * abs(slope) + 1e-4 * problem.objectives
        problem.pull[TO_GOALS, a] -= slope
