"""One tick of a unit's behaviours: follow the reference, gather the inputs, and merge them.

`m` is the unit's MERGE record, `p` its PARAMETERS, and `solvers` one arm's solver. Python
passes each as a one-element array, which Numba unpacks many times faster.
"""

import math
from collections.abc import Sequence
from typing import Any

from ulna.common import spatial
from ulna.common.jit import Record, inline, kernel
from ulna.common.simd import inner
from ulna.common.spatial import (
    Vec,
    add,
    compose,
    norm,
    position_of,
    put,
    rotation_of,
    scale,
    sub,
    vec,
)
from ulna.kinematics.solver.interface import arm_of, scene_of, takes_arm_angle
from ulna.trajectory.behaviours.base import Definition
from ulna.trajectory.behaviours.bounds import tripped
from ulna.trajectory.behaviours.dither import advance_dither
from ulna.trajectory.behaviours.force import exerted
from ulna.trajectory.behaviours.impedance import add_terminal_velocity, integrate, place_frame
from ulna.trajectory.behaviours.self_motion import find_self_motion
from ulna.trajectory.behaviours.spiral import next_angle
from ulna.trajectory.behaviours.squeeze import add_squeeze_rates, measure_squeeze, regulate_squeeze
from ulna.trajectory.behaviours.state import JOGGED, SWING, angular, clip, put_twist
from ulna.trajectory.behaviours.table import TABLE
from ulna.trajectory.behaviours.teleoperation import follow_stick, jog_joints, reflect
from ulna.trajectory.behaviours.wrench import start_tare, sum_wrenches
from ulna.trajectory.records import LEVER, copy_pose
from ulna.trajectory.windup import MAX_SWING_LEAD, overrun, safe_share, stopping_ticks

_SMOOTHING = 0.2  # s: filters a force sensor's noise out of the velocity that decides rest
_AT_REST, _AT_REST_IN_NOISE = 1e-5, 1e-4  # m/s


def _inputs_of(behaviours: Sequence[Definition]) -> Any:
    """One function that calls `add_input` of each that is on. Numba cannot loop over functions."""
    if not behaviours:
        return inline(lambda m, p, arm: None)
    add_earlier = _inputs_of(behaviours[:-1])
    tag, add_input = behaviours[-1].tag, behaviours[-1].add_input or inline(lambda m, p: None)

    def add_inputs(m: Record, p: Record, arm: Any) -> None:
        add_earlier(m, p, arm)
        if p[tag].on:
            add_input(m, p[tag], *arm)

    return inline(add_inputs)


_add_unit_inputs = _inputs_of([each for each in TABLE.values() if not each.per_arm])
_add_arm_inputs = _inputs_of([each for each in TABLE.values() if each.per_arm])


@inline
def _set_turn(m: Record, turn: spatial.Rot) -> None:
    turn = spatial.from_quaternion(*spatial.quaternion(turn))  # so that rounding never builds up
    for row in range(3):
        put(m.turn[row], (turn[0][row], turn[1][row], turn[2][row]))


@kernel
def _displace(m: Record, shift: Vec, turn: Vec) -> None:
    """Add to the offset, and put the command at the reference moved by it."""
    put(m.shift, add(vec(m.shift), shift))
    if spatial.dot(turn, turn) > 0.0:
        _set_turn(m, compose(spatial.exp(turn), rotation_of(m.turn)))
    axes = compose(rotation_of(m.turn), rotation_of(m.reference))
    spatial.put_pose(m.pose, axes, add(position_of(m.reference), vec(m.shift)))


@kernel
def restart(ms: Any, ps: Any, reached: Any, qd: Any, spring: bool, was_moving: bool) -> None:
    """Begin a step from the pose that was reached: offsets become zero, velocities go on."""
    m, p = ms[0], ps[0]
    copy_pose(m.pose, reached)
    copy_pose(m.reference, reached)
    copy_pose(m.reached, reached)
    _set_turn(m, spatial.IDENTITY)
    put(m.shift, spatial.ZERO)
    m.swing = m.elapsed = m.rest_time = m.taring = m.extra_speed[0] = m.extra_speed[1] = 0.0
    m.spiral_angle = 0.0
    m.coasting, m.has_target, m.spring_starts = 0, 0, spring and p.spring
    for i in range(m.hand_count):
        for k in range(6):
            m.hands[i].offset[k] = m.hands[i].transient[k] = m.grip_offset[i, k] = 0.0
    stops = not (was_moving and p.moves and qd.any())
    for i in range(7):
        m.stride[i] = m.transient[i] = m.phase[i] = 0.0
        if stops:
            m.velocity[i] = m.mean_velocity[i] = m.deflection[i] = 0.0
    if p.impedance.tare:
        start_tare(ms)


@inline
def _jogging(m: Record) -> bool:
    """Whether the stick moves a single hand, with no move under it."""
    deflected = (
        norm(vec(m.deflection)) + norm(angular(m.deflection)) + abs(m.deflection[SWING]) > 0.0
    )
    return deflected and m.hand_count == 1 and norm(vec(m.reference_velocity)) == 0.0


@inline
def _anti_windup(m: Record, solvers: Any, reached: Any) -> tuple[Vec, Vec, float]:
    """The change of offset that undoes what the arm could not do of the last tick."""
    share = overrun(solvers, reached, m.pose, vec(m.stride), angular(m.stride), _jogging(m))
    shift, turn = scale(vec(m.stride), share), scale(angular(m.stride), share)
    ahead = spatial.wrap(m.base_angle + m.swing - arm_of(solvers).angle)
    beyond = ahead - clip(ahead, MAX_SWING_LEAD)
    swing = clip(beyond, abs(m.stride[SWING])) if beyond * m.stride[SWING] > 0.0 else 0.0
    excess = (*shift, *turn, swing)
    for i in range(7):
        m.velocity[i] -= excess[i] / m.dt
        m.stride[i] -= excess[i]
    return scale(shift, -1.0), scale(turn, -1.0), -swing


@inline
def _coast(m: Record, arm: Record, reached: Any) -> tuple[Vec, Vec, float]:
    """The change of offset that replaces the last stride by the motion that the unit made."""
    shift, turn = spatial.pose_gap(m.reached, reached)
    shift, turn = sub(shift, vec(m.stride)), sub(turn, angular(m.stride))
    steered = m.swing != 0.0 or m.coasting == JOGGED  # or else the solver places the elbow
    swing = spatial.wrap(arm.angle - m.reached_angle) - m.stride[SWING] if steered else 0.0
    for i in range(6):
        m.velocity[i], m.stride[i] = inner(arm.jacobian[i], arm.qd, arm.n), 0.0
    lever = sub(position_of(reached), position_of(arm.pose))
    put(m.velocity, add(vec(m.velocity), spatial.cross(angular(m.velocity), lever)))
    m.velocity[SWING], m.stride[SWING] = steered * inner(arm.angle_row, arm.qd, arm.n), 0.0
    return shift, turn, swing


@kernel
def follow(ms: Any, solvers: Any, reached: Any, reference: Any, angle: float) -> None:
    """Reconcile the offset with what the unit did, and go on from the new reference."""
    m, arm = ms[0], arm_of(solvers)
    if m.coasting and not m.spring_starts:
        shift, turn, swing = _coast(m, arm, reached)
    else:
        shift, turn, swing = _anti_windup(m, solvers, reached)
    m.coasting, m.swing, m.reached_angle = 0, m.swing + swing, arm.angle
    copy_pose(m.reached, reached)
    put_twist(m.deviation, *spatial.pose_gap(m.reference, reached))

    m.can_swing = m.hand_count == 1 and takes_arm_angle(solvers)
    if not m.can_swing:
        m.swing = m.velocity[SWING] = 0.0
    if not math.isnan(angle):
        m.base_angle = angle
    elif m.swing == 0.0:
        m.base_angle = arm.angle
    m.reference_angle = angle
    advance, rotation = spatial.pose_gap(m.reference, reference)
    rate = 0.0 if m.spring_starts else 1.0 / m.dt
    put_twist(m.reference_velocity, scale(advance, rate), scale(rotation, rate))
    copy_pose(m.reference, reference)
    if m.spring_starts:
        m.spring_starts, m.swing = 0, m.can_swing * spatial.wrap(arm.angle - m.base_angle)
        put(m.shift, sub(position_of(m.pose), position_of(reference)))
        _set_turn(m, compose(rotation_of(m.pose), spatial.transpose(rotation_of(reference))))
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
        m.input_velocity[i] = m.input_force[i] = 0.0
    _add_unit_inputs(m, p, ())


@kernel
def gather_arm(ms: Any, ps: Any, solvers: Any, hand: int) -> None:
    """Add the inputs that come from the posture of one arm."""
    find_self_motion(ms[0], arm_of(solvers))
    _add_arm_inputs(ms[0], ps[0], (arm_of(solvers), scene_of(solvers), hand))


@kernel
def add_transient(ms: Any, ps: Any, sign: float) -> None:
    """To blend a change, call it with the old parameters and +1, then with the new and -1."""
    m, p = ms[0], ps[0]
    add_terminal_velocity(m, p.impedance, sign)
    add_squeeze_rates(m, p.squeeze, sign)
    for i in range(7 * p.teleoperation.in_joints):
        m.transient[i] += sign * m.velocity[i]


@inline
def _judge_rest(m: Record, p: Record) -> None:
    speed = 0.0
    for i in range(7):
        m.mean_velocity[i] += (m.stride[i] / m.dt - m.mean_velocity[i]) * m.dt / (m.dt + _SMOOTHING)
        m.mean_velocity[i] *= abs(m.mean_velocity[i]) > 1e-15
        speed = max(speed, abs(m.mean_velocity[i]) * (1.0 if i < 3 else LEVER))
    at_rest = speed < (_AT_REST_IN_NOISE if p.force.on else _AT_REST)
    m.rest_time = m.rest_time + m.dt if at_rest else 0.0


@kernel
def _report(m: Record, p: Record, contact: Record) -> int:
    contact.calming = 0.0
    for i in range(6):
        contact.wrench[i], contact.reflect[i] = m.wrench[i], 0.0
        contact.setpoint[i] = -exerted(p.force, i) if p.force.on and p.force.axes[i] else math.nan
        contact.calming = max(contact.calming, m.added_damping[i] / p.impedance.damping[i])
    contact.setpoint_squeeze = p.squeeze.force if p.squeeze.on else math.nan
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
        share = safe_share(solvers, vec(m.stride), angular(m.stride), _jogging(m))
        for i in range(6):
            m.stride[i] *= share
    _displace(m, vec(m.stride), angular(m.stride))
    m.swing += m.stride[SWING]
    steered = abs(m.stride[SWING]) > _AT_REST * m.dt or p.impedance.stiffness[SWING] > 0.0
    if not steered and math.isnan(m.reference_angle):
        m.base_angle, m.swing = m.base_angle + m.swing, 0.0  # the solver holds it, and may yield
    least_ticks = stopping_ticks(solvers) if _jogging(m) else 1.0
    follow_stick(m, p.teleoperation, braking, least_ticks, arm_of(solvers).dt)
    if p.teleoperation.in_joints:
        jog_joints(m, p.teleoperation, arm_of(solvers))
    if m.hand_count > 1:
        regulate_squeeze(m, p.squeeze, p.impedance, braking)
    if not braking:
        if p.dither.on:
            advance_dither(m, p.dither)
        m.spiral_angle = next_angle(m, p.spiral) if p.spiral.on else 0.0
        m.taring -= m.dt
    m.elapsed += m.dt
    return _report(m, p, contacts[0]), m.base_angle + m.swing if m.swing else m.reference_angle


@kernel
def watch(ms: Any, ps: Any, reached: Any, contacts: Any) -> int:
    """Only report the contact and check the bounds. Returns the one that has fired, or -1."""
    m, p = ms[0], ps[0]
    copy_pose(m.pose, reached)
    put_twist(m.deviation, *spatial.pose_gap(m.reference, reached))
    _sense(m, p)
    return _report(m, p, contacts[0])
