"""One tick of torque mode. It follows the servo cycle, which has checked the reference.

    torque = M aim'' + C qd + g  +  friction  +  springs and dampers  +  walls  +  offsets

The aim is the reference. In a *hold* it is an anchor, which starts with the arm's own motion and
brakes, so that the arm stops where it is and does not go on pulling towards the reference.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import invert
from ulna.common.simd import add_scaled, put_scaled
from ulna.common.stack import zero_vector
from ulna.driver import checks
from ulna.driver.cycle import begin_generation
from ulna.driver.modes import POSITION
from ulna.driver.motion import advance, brake, clip
from ulna.driver.records import FAULT, STARTING, Fault
from ulna.driver.torque import springs, walls
from ulna.driver.torque.compliance import AXES
from ulna.driver.torque.records import HELD, PARKED, PARKING, SOFT
from ulna.kinematics.chain import forward, gravity_torque
from ulna.kinematics.dynamics import inverse_dynamics, mass_matrix

FADE = 0.15  # s, the time constant of a change of law or gains
_IMMOVABLE = 1e9  # kg m^2
_SLIDING = 0.005  # rad/s of the aim at which dry friction is fully compensated
_STILL, _QUIET = 1e-4, 0.15  # m and s: a deflection that changes less for so long has settled
# s by which the dampers follow a behaviour's speed, so that force control cannot feed the ringing
# of a hard contact through them
_SMOOTHING = 0.03
_RAIL_FILTER = 0.02  # s
_YIELDING, _RECOVERING = 0.03, 1.0  # s, the time constants with which the ceiling falls and rises
_LEVER = 0.2  # m that a radian counts as


@inline
def _blind(watch: Record) -> bool:
    return watch.arm_silence > watch.grace


@kernel
def _weights(law: Record, chain: Record, frames: Record, weight: Any, borne: Any) -> None:
    """Fill in the torques of gravity, and the part of them that the arm bears by itself."""
    gravity_torque(chain, frames, weight)
    if law.compensated:
        gravity_torque(law.bare, frames, borne)


@kernel
def _enter(law: Record, driver: Record, chain: Record, frames: Record, state: Record) -> None:
    """Take the arm over at the start or after a reset, with the torques that hold it now."""
    watch, weight, borne = driver.watch, zero_vector(), zero_vector()
    sensed = not (law.compensated or math.isnan(state.external_torque))
    _weights(law, chain, frames, weight, borne)
    for j in range(watch.on_rail, law.plant.n):
        unexplained = -state.external[j] if sensed else 0.0
        if not law.tared:
            law.tare[j] = unexplained
            if abs(unexplained) > law.tare_limit[j]:
                checks.latch(watch, Fault.WEIGHT, j, unexplained)
        law.transient[j], law.integral[j] = unexplained - law.tare[j], 0.0
        law.sent[j] = weight[j] - borne[j] + unexplained
        law.wanted.spring[j], law.last_q[j], law.misread[j] = 0.0, state.q[j], 0.0
    law.generation, law.tared = state.generation, watch.fault != Fault.WEIGHT.value
    law.state, law.misled = SOFT, 0
    walls.forget_gaps(law.surroundings)


@kernel
def _watch_jumps(law: Record, driver: Record, state: Record) -> None:
    """A wrong reading would make the spring and the arm's weight wrong. It is taken out."""
    watch, motion = driver.watch, driver.motion
    law.unseen += 1
    if watch.arm_silence:
        return
    elapsed = motion.dt * max(law.unseen, watch.measured_seq - law.last_seq)
    if law.misled:  # it is held, so a jump back is no motion after any gap
        elapsed = 0.0
    for j in range(watch.on_rail, motion.joints):
        step, law.last_q[j] = state.q[j] - law.last_q[j], state.q[j]
        if abs(step) > law.jump[j] + motion.velocity[j] * elapsed:
            checks.latch(watch, Fault.JUMP, j, abs(step))
            law.misread[j] += step
            law.misled = 1
    law.unseen, law.last_seq = 0, watch.measured_seq


@kernel
def _next_state(law: Record, driver: Record, state: Record, halt: bool) -> int:
    """After a fault elsewhere in the cell the arm is *parked*: the reference moves to its hold."""
    watch = driver.watch
    if watch.fault or state.driver_state in (FAULT, STARTING) or _blind(watch):
        return HELD
    if law.state == PARKING:
        return PARKING if checks.moving(law.anchor) else PARKED
    if not halt:
        return SOFT
    if law.state == PARKED:
        return PARKED
    return SOFT if checks.moving(driver.motion) else PARKING


@kernel
def _aim(law: Record, aim: Record, watch: Record, state: Record) -> None:
    """Compare the measurement with `aim`, a MOTION that has just taken this tick's step."""
    plant, lag = law.plant, _SMOOTHING * (1.0 - law.feed_forward) * (law.state == SOFT)
    kept = lag / (lag + aim.dt)
    for j in range(plant.n):
        place, speed = aim.q[j] - aim.qd[j] * aim.dt, 0.5 * (aim.qd[j] + law.last_qd[j])
        speed += _faded(plant.aim_qd[j] - speed, kept)
        if j < watch.on_rail:  # it lags its command, and its readings come in steps
            change = state.qd[j] - plant.qd[j] - plant.aim_qdd[j] * aim.dt
            plant.aim_qdd[j] += change / (_RAIL_FILTER + aim.dt)
        else:
            plant.aim_qdd[j] = (aim.qd[j] - law.last_qd[j]) / aim.dt
        guessed, seen = _blind(watch) and j >= watch.on_rail, state.q[j] - law.misread[j]
        plant.q[j], plant.qd[j] = (place, speed) if guessed else (seen, state.qd[j])
        if j < watch.on_rail or state.failed_joints >> j & 1:
            place, speed = plant.q[j], plant.qd[j]
        plant.aim[j], plant.aim_qd[j], law.last_qd[j] = place, speed, aim.qd[j]
        plant.error[j], plant.speed_error[j] = place - plant.q[j], speed - plant.qd[j]


@kernel
def _weigh(plant: Record, driver: Record, chain: Record, frames: Record, failed: int) -> None:
    mass_matrix(chain, driver.body.inertias, frames, plant.mass)
    for a in range(plant.n):
        fixed = a < driver.watch.on_rail or failed >> a & 1
        plant.mass[a, a] += _IMMOVABLE if fixed else plant.rotor[a]
        put_scaled(plant.inverse[a], plant.mass[a], 1.0, plant.n)
    invert(plant.inverse, plant.n)


@inline
def _add_effort(total: Any, effort: Record, sign: float, n: int) -> None:
    add_scaled(total, effort.spring, sign, n)
    add_scaled(total, effort.damper, sign, n)


@kernel
def _comply(law: Record, orders: Record, frames: Record, swing: float) -> None:
    """Apply the gains. When they change, the transient takes up the difference."""
    task, plant, wanted = law.task, law.plant, law.wanted
    springs.comply(wanted, task, plant, law.gains, frames, swing)
    if orders.seq != law.gains_seq:
        law.gains_seq, law.gains = orders.seq, orders.gains
        _add_effort(law.transient, wanted, 1.0, plant.n)
        springs.comply(wanted, task, plant, law.gains, frames, swing)
        _add_effort(law.transient, wanted, -1.0, plant.n)


@kernel
def _update_offsets(law: Record, dt: float) -> None:
    soft, kept = law.state == SOFT, FADE / (FADE + dt)
    rate, target = (law.gains.integral, law.gains.feed_forward) if soft else (0.0, 1.0)
    law.feed_forward = target * (1.0 - _faded(1.0 - law.feed_forward, kept))
    for j in range(law.plant.n):
        law.transient[j] = _faded(law.transient[j], kept)
        if rate == 0.0:
            law.integral[j] = _faded(law.integral[j], kept)
        elif not law.wanted.saturated:
            most = law.integral_limit[j]
            law.integral[j] = clip(law.integral[j] + dt * law.wanted.growth[j], -most, most)


@inline
def _faded(value: float, kept: float) -> float:
    return value * kept if abs(value) > 1e-12 else 0.0  # subnormal numbers are slow


@kernel
def _add_model(torque: Any, law: Record, body: Record, chain: Record, frames: Record) -> None:
    """The dynamics and the friction of the aim's motion, and the offsets."""
    plant, acceleration, rigid = law.plant, zero_vector(), zero_vector()
    add_scaled(acceleration, plant.aim_qdd, law.feed_forward, plant.n)
    inverse_dynamics(chain, body.inertias, frames, plant.qd, acceleration, rigid)
    for j in range(plant.n):
        speed = plant.aim_qd[j]
        friction = law.friction[j] * clip(speed / _SLIDING, -1.0, 1.0)
        torque[j] += rigid[j] + plant.rotor[j] * acceleration[j]
        torque[j] += friction + law.viscous_friction[j] * speed
        torque[j] += law.tare[j] + law.integral[j] + law.transient[j]


@kernel
def _limit(torque: Any, law: Record, driver: Record, chain: Record, frames: Record) -> bool:
    """Move `sent` towards `torque`, and say whether the limit on its rate held it back."""
    weight, borne, late = zero_vector(), zero_vector(), False
    _weights(law, chain, frames, weight, borne)
    for j in range(driver.watch.on_rail, law.plant.n):
        held, most = weight[j] + law.tare[j], law.torque_limit[j]
        if not math.isfinite(torque[j]):
            checks.latch(driver.watch, Fault.BAD_TORQUE, j, 0.0)
            torque[j], law.transient[j], law.integral[j] = held, 0.0, 0.0
        total = clip(clip(torque[j], held - most, held + most), -law.effort[j], law.effort[j])
        change = law.torque_rate_limit[j] * driver.motion.dt
        late |= abs(total - borne[j] - law.sent[j]) > change
        law.sent[j] += clip(total - borne[j] - law.sent[j], -change, change)
    return late


@inline
def _move_ceiling(task: Record, late: bool, pace: float, dt: float) -> None:
    """A stiff spring whose torque comes late would oscillate for good, so it is softened."""
    aim, time = (springs.CEILING[0], _YIELDING) if late else (springs.CEILING[1], _RECOVERING)
    task.ceiling += (aim * pace - task.ceiling) * dt / (time + dt)


@inline
def _distances(squares: Any) -> tuple[float, float]:
    return math.sqrt(squares[0]), math.sqrt(max(squares[1], squares[2]))


@kernel
def _report(law: Record, dt: float, report: Record) -> None:
    """How far the arm is from its aim, and whether it rests so. A free axis is never astray."""
    gains, squares, sprung = law.gains, zero_vector(), zero_vector()
    for i in range(AXES if law.state == SOFT else 0):
        squares[i // 3] += law.task.error[i] ** 2
        if gains.by_joints or gains.stiffness[i] > 0.0:
            sprung[i // 3] += law.task.error[i] ** 2
    metres, radians = _distances(squares)
    size, law.quiet = metres + _LEVER * radians, law.quiet + dt
    if abs(size - law.mark) > _STILL:
        law.mark, law.quiet = size, 0.0
    report.deflection, report.angular_deflection = metres, radians
    report.settled, report.held = size < _STILL or law.quiet > _QUIET, law.state != SOFT
    report.braking = law.state != SOFT and checks.moving(law.anchor)
    metres, radians = _distances(sprung)
    report.astray = metres > gains.tolerance or radians > gains.angular_tolerance
    for j in range(law.plant.n):
        report.cmd_torque[j] = law.sent[j]


@kernel
def _follow_state(
    law: Record, driver: Record, chain: Record, frames: Record, state: Record, halt: bool
) -> bool:
    """Choose between the springs and a hold, and aim. Says whether the one replaced the other."""
    if state.generation != law.generation:
        _enter(law, driver, chain, frames, state)
    _watch_jumps(law, driver, state)
    was, motion, anchor = law.state, driver.motion, law.anchor
    law.state = _next_state(law, driver, state, halt)
    if was == PARKING and law.state == PARKED:
        begin_generation(driver, chain, frames, state)
        law.generation = state.generation
        forward(chain, state.q, frames)
    switched = (was == SOFT) != (law.state == SOFT)
    for j in range(law.plant.n if switched else 0):
        anchor.q[j], anchor.qd[j] = state.q[j] - law.misread[j], state.qd[j]
        law.last_qd[j] = motion.qd[j] if law.state == SOFT else state.qd[j]
    if law.state != SOFT:
        brake(anchor)
        advance(anchor)
    _aim(law, motion if law.state == SOFT else anchor, driver.watch, state)
    return switched


@kernel
def tick(
    laws: Any, drivers: Any, chains: Any, placements: Any, orders: Any, obstacles: Any,
    controls: Any, commands: Any, states: Any, reports: Any, now: int,
) -> bool:  # fmt: skip
    """Fill in the command's torques. Says whether the servo rate has cut a gain short."""
    law, driver, chain, frames = laws[0], drivers[0], chains[0], placements[0]
    command, state, plant, wanted = commands[0], states[0], law.plant, law.wanted
    n, dt, torque = plant.n, driver.motion.dt, zero_vector()
    if state.generation == 0:
        return False

    switched = _follow_state(law, driver, chain, frames, state, controls[0].halt)
    if _blind(driver.watch) or law.misled:  # an arm that can change modes stops by its own servos
        forward(chain, plant.q, frames)
        command.mode = POSITION
        for j in range(n):
            command.q[j], command.qd[j] = law.anchor.q[j], law.anchor.qd[j]
    elif driver.watch.arm_silence:  # for a few ticks the last torques are the best guess
        add_scaled(law.transient, wanted.spring, 1.0 * switched, n)
        return False

    _weigh(plant, driver, chain, frames, state.failed_joints)
    swing = springs.place_task(law.task, plant, chain, frames)
    add_scaled(law.transient, wanted.spring, 1.0 * switched, n)
    if law.state == SOFT:
        _comply(law, orders[0], frames, swing)
    else:
        springs.hold(wanted, law.task, plant)
    add_scaled(law.transient, wanted.spring, -1.0 * switched, n)
    _update_offsets(law, dt)

    _add_effort(torque, wanted, 1.0, n)
    _add_model(torque, law, driver.body, chain, frames)
    walls.add_joint_walls(torque, plant, driver.motion, law.surroundings.margin)
    walls.add_scene_walls(torque, plant, law.surroundings, chain, frames, obstacles, now, dt)
    _move_ceiling(law.task, _limit(torque, law, driver, chain, frames), plant.pace, dt)
    for j in range(n):
        command.torque[j] = law.sent[j]
    _report(law, dt, reports[0])
    return wanted.share < 0.97 and law.task.ceiling > 0.95 * springs.CEILING[1] * plant.pace
