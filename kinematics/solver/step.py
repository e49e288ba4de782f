"""One tick: bound the step, find the desired one, constrain it, take it, and measure the result.

`s` is the whole SOLVER record. Only this file takes it; each stage gets the parts that it needs.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import ease
from ulna.common.simd import inner, put_scaled
from ulna.common.spatial import clamp, cross, dot, norm, position_of, put_pose, rotation_of, sub
from ulna.common.stack import zero_vector
from ulna.kinematics.arm_angle import arm_angle
from ulna.kinematics.chain import forward, jacobian
from ulna.kinematics.goals.arm_angle import follow_angle, hold_angle, settle_angle
from ulna.kinematics.goals.problem import TO_HAND, add_joint, clear_goals
from ulna.kinematics.solver.active_goals import add_goals, adopt_goals, blend
from ulna.kinematics.solver.approach import approach_joints, approach_targets, decelerate
from ulna.kinematics.solver.collisions import add_collisions
from ulna.kinematics.solver.detour import hand_travel, take_detour
from ulna.kinematics.solver.extension import place_elbow_stop
from ulna.kinematics.solver.hand import add_hand_rows, hand_error, solve_hand, split_jacobian
from ulna.kinematics.solver.limits import BRAKING, at_limit, bound_step, usage
from ulna.kinematics.solver.null_space import solve_goals
from ulna.kinematics.solver.obstructed import OBSTRUCTED, descend
from ulna.kinematics.solver.qp import is_allowed, nearest_joint_step, nearest_task_step
from ulna.kinematics.solver.restart import note_singularity, search
from ulna.kinematics.solver.self_motion import UNANCHORED, hold_chart, steer_chart, update_chart
from ulna.kinematics.solver.settings import CONFIGURATION, RESOLVED_RATE, SELF_MOTION

# What a call of `step` does. The first four take the hand towards `targets.pose`.
CHECKED_POSE = 0  # as POSE, unless the pose or the arm angle is malformed
POSE = 1  # the spare joints serve the arm angle and the goals
POSE_AND_P = 2  # they go to the self-motion coordinates `targets.p`
POSE_AND_JOINTS = 3  # they get as near as they can to `targets.joints`
JOINTS = 4  # every joint goes to `targets.joints`
BRAKE = 5
# The others do not move the arm.
HOLD = 6  # put every target where the arm is
REFRESH = 7  # measure again, after a change to the arm or to `settings`
RESET = 8  # start again from `arm.q` and `arm.step`
BLEND_TO_SETTINGS, JUMP_TO_SETTINGS = 9, 10

_NEAR = 0.1  # s of goal time


@inline
def _is_pose(target: Record) -> bool:
    x, y, z = rotation_of(target)
    flaw = abs(dot(x, x) - 1.0) + abs(dot(y, y) - 1.0) + abs(dot(x, y)) + norm(sub(cross(x, y), z))
    flaw += abs(target[3, 0]) + abs(target[3, 1]) + abs(target[3, 2]) + abs(target[3, 3] - 1.0)
    return flaw < 4e-3 and norm(position_of(target)) < 1e13


@kernel
def _measure(s: Record, tracking: bool, keep_targets: bool) -> None:
    """Bring all that depends on q up to date. Targets that are not kept go to where the arm is."""
    arm, hand, status, tip = s.arm, s.hand, s.status, s.arm.frames.tip
    forward(arm.chain, arm.q, arm.frames)
    put_pose(arm.pose, rotation_of(tip), position_of(tip))
    if not keep_targets:
        put_pose(hand.target, rotation_of(tip), position_of(tip))
        s.angle.active, s.restart.leading, hand.still = 0, 0, 1
    errors = hand_error(arm, s.settings, tip, hand.target, hand.lag)
    status.position_error, status.orientation_error = errors
    close = tracking and inner(hand.lag, hand.lag, 6) < 1e-4
    for r in range(6):
        predicted = inner(hand.rows[r], arm.step, arm.n)
        hand.drift[r] = hand.error[r] - hand.lag[r] - predicted if close else 0.0

    before = arm.angle
    arm.angle, arm.bend, arm.lean = arm_angle(arm.chain, arm.frames, arm.angle_row)
    status.arm_angle_error = settle_angle(s.angle, arm, before, tracking)
    jacobian(arm.chain, arm.frames, arm.chain.links - 1, position_of(tip), arm.jacobian)
    split_jacobian(hand, arm, s.settings)
    update_chart(s.chart, status, arm, s.settings.scheme == SELF_MOTION)
    if not keep_targets:
        hold_chart(s.chart, status)


@kernel
def _begin(s: Record, keep_branch: bool, derated: bool, braking: float) -> None:
    if s.goals.blend_left:
        blend(s.goals, s.settings, s.arm.n)
    s.hand.hindered = 0
    place_elbow_stop(s.elbow, s.arm, keep_branch)
    bound_step(s.constraints, s.arm, s.elbow, derated, braking)


@kernel
def _take(s: Record, step: Any, tracking: bool) -> None:
    """Move by `step`, and note whether a limit or a collision constraint is in the way."""
    arm, hand, constraints = s.arm, s.hand, s.constraints
    blocked, rate = hand.hindered != 0, 1.0 / arm.dt
    for j in range(arm.n):
        x = clamp(
            step[j] if math.isfinite(step[j]) else 0.0, constraints.low[j], constraints.high[j]
        )
        q = arm.q[j] + x
        if s.last_mode == JOINTS and abs(q - s.last_joints[j]) < 1e-15:  # end exactly on the goal
            q = s.last_joints[j]
        arm.q[j] = clamp(q, min(arm.lower[j], arm.q[j]), max(arm.upper[j], arm.q[j]))
        arm.step[j], arm.qd[j] = x, x * rate
        blocked |= at_limit(constraints, j)
    for c in range(constraints.count):
        blocked |= constraints.active[c] != 0
        if constraints.active[c] and s.restart.leading:
            s.restart.leading, s.restart.given_up = 0, 1
    hand.blocked = clamp(hand.blocked + arm.dt * (20.0 if blocked else -2.0), 0.0, 1.0)
    s.status.usage = usage(arm, arm.step)
    for a in range(min(arm.spare, len(s.status.path_q))):
        s.status.path_q[a] += inner(arm.null[a], arm.step, arm.n)
    _measure(s, tracking, tracking)
    s.scene.age += arm.dt


@inline
def _add_collisions(s: Record, avoidance: float) -> None:
    s.constraints.count, s.constraints.keep_slack = 0, s.hand.blocked > 0.0
    s.problem.obstacle_weight = 0.0
    add_collisions(s.constraints, s.problem, s.arm, s.scene, avoidance)
    s.status.clearance, s.status.obstacle_weight = s.scene.clearance, s.problem.obstacle_weight


@kernel
def _begin_pose(s: Record, keep_branch: bool) -> None:
    """Solve for the hand, and leave the goals' problem ready for their rows."""
    arm, hand, target = s.arm, s.hand, s.targets.pose
    _begin(s, keep_branch and not s.restart.leading, True, BRAKING)
    put_pose(hand.target, rotation_of(target), position_of(target))
    errors = hand_error(arm, s.settings, arm.frames.tip, hand.target, hand.error)
    s.status.position_error, s.status.orientation_error = errors
    solve_hand(hand, s.problem.part, arm, s.settings, s.restart)
    clear_goals(s.problem, arm.spare)
    if not s.settings.hand_priority:
        add_hand_rows(s.problem, arm, s.settings, hand)


@kernel
def _finish_pose(s: Record, mode: int, resting: bool) -> None:
    """Solve for the goals, close in on the targets, and take the nearest step that is allowed."""
    arm, hand, settings, problem, restart = s.arm, s.hand, s.settings, s.problem, s.restart
    if resting and not s.goals.resting:
        put_scaled(s.goals.rest, arm.q, 1.0, arm.n)
    s.goals.resting = resting
    # Self-motion leaves the hand alone only to first order, so goals wait while it is obstructed.
    attention = 0.0 if restart.leading else 1.0 - ease(hand.damping / OBSTRUCTED)
    most = solve_goals(problem, arm, settings, s.goals, hand.sigma, attention) if arm.spare else 0.0
    asked = s.goals.count + problem.obstacle_weight + s.angle.active * s.angle.given > 0.0
    hand.self_motion_wanted = asked or settings.scheme == SELF_MOTION
    note_singularity(restart, hand)
    if hand.damping > 1e-7 and settings.hand_priority:
        descend(problem, hand, s.constraints, restart, arm, settings, s.elbow)
    way, may_detour = problem.part[TO_HAND], restart.may_detour and settings.hand_priority
    detour = may_detour != 0 and mode == POSE and take_detour(restart, hand, arm, settings, way)
    if detour or search(restart, hand, arm, settings, way):
        s.angle.active = s.goals.resting = 0  # what was held belongs to the posture that is left

    step, status = zero_vector(), s.status
    errors = status.position_error, status.orientation_error
    shift, turn = hand_travel(arm, way) if detour else errors
    ticks = max(shift / (settings.speed * arm.dt), turn / (settings.angular_speed * arm.dt))
    ticks = approach_targets(step, problem, arm, settings, hand, restart.leading != 0, ticks, most)
    status.goal_time = arm.dt * ticks
    status.far = status.goal_time > _NEAR and settings.scheme in (RESOLVED_RATE, SELF_MOTION)
    if not is_allowed(s.constraints, step, arm.n):
        bounds = s.constraints.low[:], s.constraints.high[:], 1.0
        nearest_task_step(step, s.constraints, bounds, arm, settings, hand, problem)
    s.last_mode = mode
    _take(s, step, True)


@inline
def _add_arm_angle(s: Record, wanted: float) -> None:
    arm, angle, weight, blend_left = s.arm, s.angle, s.settings.angle_weight, s.goals.blend_left
    wanted = s.settings.angle_value if math.isnan(wanted) else wanted
    if arm.n <= 6 or not arm.spare:
        angle.share = 0.0
    elif weight or not math.isnan(wanted):
        angle.share = 1.0
    else:
        angle.share *= blend_left / (blend_left + 1.0)
    if not angle.share:
        angle.active = angle.anchored = 0
    elif math.isnan(wanted):
        lag2 = inner(s.hand.lag, s.hand.lag, 6)
        hold_angle(angle, s.problem, arm, weight or 1.0, s.hand.blocked, lag2)
    else:
        follow_angle(angle, s.problem, arm, weight or 1.0, wanted, s.status.goal_time > 0.2)


@kernel
def _to_pose(s: Record, angle: float, with_p: bool) -> None:
    arm, scheme = s.arm, s.settings.scheme
    _begin_pose(s, True)
    _add_arm_angle(s, angle)
    if scheme == SELF_MOTION and math.isnan(angle):
        target = s.targets.p[:] if with_p else s.chart.target[:]
        steer_chart(s.chart, s.problem, arm, s.status, target)
    elif scheme == SELF_MOTION:
        hold_chart(s.chart, s.status)
    if s.goals.count and arm.spare:
        add_goals(s.problem, s.goals, arm, s.settings, s.hand)
    _add_collisions(s, s.goals.avoidance if arm.spare else 0.0)
    unclaimed = scheme == CONFIGURATION and not s.goals.count and arm.spare > (s.angle.share > 0.0)
    _finish_pose(s, POSE, unclaimed)


@kernel
def _to_pose_and_joints(s: Record) -> None:
    arm, joints = s.arm, s.targets.joints
    _begin_pose(s, False)
    for j in range(arm.n):
        before = s.last_joints[j] if s.last_mode == POSE_AND_JOINTS else arm.q[j]
        add_joint(s.problem, arm, j, 1.0, joints[j] - before, before - arm.q[j])
        s.last_joints[j] = joints[j]
    s.angle.active, s.angle.anchored, s.angle.share = 0, 0, 0.0
    hold_chart(s.chart, s.status)
    _add_collisions(s, 0.0)
    _finish_pose(s, POSE_AND_JOINTS, False)


@kernel
def _to_joints(s: Record) -> None:
    arm, step = s.arm, zero_vector()
    _begin(s, False, True, 1.0)
    _add_collisions(s, 0.0)
    if s.last_mode != JOINTS:
        put_scaled(s.last_joints, arm.q, 1.0, arm.n)
    approach_joints(step, s.last_joints, s.problem.pace[TO_HAND], arm, s.targets.joints)
    if not is_allowed(s.constraints, step, arm.n):
        nearest_joint_step(step, s.constraints, arm.n)
    s.goals.resting = s.restart.on_branch = s.angle.anchored = s.status.far = 0
    s.last_mode, s.status.goal_time = JOINTS, 0.0
    _take(s, step, False)


@kernel
def _brake(s: Record) -> None:
    """The last step's collision constraints are kept, as the account of what was in the way."""
    step = zero_vector()
    _begin(s, s.elbow.side != 0, False, 1.0)
    decelerate(step, s.arm)
    s.last_mode, s.status.goal_time, s.status.far = BRAKE, 0.0, 0
    _take(s, step, False)


@inline
def _hold(s: Record) -> None:
    s.last_mode = HOLD
    _measure(s, False, False)


@kernel
def _reset(s: Record) -> None:
    arm, status = s.arm, s.status
    for j in range(arm.n):
        arm.failed[j] = s.constraints.side[j] = 0
        s.problem.pace[0, j] = s.problem.pace[1, j] = s.problem.pace[2, j] = 0.0
        for a in range(arm.n):
            arm.null[a, j] = 0.0
    arm.failures = s.goals.resting = s.constraints.count = s.elbow.side = s.angle.anchored = 0
    s.restart.wanted = s.restart.on_branch = 0
    s.hand.blocked, s.elbow.room, s.chart.size = 0.0, math.inf, UNANCHORED
    status.clearance, status.goal_time, status.usage = math.inf, 0.0, usage(arm, arm.step)
    _hold(s)


@kernel
def _adopt_settings(s: Record, at_once: bool) -> None:
    settings, point, same_point = s.settings, s.arm.chain.link_T_tip, True
    for r in range(3):
        for c in range(4):
            same_point &= point[r, c] == settings.link_T_point[r, c]
            point[r, c] = settings.link_T_point[r, c]
    if settings.scheme == SELF_MOTION and s.status.scheme != SELF_MOTION:
        s.chart.size = UNANCHORED
    s.status.scheme = settings.scheme
    adopt_goals(s.goals, settings, s.arm, at_once)
    if same_point:
        _measure(s, False, True)
    else:
        _hold(s)


@kernel
def step(memory: Any, mode: int, angle: float) -> bool:
    """Do what `mode` says. `angle` is the arm angle, or nan. False: refused, and nothing done."""
    s = memory[0]
    if mode == CHECKED_POSE and (math.isinf(angle) or not _is_pose(s.targets.pose)):
        return False
    if mode in (CHECKED_POSE, POSE, POSE_AND_P):
        _to_pose(s, angle, mode == POSE_AND_P)
    elif mode == POSE_AND_JOINTS:
        _to_pose_and_joints(s)
    elif mode == JOINTS:
        _to_joints(s)
    elif mode == BRAKE:
        _brake(s)
    elif mode == HOLD:
        _hold(s)
    elif mode == REFRESH:
        _measure(s, False, True)
    elif mode == RESET:
        _reset(s)
    else:
        _adopt_settings(s, mode == JUMP_TO_SETTINGS)
    return True
