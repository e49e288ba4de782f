"""From the wrist sensors' readings to the contact wrench in the MOTION frame.

    f = R (f_sensor - f_bias) - m g,    t = R (t_sensor - t_bias) - R c x m g
    F = sum f,                          T = sum (t + (flange - origin) x f)

R is the flange's orientation when the sample came, m the tool's mass and c its centre. An object
that the hand holds is taken out likewise.
"""

import math
from typing import Any

from ulna.common import spatial
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import ZERO, add, cross, put, rotate, rotation_of, sub, unrotate, vec
from ulna.kinematics.chain import GRAVITY
from ulna.trajectory.behaviours.state import angular, lever, put_twist

TARE_TIME = 0.1  # s over which a tare averages


@kernel
def start_tare(ms: Any) -> None:
    ms[0].taring = TARE_TIME
    for i in range(ms[0].hand_count):
        ms[0].hands[i].tared = 0.0


@kernel
def _tare(hand: Record, reading: Any) -> None:
    """Make the mean reading the bias, on each axis where the two differ by more than the noise.

    The mean of a few samples keeps some of their noise, which would make a compliant tool drift.
    """
    if hand.tared == 0.0:
        for i in range(6):
            hand.old_bias[i], hand.mean[i], hand.squares[i] = hand.bias[i], 0.0, 0.0
    hand.tared += 1.0
    freedom = max(hand.tared - 1.0, 1.0)
    t = 3.5 + 16.0 / freedom  # near Student's t for a false alarm once in 2,000 times
    for i in range(6):
        miss = reading[i] - hand.mean[i]
        hand.mean[i] += miss / hand.tared
        hand.squares[i] += miss * (reading[i] - hand.mean[i])
        error = math.sqrt(max(hand.squares[i], 0.0) / (freedom * hand.tared))
        differs = abs(hand.mean[i] - hand.old_bias[i]) > t * error
        hand.bias[i] = hand.mean[i] if differs else hand.old_bias[i]


@kernel
def take_force(ms: Any, index: int, samples: Any, states: Any) -> bool:
    """Take in one hand's sample, given that arm's `aState`. False if it is not finite."""
    m, sample = ms[0], samples[0]
    hand, raw, tip = m.hands[index], sample.sensor, states[0].hand
    if not math.isfinite(raw[0] + raw[1] + raw[2] + raw[3] + raw[4] + raw[5]):
        return False
    tip_axes = spatial.from_quaternion(tip[3], tip[4], tip[5], tip[6])
    flange = spatial.compose(tip_axes, rotation_of(hand.tip_T_flange))
    weight = unrotate(flange, (0.0, 0.0, 0.0 if sample.compensated else -GRAVITY * hand.mass))
    force, torque = sub(vec(raw), weight), sub(angular(raw), cross(vec(hand.com), weight))
    held = unrotate(flange, (0.0, 0.0, -GRAVITY * hand.held_mass * m.weighs_held))
    from_flange = sub(vec(hand.held_com), spatial.position_of(hand.tip_T_flange))
    held_torque = cross(unrotate(rotation_of(hand.tip_T_flange), from_flange), held)
    force, torque = sub(force, held), sub(torque, held_torque)
    if m.taring > 0.0:
        _tare(hand, (*force, *torque))
    force = rotate(flange, sub(force, vec(hand.bias)))
    torque = rotate(flange, sub(torque, angular(hand.bias)))
    put(hand.force, force)
    tip_to_flange = rotate(tip_axes, spatial.position_of(hand.tip_T_flange))
    put(hand.torque, add(torque, cross(tip_to_flange, force)))
    put(hand.position, vec(tip))
    return True


@inline
def sum_wrenches(m: Record, impedance: Record) -> None:
    """The net wrench on the unit, less its payload's weight."""
    force = (0.0, 0.0, GRAVITY * impedance.payload)
    centre = add(lever(m), rotate(rotation_of(m.pose), vec(impedance.payload_com)))
    torque = cross(centre, force)
    for i in range(m.hand_count):
        hand = m.hands[i]
        force = add(force, vec(hand.force))
        moment = cross(sub(vec(hand.position), vec(m.origin)), vec(hand.force))
        torque = add(torque, add(vec(hand.torque), moment))
    if m.taring > 0.0:
        force = torque = ZERO
    axes = rotation_of(m.axes)
    put_twist(m.wrench, unrotate(axes, force), unrotate(axes, torque))


@kernel
def take_state(ms: Any, index: int, states: Any) -> None:
    """Take in one arm's `aState`. Call it for each arm in order."""
    m, state, tip = ms[0], states[0], states[0].hand
    if index == 0:
        axes = spatial.from_quaternion(tip[3], tip[4], tip[5], tip[6])
        spatial.put_pose(m.measured, axes, vec(tip))
        m.measured_angle, m.external_torque = state.arm_angle, 0.0
    felt = math.inf if math.isnan(state.external_torque) else state.external_torque
    m.external_torque = max(m.external_torque, felt)
