"""The simulated control unit: it turns commands into a reference, and that into torques.

    torque = rotor (STIFFNESS (reference - q) + DAMPING (reference' - q')) + gravity and Coriolis

Here q is a link's position, ' is d/dt, and rotor is the inertia of its geared motor (kg m^2).
A command says where the joints should be at the end of the next tick. Each moving link has a servo
of its own, so a mimic joint needs no constraint. Kernels take each record as a one-element array.

In torque mode the motors give the commanded torques, gravity included, and have their true, small
inertia. When those commands cease, the servos take over from the state that the arm is in.
"""

import math
from typing import Any

import numpy as np

from ulna.common.jit import Record, inline, kernel
from ulna.common.sizes import MAX_JOINTS
from ulna.kinematics.chain import MAX_LINKS
from ulna.shm.layouts import ServoMode

MAX_STEP = 0.0025  # s of physics; the gains are the highest that are well damped at this step
STIFFNESS, DAMPING = 40_000.0, 400.0  # 1/s^2 and 1/s: both are multiplied by the rotor inertia
COMMAND_TIMEOUT = 10_000_000  # ns without a command before it brakes
RAIL_HORIZON = 0.05  # s for which the rail's position is extrapolated at its last speed
BRAKING, CATCHING_UP = 0.9, 1.5  # shares of the acceleration limit
_POSITION, _VELOCITY, _TORQUE = map(int, ServoMode)
LINK_SETTINGS = ("friction", "viscous_friction", "rotor_inertia", "max_torque")
_LEAST_ROTOR = 1e-3  # kg m^2
_SKIPPED = 5e-4  # m that the carriage is off after one tick
NEVER = np.iinfo(np.int64).max

_JOINT = ("f8", MAX_JOINTS)
UNIT = np.dtype(
    [
        ("joints", "i8"),
        ("links", "i8"),  # those that move
        ("first", "i8"),  # index of its first entry in MuJoCo's qpos and qvel
        ("sensor", "i8"),  # and of its first in sensordata
        ("on_rail", "i8"),
        ("rail_skip", "f8"),  # m
        ("period", "i8"),
        ("follow", "f8"),  # the share of its lag that the reference makes up in a tick
        ("joint", "i8", MAX_LINKS),
        ("multiplier", "f8", MAX_LINKS),
        ("offset", "f8", MAX_LINKS),
        ("rotor", "f8", MAX_LINKS),  # in use: `servo_rotor`, or else `rotor_inertia`
        *((name, "f8", MAX_LINKS) for name in ("servo_rotor", *LINK_SETTINGS)),
        ("stuck", "f8", MAX_LINKS),  # N m with which dry friction holds on
        ("by_torque", "i8"),  # bit j: joint j obeys `torque`
        ("torque", *_JOINT),
        ("link", "i8", MAX_JOINTS),  # the link that carries each joint's encoder
        ("fails_at", "i8", MAX_JOINTS),
        *((name, *_JOINT) for name in ("lower", "upper", "max_acceleration")),
        ("bias", "f8", 6),
        ("noise", "f8", 6),
        ("consumed", "i8"),  # the last command acted on
        ("silence", "i8"),  # ns of ticks since that command
        ("failed", "i8"),
        *((name, *_JOINT) for name in ("goal", "goal_speed", "reference", "reference_speed")),
    ],
    align=True,
)


@inline
def _clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@inline
def _closing_speed(gap: float, acceleration: float, dt: float) -> float:
    """The greatest speed from which steps of `dt` can still stop within `gap`."""
    half = 0.5 * acceleration * dt
    return min(gap / dt, math.sqrt(2.0 * acceleration * gap + half * half) - half)


@inline
def _coasting_speed(unit: Record, j: int, dt: float) -> float:
    """Coast, then brake; sooner if the joint's range is running out."""
    speed, most = unit.goal_speed[j], unit.max_acceleration[j]
    if unit.silence >= COMMAND_TIMEOUT:
        speed -= _clip(speed, BRAKING * most * dt)
    room = unit.upper[j] - unit.goal[j] if speed > 0.0 else unit.goal[j] - unit.lower[j]
    return _clip(speed, _closing_speed(max(room, 0.0), BRAKING * most, dt))


@kernel
def waiting(units: Any, servos: Any) -> bool:
    """Whether commands have begun, and the next one has not come."""
    return 0 < units[0].consumed >= servos[0].seq


@kernel
def command(units: Any, servos: Any, rails: Any, now: int) -> bool:
    """Move the reference on by one tick. Says whether `shift_gear` is due."""
    unit, servo, rail = units[0], servos[0], rails[0]
    by_velocity = servo.mode == _VELOCITY
    dt = unit.period * 1e-9
    fresh = servo.seq > unit.consumed and _POSITION <= servo.mode <= _TORQUE
    for j in range(unit.on_rail, unit.joints):
        fresh = fresh and math.isfinite(servo.qd[j]) and (by_velocity or math.isfinite(servo.q[j]))
        fresh = fresh and math.isfinite(servo.torque[j])
    # While the simulator catches up, the newest command is meant for a later tick.
    early = max(0, min(servo.seq - unit.consumed - 1, (servo.stamp - now) // unit.period + 1))
    if fresh:
        unit.consumed, unit.silence = servo.seq - early, 0
    elif unit.consumed:
        unit.silence += unit.period
    were = unit.by_torque
    if fresh or unit.silence >= COMMAND_TIMEOUT:
        unit.by_torque = 0
        for j in range(unit.on_rail, unit.joints if fresh and servo.mode == _TORQUE else 0):
            unit.torque[j] = servo.torque[j]
            unit.by_torque |= 1 << j

    for j in range(unit.joints):
        follow, most = unit.follow, unit.max_acceleration[j]
        if now >= unit.fails_at[j]:
            unit.failed |= 1 << j
            unit.by_torque &= ~(1 << j)
            unit.reference_speed[j] = 0.0
            continue
        if j < unit.on_rail:
            follow, speed = 1.0, 0.0
            if rail.seq:
                age = _clip((now - rail.stamp) * 1e-9, RAIL_HORIZON)
                speed = (rail.position + rail.speed * age - unit.goal[j]) / dt
                steady = rail.speed if age < RAIL_HORIZON else 0.0
                if were and abs(speed - steady) * dt > _SKIPPED:  # a dash would whip a soft arm
                    unit.rail_skip, speed = (speed - steady) * dt, steady
                    unit.goal[j] += unit.rail_skip
                    unit.reference[j] += unit.rail_skip
        elif fresh:
            speed = servo.qd[j]
            if not by_velocity:
                gap = servo.q[j] - speed * dt * (early + 1) - unit.goal[j]
                speed += math.copysign(_closing_speed(abs(gap), 0.5 * most, dt), gap)
            speed = unit.goal_speed[j] + _clip(speed - unit.goal_speed[j], CATCHING_UP * most * dt)
        else:
            speed = _coasting_speed(unit, j, dt)
        unit.goal_speed[j] = speed
        unit.goal[j] += speed * dt
        unit.reference_speed[j] = follow * (unit.goal[j] - unit.reference[j]) / dt
        unit.reference[j] += unit.reference_speed[j] * dt
    return unit.by_torque != were or unit.rail_skip != 0.0


@kernel
def shift_gear(units: Any, qpos: Any, qvel: Any, armature: Any) -> None:
    """Give joints to the torque commands, or back to the servos, which go on from their motion.

    Also put the carriage where the rail's emulator has got to, if either of the two has lost time.
    """
    unit, dt = units[0], units[0].period * 1e-9
    qpos[unit.first] += unit.rail_skip
    unit.rail_skip = 0.0
    for i in range(unit.links):
        j, k = unit.joint[i], unit.first + i
        if unit.by_torque >> j & 1:
            unit.rotor[i] = max(unit.rotor_inertia[i], _LEAST_ROTOR)
        elif unit.rotor[i] != unit.servo_rotor[i]:
            unit.rotor[i] = unit.servo_rotor[i]
            speed = 0.0 if unit.failed >> j & 1 else qvel[k] / unit.multiplier[i]
            place = (qpos[k] - unit.offset[i]) / unit.multiplier[i] + speed * dt
            unit.goal[j] = unit.reference[j] = place
            unit.goal_speed[j] = unit.reference_speed[j] = speed
        armature[k] = unit.rotor[i]


@inline
def _friction(unit: Record, i: int, speed: float, step: float) -> float:
    """Dry friction is a damped spring that slips. Both kinds are as stiff as the step allows."""
    firm = 0.5 * max(unit.rotor_inertia[i], _LEAST_ROTOR) / step
    unit.stuck[i] = _clip(unit.stuck[i] + 0.5 * firm * speed, unit.friction[i])
    dry = _clip(unit.stuck[i] + firm * speed, unit.friction[i])
    return dry + min(unit.viscous_friction[i], firm) * speed


@kernel
def drive(
    units: Any, step: float, qpos: Any, qvel: Any, bias: Any, torque: Any, remaining: float
) -> None:
    """Set the motor torques for a physics step that starts `remaining` s before the tick's end."""
    unit = units[0]
    for i in range(unit.links):
        j, k = unit.joint[i], unit.first + i
        speed = unit.multiplier[i] * unit.reference_speed[j]
        place = unit.multiplier[i] * unit.reference[j] + unit.offset[i] - speed * remaining
        wanted = STIFFNESS * (place - qpos[k]) + DAMPING * (speed - qvel[k])
        torque[k] = unit.rotor[i] * wanted + bias[k]
        if unit.by_torque >> j & 1:
            torque[k] = _clip(unit.torque[j] / unit.multiplier[i], unit.max_torque[i])
        torque[k] -= _friction(unit, i, qvel[k], step)


@kernel
def measure(
    units: Any, qpos: Any, qvel: Any, qacc: Any, torque: Any, sensors: Any, noise: Any, states: Any,
    row: int,
) -> None:  # fmt: skip
    """Read the encoders, the link-side torques and the wrist sensor, with that row of noise."""
    unit, state = units[0], states[0]
    for j in range(unit.joints):
        i = unit.link[j]
        state.q[j] = (qpos[unit.first + i] - unit.offset[i]) / unit.multiplier[i]
        state.qd[j] = qvel[unit.first + i] / unit.multiplier[i]
        state.torque[j] = 0.0
    for i in range(unit.links):
        k = unit.first + i
        state.torque[unit.joint[i]] += unit.multiplier[i] * (torque[k] - unit.rotor[i] * qacc[k])
    for axis in range(6):  # MuJoCo reports what the flange exerts: the opposite of the load
        error = unit.bias[axis] + unit.noise[axis] * noise[row, axis]
        state.wrench[axis] = error - sensors[unit.sensor + axis]
    state.failed_joints = unit.failed
    state.braked = unit.silence >= COMMAND_TIMEOUT
