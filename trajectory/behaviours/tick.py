"""One tick of a unit's behaviours: follow the reference, gather the inputs, and merge them.

`m` is the unit's MERGE record, `p` its PARAMETERS, and `solvers` one arm's solver. Python
passes each as a one-element array, which Numba unpacks many times faster.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.simd import inner
from ulna.common.spatial import (
    Rot,
    Vec,
    add,
    compose,
    cross,
    dot,
    exp,
    from_quaternion,
    pose_gap,
    position_of,
    put,
    put_pose,
    quaternion,
    rotation_of,
    scale,
    sub,
    transpose,
    vec,
    wrap,
)
from ulna.kinematics.solver.interface import arm_of, scene_of, takes_arm_angle
from ulna.trajectory.behaviours.bounds import tripped
from ulna.trajectory.behaviours.dither import advance_dither, dither
from ulna.trajectory.behaviours.force import track_force
from ulna.trajectory.behaviours.impedance import add_terminal_velocity, integrate, place_frame
from ulna.trajectory.behaviours.joint_limits import avoid_joint_limits
from ulna.trajectory.behaviours.manipulability import seek_manipulability
from ulna.trajectory.behaviours.obstacles import avoid_obstacles
from ulna.trajectory.behaviours.proximity import keep_distance
from ulna.trajectory.behaviours.self_motion import find_self_motion
from ulna.trajectory.behaviours.singularity import avoid_singularity
from ulna.trajectory.behaviours.squeeze import add_squeeze_rates, measure_squeeze, regulate_squeeze
from ulna.trajectory.behaviours.state import JOGGED, LEVER, SWING, angular, clip, put_twist
from ulna.trajectory.behaviours.teleoperation import follow_stick, jog_joints, reflect, teleoperate
from ulna.trajectory.behaviours.visual import track_target
from ulna.trajectory.behaviours.wrench import sum_wrenches
from ulna.trajectory.windup import MAX_SWING_LEAD, overrun, safe_share

_SMOOTHING = 0.2  # s, which takes a force sensor's noise out of the judgement of rest
_AT_REST, _AT_REST_IN_NOISE = 1e-5, 1e-4  # m/s


@inline
def _set_turn(m: Record, turn: Rot) -> None:
    x, y, z, w = quaternion(turn)  # so that rounding never builds up
    turn = from_quaternion(x, y, z, w)
    for row in range(3):
        put(m.turn[row], (turn[0][row], turn[1][row], turn[2][row]))


@kernel
def _displace(m: Record, shift: Vec, turn: Vec) -> None:
    """Add to the offset, and put the command at the reference moved by it."""
    put(m.shift, add(vec(m.shift), shift))
    if dot(turn, turn) > 0.0:
        _set_turn(m, compose(exp(turn), rotation_of(m.turn)))
    axes = compose(rotation_of(m.turn), rotation_of(m.reference))
    put_pose(m.pose, axes, add(position_of(m.reference), vec(m.shift)))


@inline
def _take_back(m: Record, solvers: Any, reached: Any) -> tuple[Vec, Vec, float]:
    """The change of offset that undoes what the arm could not do of the last tick."""
    share = overrun(solvers, reached, m.pose, vec(m.stride), angular(m.stride))
    shift, turn = scale(vec(m.stride), share), scale(angular(m.stride), share)
    ahead = wrap(m.base_angle + m.swing - arm_of(solvers).angle)
    beyond = ahead - clip(ahead, MAX_SWING_LEAD)
    swing = clip(beyond, abs(m.stride[SWING])) if beyond * m.stride[SWING] > 0.0 else 0.0
    excess = (*shift, *turn, swing)
    for i in range(7):
        m.velocity[i] -= excess[i] / m.dt
        m.stride[i] -= excess[i]
    return scale(shift, -1.0), scale(turn, -1.0), -swing


@inline
def _go_along(m: Record, arm: Record, reached: Any) -> tuple[Vec, Vec, float]:
    """The change of offset that puts the unit's own motion in the place of the last stride."""
    shift, turn = pose_gap(m.reached, reached)
    shift, turn = sub(shift, vec(m.stride)), sub(turn, angular(m.stride))
    steered = m.swing != 0.0 or m.coasting == JOGGED  # or else the elbow is the solver's
    swing = wrap(arm.angle - m.reached_angle) - m.stride[SWING] if steered else 0.0
    for i in range(6):
        m.velocity[i], m.stride[i] = inner(arm.jacobian[i], arm.qd, arm.n), 0.0
    lever = sub(position_of(reached), position_of(arm.pose))
    put(m.velocity, add(vec(m.velocity), cross(angular(m.velocity), lever)))
    m.velocity[SWING], m.stride[SWING] = steered * inner(arm.angle_row, arm.qd, arm.n), 0.0
    return shift, turn, swing


@kernel
def follow(ms: Any, solvers: Any, reached: Any, reference: Any, angle: float) -> None:
    """Reconcile the offset with what the unit did, and go on from the new reference."""
    m, arm = ms[0], arm_of(solvers)
    if m.coasting and not m.sprung:
        shift, turn, swing = _go_along(m, arm, reached)
    else:
        shift, turn, swing = _take_back(m, solvers, reached)
    m.coasting, m.swing, m.reached_angle = 0, m.swing + swing, arm.angle
    put_pose(m.reached, rotation_of(reached), position_of(reached))
    away, turned = pose_gap(m.reference, reached)
    put_twist(m.strayed, away, turned)

    m.swings = m.hand_count == 1 and takes_arm_angle(solvers)
    if not m.swings:
        m.swing = m.velocity[SWING] = 0.0
    if not math.isnan(angle):
        m.base_angle = angle
    elif m.swing == 0.0:
        m.base_angle = arm.angle
    m.reference_angle = angle
    advance = sub(position_of(reference), position_of(m.reference))
    put(m.reference_velocity, scale(advance, 1.0 / m.dt))
    put_pose(m.reference, rotation_of(reference), position_of(reference))
    if m.sprung:
        m.sprung, m.swing = 0, m.swings * wrap(arm.angle - m.base_angle)
        put(m.shift, sub(position_of(m.pose), position_of(reference)))
        _set_turn(m, compose(rotation_of(m.pose), transpose(rotation_of(reference))))
    _displace(m, shift, turn)


@kernel
def _sense(m: Record, p: Record) -> None:
    place_frame(m, p.impedance)
    sum_wrenches(m, p.impedance)
    if m.hand_count > 1:
        measure_squeeze(m)


@kernel
def gather(ms: Any, ps: Any) -> None:
    """Place the MOTION frame, and sum the inputs that concern the unit as a whole."""
    m, p = ms[0], ps[0]
    _sense(m, p)
    m.drag = 0.0
    for i in range(7):
        m.pace[i] = m.push[i] = 0.0
    if p.force.on and m.taring <= 0.0:
        track_force(m, p.force)
    if p.teleoperation.on and not p.teleoperation.in_joints:
        teleoperate(m, p.teleoperation)
    if p.dither.on:
        dither(m, p.dither)
    if p.proximity.on:
        keep_distance(m, p.proximity)
    if p.visual.on:
        track_target(m, p.visual)


@kernel
def gather_posture(ms: Any, ps: Any, solvers: Any, hand: int) -> None:
    """Add the inputs that come from the posture of one arm."""
    m, p, arm = ms[0], ps[0], arm_of(solvers)
    if p.singularity.on:  # first, since it opposes the inputs so far
        avoid_singularity(m, p.singularity, arm, hand)
    if p.joint_limits.on or p.obstacles.on or p.manipulability.on:
        find_self_motion(m, arm)
    if p.joint_limits.on:
        avoid_joint_limits(m, p.joint_limits, arm)
    if p.obstacles.on:
        avoid_obstacles(m, p.obstacles, arm, scene_of(solvers))
    if p.manipulability.on:
        seek_manipulability(m, p.manipulability, arm)


@kernel
def weigh(ms: Any, ps: Any, sign: float) -> None:
    """Called with the old parameters and +1, then the new and -1, it hides the change."""
    m, p = ms[0], ps[0]
    add_terminal_velocity(m, p.impedance, sign)
    add_squeeze_rates(m, p.squeeze, sign)
    for i in range(7 * p.teleoperation.in_joints):
        m.carry[i] += sign * m.velocity[i]


@inline
def _judge_rest(m: Record, p: Record) -> None:
    speed = 0.0
    for i in range(7):
        m.drift[i] += (m.stride[i] / m.dt - m.drift[i]) * m.dt / (m.dt + _SMOOTHING)
        m.drift[i] *= abs(m.drift[i]) > 1e-15
        speed = max(speed, abs(m.drift[i]) * (1.0 if i < 3 else LEVER))
    m.calm = m.calm + m.dt if speed < (_AT_REST_IN_NOISE if p.force.on else _AT_REST) else 0.0


@kernel
def _report(m: Record, p: Record, contact: Record) -> int:
    for i in range(6):
        contact.wrench[i], contact.reflect[i] = m.wrench[i], 0.0
    if p.teleoperation.on:
        reflect(m, p.teleoperation, p.force, contact.reflect)
    return tripped(m, p.bounds, p.bound_count)


@kernel
def merge(ms: Any, ps: Any, solvers: Any, contacts: Any, braking: bool) -> tuple[int, float]:
    """Move the command on. Returns the bound that has fired, or -1, and the arm angle."""
    m, p = ms[0], ps[0]
    _judge_rest(m, p)
    integrate(m, p.impedance, braking)
    if m.hand_count == 1:
        share = safe_share(solvers, vec(m.stride), angular(m.stride))
        for i in range(6):
            m.stride[i] *= share
    _displace(m, vec(m.stride), angular(m.stride))
    m.swing += m.stride[SWING]
    steered = abs(m.stride[SWING]) > _AT_REST * m.dt or p.impedance.stiffness[SWING] > 0.0
    if not steered and math.isnan(m.reference_angle):
        m.base_angle, m.swing = m.base_angle + m.swing, 0.0  # the solver holds it, and may yield
    follow_stick(m, p.teleoperation, braking)
    if p.teleoperation.in_joints:
        jog_joints(m, p.teleoperation, arm_of(solvers))
    if m.hand_count > 1:
        regulate_squeeze(m, p.squeeze, p.impedance, braking)
    if not braking:
        if p.dither.on:
            advance_dither(m, p.dither)
        m.taring -= m.dt
    m.elapsed += m.dt
    return _report(m, p, contacts[0]), m.base_angle + m.swing if m.swing else m.reference_angle


@kernel
def watch(ms: Any, ps: Any, reached: Any, contacts: Any) -> int:
    """In place of all the above, for a unit that they do not move. Returns the same bound."""
    m, p = ms[0], ps[0]
    put_pose(m.pose, rotation_of(reached), position_of(reached))
    away, turned = pose_gap(m.reference, reached)
    put_twist(m.strayed, away, turned)
    _sense(m, p)
    return _report(m, p, contacts[0])
