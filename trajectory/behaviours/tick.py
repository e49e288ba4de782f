"""One tick of a unit's behaviours: follow the reference, gather the inputs, and merge them.

`m` is the unit's MERGE record, `p` its PARAMETERS, and `s` the state of one arm's solver.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.kinematics.solver.state import SELF_MOTION
from ulna.kinematics.spatial import (
    ZERO,
    Rot,
    Vec,
    add,
    compose,
    dot,
    exp,
    from_quaternion,
    norm,
    position_of,
    put,
    put_pose,
    quaternion,
    rotation_of,
    scale,
    sub,
    transpose,
    turn_between,
    vec,
    wrap,
)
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
from ulna.trajectory.behaviours.squeeze import regulate_squeeze
from ulna.trajectory.behaviours.state import LEVER, SWING, angular, put_twist
from ulna.trajectory.behaviours.teleoperation import jog_joints, reflect, teleoperate
from ulna.trajectory.behaviours.visual import track_target
from ulna.trajectory.behaviours.wrench import sum_wrenches

# How far the offset may run ahead of an arm that cannot follow: m, rad, and rad of arm angle
LEASH, TURN_LEASH, SWING_LEASH = 0.001, 0.004, 0.02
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
def _overrun(ahead: Vec, stride: Vec, leash: float) -> Vec:
    """The part of the last stride that took the command more than `leash` ahead of the arm."""
    size = norm(ahead)
    if size <= leash:
        return ZERO
    return scale(ahead, min(size - leash, max(dot(stride, ahead) / size, 0.0)) / size)


@kernel
def _gap(start: Any, end: Any) -> tuple[Vec, Vec]:
    turn = turn_between(rotation_of(start), rotation_of(end))
    return sub(position_of(end), position_of(start)), turn


@kernel
def follow(m: Record, s: Record, reached: Any, reference: Any, angle: float) -> None:
    """Take back what the arm could not do of the last tick, and go on from the new reference."""
    ahead, turned = _gap(reached, m.pose)
    shift = _overrun(ahead, vec(m.stride), LEASH)
    turn = _overrun(turned, angular(m.stride), TURN_LEASH)
    swung = (wrap(m.base_angle + m.swing - s.angle.value), 0.0, 0.0)
    swing = _overrun(swung, (m.stride[SWING], 0.0, 0.0), SWING_LEASH)[0]
    for i in range(3):
        m.velocity[i] -= shift[i] / m.dt
        m.velocity[i + 3] -= turn[i] / m.dt
        m.stride[i] -= shift[i]
        m.stride[i + 3] -= turn[i]
    m.stride[SWING] -= swing
    m.velocity[SWING] -= swing / m.dt
    m.swing -= swing
    away, turned = _gap(m.reference, reached)
    put_twist(m.strayed, away, turned)

    m.swings = m.hand_count == 1 and s.n > 6 and s.settings.scheme != SELF_MOTION
    if not m.swings:
        m.swing = m.velocity[SWING] = 0.0
    if not math.isnan(angle):
        m.base_angle = angle
    elif m.swing == 0.0:
        m.base_angle = s.angle.value
    m.reference_angle = angle
    put_pose(m.reference, rotation_of(reference), position_of(reference))
    if m.sprung:
        m.sprung, m.swing = 0, m.swings * wrap(s.angle.value - m.base_angle)
        put(m.shift, sub(position_of(m.pose), position_of(reference)))
        _set_turn(m, compose(rotation_of(m.pose), transpose(rotation_of(reference))))
    _displace(m, scale(shift, -1.0), scale(turn, -1.0))


@kernel
def gather(m: Record, p: Record) -> None:
    """Place the MOTION frame, and sum the inputs that concern the unit as a whole."""
    place_frame(m, p.impedance)
    sum_wrenches(m, p.impedance)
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
def gather_posture(m: Record, p: Record, s: Record, hand: int) -> None:
    """Add the inputs that come from the posture of one arm."""
    if p.joint_limits.on or p.obstacles.on or p.manipulability.on:
        find_self_motion(m, s)
    if p.joint_limits.on:
        avoid_joint_limits(m, p.joint_limits, s)
    if p.singularity.on:
        avoid_singularity(m, p.singularity, s, hand)
    if p.obstacles.on:
        avoid_obstacles(m, p.obstacles, s)
    if p.manipulability.on:
        seek_manipulability(m, p.manipulability, s)


@kernel
def weigh(m: Record, p: Record, sign: float) -> None:
    """Called with the old parameters and +1, then the new and -1, it hides the change."""
    add_terminal_velocity(m, p.impedance, sign)


@inline
def _judge_rest(m: Record, p: Record) -> None:
    speed = 0.0
    for i in range(7):
        m.drift[i] += (m.stride[i] / m.dt - m.drift[i]) * m.dt / (m.dt + _SMOOTHING)
        m.drift[i] *= abs(m.drift[i]) > 1e-15
        speed = max(speed, abs(m.drift[i]) * (1.0 if i < 3 else LEVER))
    m.calm = m.calm + m.dt if speed < (_AT_REST_IN_NOISE if p.force.on else _AT_REST) else 0.0


@kernel
def report(m: Record, p: Record, contact: Record) -> None:
    for i in range(6):
        contact.wrench[i], contact.reflect[i] = m.wrench[i], 0.0
    if p.teleoperation.on:
        reflect(m, p.teleoperation, p.force, contact.reflect)
    if m.hand_count > 1:
        regulate_squeeze(m, p.squeeze, False)


@kernel
def merge(m: Record, p: Record, s: Record, contact: Record, braking: bool) -> tuple[int, float]:
    """Move the command on. Returns the bound that has fired, or -1, and the arm angle."""
    _judge_rest(m, p)
    integrate(m, p.impedance, braking)
    _displace(m, vec(m.stride), angular(m.stride))
    m.swing += m.stride[SWING]
    if p.teleoperation.in_joints:
        jog_joints(m, p.teleoperation, s, braking)
    if not braking:
        if p.squeeze.on:
            regulate_squeeze(m, p.squeeze, True)
        if p.dither.on:
            advance_dither(m, p.dither)
        m.taring -= m.dt
    m.elapsed += m.dt
    report(m, p, contact)
    angle = m.base_angle + m.swing if m.swing else m.reference_angle
    return tripped(m, p.bounds, p.bound_count), angle
