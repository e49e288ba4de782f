"""One tick: bound the step, wish for one, constrain it, take it, and look at where the arm is."""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import ease
from ulna.common.simd import inner, put_scaled
from ulna.common.spatial import clamp, cross, dot, norm, position_of, rotation_of, sub
from ulna.kinematics.arm_angle import arm_angle
from ulna.kinematics.chain import forward, jacobian
from ulna.kinematics.goals.arm_angle import settle_arm_angle, steer_arm_angle
from ulna.kinematics.goals.pursue import pursue_goals
from ulna.kinematics.solver.blend import blend
from ulna.kinematics.solver.chart import hold_chart, steer, update_chart
from ulna.kinematics.solver.clearance import move_capsules, survey
from ulna.kinematics.solver.detour import TROUBLE, find_a_way
from ulna.kinematics.solver.extension import place_elbow_stop
from ulna.kinematics.solver.hand import (
    CURVATURE,
    hand_error,
    solve_hand,
    split_jacobian,
)
from ulna.kinematics.solver.limits import BRAKING, approach, bound_step, usage
from ulna.kinematics.solver.qp import constrain, fill_metric
from ulna.kinematics.solver.scout import alert, search
from ulna.kinematics.solver.spare import add_joint, add_row, clear_goals, solve_goals
from ulna.kinematics.solver.state import (
    ADVANCE,
    BRAKE,
    CHECKED,
    CONFIGURATION,
    FOLLOW,
    KEEP_TARGETS,
    KEEP_UP,
    MAX_SPARE,
    REFRESH,
    RESOLVED_RATE,
    SELF_MOTION,
    TO_GOALS,
    TO_HAND,
    WITH_POSTURE,
    WITH_SELF_MOTION,
)

NEAR = 0.1  # s of goal time


@inline
def _is_pose(target: Record) -> bool:
    x, y, z = rotation_of(target)
    flaw = abs(dot(x, x) - 1.0) + abs(dot(y, y) - 1.0) + abs(dot(x, y)) + norm(sub(cross(x, y), z))
    flaw += abs(target[3, 0]) + abs(target[3, 1]) + abs(target[3, 2]) + abs(target[3, 3] - 1.0)
    return flaw < 4e-3 and norm(position_of(target)) < 1e13


@kernel
def _aim(s: Record, call: int, angle: float) -> bool:
    """Solve for the hand, and gather the goals' rows. Return whether the rest posture applies."""
    hand, status, scheme = s.hand, s.status, s.settings.scheme
    for r in range(3):
        for c in range(4):
            hand.target[r, c] = s.new_target[r, c]
    status.position_error, status.orientation_error = hand_error(
        s, s.frames.tip, hand.target, hand.error
    )
    solve_hand(s)
    clear_goals(s)
    if not s.settings.hand_priority:
        for r in range(6):
            motion = hand.error[r] - hand.lag[r] - hand.drift[r]
            weight = s.settings.hand_weights[r] * (s.reach**2 if r < 3 else 1.0)
            add_row(s, hand.rows[r], weight, motion, hand.lag[r], CURVATURE)
    if call & WITH_POSTURE:
        for j in range(s.n):
            before = s.posture[j] if s.last_call & WITH_POSTURE else s.q[j]
            add_joint(s, j, 1.0, s.new_posture[j] - before, before - s.q[j])
            s.posture[j] = s.new_posture[j]
        s.angle.held, s.angle.anchored, s.angle.share = 0, 0, 0.0
        hold_chart(s)
        return False
    steer_arm_angle(s, angle)
    if scheme == SELF_MOTION:
        if math.isnan(angle):
            steer(s, call & WITH_SELF_MOTION != 0)
        else:
            hold_chart(s)
    if s.slot_count and s.spare:
        pursue_goals(s)
    return scheme == CONFIGURATION and not s.slot_count and s.spare > (s.angle.share > 0.0)


@kernel
def _wish_for_task(s: Record, resting: bool) -> None:
    """Keep up with the targets, and close in on them at a pace that can be stopped in time."""
    n, hand, settings, scout = s.n, s.hand, s.settings, s.scout
    if resting and not s.resting:
        for j in range(n):
            s.rest[j] = s.q[j]
    s.resting = resting
    # Self-motion leaves the hand alone only to first order, so goals wait while it is in trouble.
    attention = 0.0 if scout.leading else 1.0 - ease(hand.damping / TROUBLE)
    goals_most = solve_goals(s, attention, resting) if s.spare else 0.0
    alert(s)
    if hand.damping > 1e-7 and settings.hand_priority:
        find_a_way(s)
    if scout.stalled or scout.leading:
        search(s)
    else:
        scout.count = 0

    put_scaled(s.wish, s.part[KEEP_UP], 1.0, n)
    ticks = max(
        s.status.position_error / (settings.speed * s.dt),
        s.status.orientation_error / (settings.angular_speed * s.dt),
    )
    most = min(max(1.0 / (1.0 + 1000.0 * hand.damping), 0.1), 1.0 / max(ticks, 1.0))
    horizon = max(4.0 * hand.sigma, 0.05)  # about the way to the nearest singularity
    approach(s, TO_HAND, 0.5 if scout.leading else horizon, 0.9 if scout.leading else 1.0, most)

    way, ahead = s.part[TO_GOALS], 1.0
    if s.spare == 1:  # the whole self-motion ends where the first joint meets its stop
        for j in range(n):
            room = max(s.upper[j] - s.q[j] if way[j] > 0.0 else s.q[j] - s.lower[j], 0.0)
            if room < ahead * abs(way[j]) and abs(s.null[0, j]) > 0.05:
                ahead = room / abs(way[j])
    undamped = 1.0 + s.goal_damping if settings.scheme == SELF_MOTION else 1.0
    for j in range(n):
        s.row[j] = s.part[TO_HAND, j] + undamped * way[j]
        way[j] *= ahead
    approach(s, TO_GOALS, horizon, settings.spare_speed, goals_most)

    s.status.goal_time = s.dt * max(ticks, usage(s, s.row) / s.velocity_fraction)
    s.status.far = s.status.goal_time > NEAR and settings.scheme in (RESOLVED_RATE, SELF_MOTION)


@kernel
def _wish_for_joints(s: Record, call: int) -> None:
    n = s.n
    if call == BRAKE:
        ticks = 1.0
        for j in range(n):
            ticks = max(ticks, abs(s.step[j]) / s.max_change[j])
        for j in range(n):
            s.wish[j] = s.step[j] * (1.0 - 1.0 / ticks)
        return
    for j in range(n):
        if s.failed[j]:
            s.new_posture[j] = s.posture[j] = s.q[j]
        elif s.last_call != FOLLOW:
            s.posture[j] = s.q[j]
        s.wish[j] = s.new_posture[j] - s.posture[j]
    jump = usage(s, s.wish) > 2.0
    for j in range(n):
        if jump:
            s.wish[j] = 0.0
        s.posture[j] = s.new_posture[j]
        s.part[TO_HAND, j] = s.posture[j] - s.q[j] - s.wish[j]
    approach(s, TO_HAND, math.inf, 1.0, 1.0)


@inline
def _allowed(s: Record) -> bool:
    allowed = True
    for j in range(s.n):
        s.side[j] = 0
        allowed &= s.low[j] <= s.wish[j] <= s.high[j]
    for w in range(s.wall_count):
        allowed &= inner(s.wall_rows[w], s.wish, s.n) >= s.wall_least[w]
    return allowed


@kernel
def _take(s: Record, mode: int) -> None:
    """Move by `wish`, and note whether a stop or a wall is in the way."""
    blocked, rate = s.hand.hindered != 0, 1.0 / s.dt
    for j in range(s.n):
        x = clamp(s.wish[j] if math.isfinite(s.wish[j]) else 0.0, s.low[j], s.high[j])
        q = (
            s.posture[j]
            if mode == FOLLOW and abs(s.q[j] + x - s.posture[j]) < 1e-15
            else s.q[j] + x
        )
        s.q[j] = clamp(q, min(s.lower[j], s.q[j]), max(s.upper[j], s.q[j]))
        s.step[j], s.qd[j] = x, x * rate
        blocked |= s.side[j] != 0 and s.stop[j] & (1 if s.side[j] < 0 else 2) != 0
    for w in range(s.wall_count):
        blocked |= s.pressed[w] != 0
        if s.pressed[w] and s.scout.leading:
            s.scout.leading, s.scout.given_up = 0, 1
    s.hand.blocked = clamp(s.hand.blocked + s.dt * (20.0 if blocked else -2.0), 0.0, 1.0)
    s.status.usage = usage(s, s.step)
    s.age += s.dt
    for a in range(min(s.spare, MAX_SPARE)):
        s.status.path_q[a] += inner(s.null[a], s.step, s.n)


@kernel
def _look(s: Record, mode: int, keep_targets: bool) -> None:
    """Bring everything that depends on q up to date. Targets not kept are put where the arm is."""
    hand, status, tip = s.hand, s.status, s.frames.tip
    forward(s.chain, s.q, s.frames)
    for r in range(3):
        for c in range(4):
            s.pose[r, c] = tip[r, c]
            if not keep_targets:
                hand.target[r, c] = tip[r, c]
    status.position_error, status.orientation_error = hand_error(s, tip, hand.target, hand.lag)
    close = mode == ADVANCE and inner(hand.lag, hand.lag, 6) < 1e-4
    for r in range(6):
        predicted = inner(hand.rows[r], s.step, s.n)
        hand.drift[r] = hand.error[r] - hand.lag[r] - predicted if close else 0.0

    before, change = s.angle.value, inner(s.angle.row, s.step, s.n)
    s.angle.value, s.angle.bend, s.angle.lean = arm_angle(s.chain, s.frames, s.angle.row)
    if not keep_targets:
        s.angle.held, s.scout.leading, hand.still = 0, 0, 1
    settle_arm_angle(s, before, change, mode == ADVANCE)
    jacobian(s.chain, s.frames, s.chain.links - 1, position_of(tip), s.jacobian)
    split_jacobian(s)
    update_chart(s)
    if not keep_targets:
        hold_chart(s)


@kernel
def step(memory: Any, call: int, angle: float) -> bool:
    """Do what `call` says. Return False, having done nothing, if it is CHECKED and is bad."""
    s, mode = memory[0], call & 3
    if call & CHECKED and (math.isinf(angle) or not _is_pose(s.new_target)):
        return False
    guarded = s.obstacle_count or s.neighbour_count or s.self_collision or s.floor > -math.inf
    if mode != REFRESH:
        if s.blend_left:
            blend(s)
        s.hand.hindered = 0
        by_pose = mode == ADVANCE and not call & WITH_POSTURE and not s.scout.leading
        place_elbow_stop(s, by_pose or (mode == BRAKE and s.elbow.side != 0))
        bound_step(s, mode != BRAKE, BRAKING if mode == ADVANCE else 1.0)
        resting = mode == ADVANCE and _aim(s, call, angle)
        if mode != BRAKE:  # which keeps the account of what was in the way
            s.wall_count, s.status.clearance, s.status.obstacle_weight = 0, math.inf, 0.0
            if guarded:
                survey(s, mode == ADVANCE and s.spare > 0 and not call & WITH_POSTURE)
        if mode == ADVANCE:
            _wish_for_task(s, resting)
        else:
            s.resting = s.resting and mode == BRAKE
            s.scout.on_branch &= mode == BRAKE
            s.angle.anchored &= mode == BRAKE
            s.status.goal_time, s.status.far = 0.0, 0
            _wish_for_joints(s, mode)
        if mode != BRAKE and not _allowed(s):
            fill_metric(s, mode == ADVANCE)
            constrain(s, s.wish[:], s.low[:], s.high[:], 1.0)
        _take(s, mode)
    if not call & KEEP_TARGETS:
        s.last_call = call & ~CHECKED
    _look(s, mode, mode == ADVANCE or call & KEEP_TARGETS != 0)
    if mode != REFRESH and (guarded or s.watched):
        move_capsules(s)
    return True
