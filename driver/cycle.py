"""The servo cycle: inputs, faults, state, command, outputs."""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import position_of, put, quaternion, rotation_of
from ulna.driver.curve import extend, restart, sample
from ulna.driver.floor import end_excuses, endangered_link, excuse
from ulna.driver.motion import advance, brake, clip, follow, slow_down
from ulna.driver.records import Fault
from ulna.kinematics.arm_angle import arm_angle
from ulna.kinematics.chain import forward
from ulna.shm.layouts import DriverState, ServoMode

# What the cycle asks of its caller.
NOTHING, REPORT, RECOVER = range(3)

STARTING, HOLDING, FOLLOWING, STALE, FAULT = map(int, DriverState)
_VELOCITY = int(ServoMode.VELOCITY)
_STRAYING = 0.01  # s for which the following error must last
_AT_REST = 1e-3  # of the velocity limit
_RAIL_FORESIGHT = 0.05  # s for which the rail's last speed is believed
_KEEP = 0.02  # of the following error: after a reset, a command this near the arm is kept
_ON_CURVE = 1e-9  # rad or m
_TRIM_GAIN, _MOST_TRIM = 5.0, 0.1  # 1/s, and a share of the velocity limit


@inline
def _latch(watch: Record, fault: Fault, culprit: int, amount: float) -> None:
    if watch.fault == 0:
        watch.fault, watch.culprit, watch.amount = fault.value, culprit, amount


@kernel
def _read_arm(watch: Record, motion: Record, measured: Record, fresh: bool, state: Record) -> None:
    for j in range(watch.on_rail, motion.joints):
        if fresh and not math.isfinite(measured.q[j] + measured.qd[j] + measured.torque[j]):
            _latch(watch, Fault.BAD_MEASUREMENT, j, 0.0)
            fresh = False
    if not fresh:
        watch.unmeasured += 1
        if watch.unmeasured > (watch.timeout if state.generation else watch.first_timeout):
            _latch(watch, Fault.NO_MEASUREMENT, 0, watch.unmeasured * motion.dt)
        return
    missed, watch.measured_seq = measured.seq - watch.measured_seq, measured.seq
    if measured.braked and 4 * missed > 5 * watch.timeout and _moving(motion):
        _latch(watch, Fault.STALLED, 0, missed * motion.dt)
    watch.unmeasured, state.failed_joints = 0, measured.failed_joints
    for j in range(watch.on_rail, motion.joints):
        state.q[j], state.qd[j], state.torque[j] = measured.q[j], measured.qd[j], measured.torque[j]


@kernel
def _read_rail(watch: Record, dt: float, rail: Record, state: Record, now: int) -> None:
    watch.rail_silence += 1
    if rail.ready and math.isfinite(rail.rail_position + rail.rail_speed):
        if rail.seq != watch.rail_seq:
            watch.rail_seq, watch.rail_silence = rail.seq, 0
        age = clip((now - rail.stamp) * 1e-9, 0.0, _RAIL_FORESIGHT)
        state.q[0], state.qd[0] = rail.rail_position + rail.rail_speed * age, rail.rail_speed
    if state.driver_state != STARTING and watch.rail_silence > watch.rail_interval + watch.timeout:
        _latch(watch, Fault.NO_RAIL, 0, watch.rail_silence * dt)


@kernel
def _read_goal(driver: Record, goal: Record, state: Record, now: int) -> None:
    watch, motion, curve = driver.watch, driver.motion, driver.curve
    if goal.seq != curve.seq and goal.generation == state.generation:
        curve.seq, watch.unguided = goal.seq, 0
        for j in range(motion.joints):
            if not (math.isfinite(goal.goal_q[j]) and math.isfinite(goal.goal_qd[j])):
                _latch(watch, Fault.BAD_SETPOINT, j, 0.0)
                return
        extend(curve, motion, goal, now)
    elif curve.stamp >= 0:
        watch.unguided += curve.elapsed > 0.0  # not while it catches up with the last one
        if watch.unguided >= curve.steps + watch.timeout:
            _latch(watch, Fault.NO_SETPOINT, 0, watch.unguided * motion.dt)


@kernel
def _moving(motion: Record) -> bool:
    moving = False
    for j in range(motion.joints):
        moving |= abs(motion.qd[j]) > _AT_REST * motion.velocity[j]
    return moving


@kernel
def _check_following(watch: Record, motion: Record, state: Record) -> None:
    if watch.unmeasured:
        return
    for j in range(motion.joints):
        error = abs(state.q[j] - motion.q[j])
        if error > watch.following_error[j] and not state.failed_joints >> j & 1:
            watch.straying += 1
            if watch.straying * motion.dt >= _STRAYING:
                _latch(watch, Fault.FOLLOWING, j, error)
            return
    watch.straying = 0


@inline
def _check_halt(watch: Record, motion: Record, halt: bool, orphaned: bool) -> None:
    """The trajectory stops the arm along its path. If it does not, the driver will."""
    watch.halted = watch.halted + 1 if halt or orphaned else 0
    if orphaned and not _moving(motion):
        _latch(watch, Fault.ORPHANED, 0, 0.0)
    if watch.halted > watch.halt_timeout and _moving(motion):
        _latch(watch, Fault.HALT_IGNORED, 0, watch.halted * motion.dt)


@kernel
def _begin_generation(driver: Record, chain: Record, frames: Record, state: Record) -> None:
    watch, motion = driver.watch, driver.motion
    for j in range(motion.joints):
        # A healthy arm sags a little below its command, and would sink further with each reset.
        if (
            state.generation == 0
            or abs(state.q[j] - motion.q[j]) > _KEEP * watch.following_error[j]
        ):
            motion.q[j] = state.q[j]
        if max(motion.lower[j] - state.q[j], state.q[j] - motion.upper[j]) > watch.tolerance[j]:
            _latch(watch, Fault.OUT_OF_RANGE, j, state.q[j])
    restart(driver.curve, motion)
    forward(chain, motion.q, frames)
    excuse(driver.floor, frames)
    watch.unguided = watch.straying = 0
    state.generation += 1


@inline
def _next_state(driver: Record, state: Record, ready: bool) -> int:
    watch = driver.watch
    if watch.fault:
        return FAULT
    if state.driver_state == STARTING and not ready:
        return STARTING
    if driver.curve.stamp < 0:
        return HOLDING
    overdue = max(watch.unmeasured - 1, watch.unguided - driver.curve.steps)
    if watch.on_rail:
        overdue = max(overdue, watch.rail_silence - watch.rail_interval)
    return STALE if overdue >= watch.grace else FOLLOWING


@kernel
def _must_slow_down(curve: Record, motion: Record) -> bool:
    """Whether a sensor of the trajectory's is overdue, and the setpoints will not brake in time.

    They do if they are braking for it already, and the arm is on them. They do not if they are
    late, or if the arm is behind them and would speed up to close the gap.
    """
    late = (curve.elapsed - curve.steps) * motion.dt
    if curve.valid_for >= 0.0:
        return 0.0 < curve.valid_for < late
    off_curve = False
    for j in range(motion.joints):
        off_curve |= abs(motion.q[j] + motion.next_qd[j] * motion.dt - curve.q[j]) > _ON_CURVE
    return off_curve or late > 0.0


@kernel
def _write_command(driver: Record, mode: int, state: Record, command: Record) -> None:
    """In velocity mode nothing else closes the position loop, so a slow trim takes out drift."""
    watch, motion = driver.watch, driver.motion
    command.mode = _VELOCITY if watch.by_velocity else mode
    trims = command.mode == _VELOCITY and state.driver_state == FOLLOWING and watch.unmeasured == 0
    for j in range(motion.joints):
        speed, most, change = motion.qd[j], motion.velocity[j], motion.acceleration[j] * motion.dt
        if trims and not state.failed_joints >> j & 1:
            drift = motion.q[j] - speed * motion.dt - state.q[j]
            speed += clip(_TRIM_GAIN * drift, -_MOST_TRIM * most, _MOST_TRIM * most)
        command.qd[j] = clip(
            clip(speed, -most, most), command.qd[j] - change, command.qd[j] + change
        )
        command.q[j] = state.cmd[j] = motion.q[j]
        state.cmd_qd[j] = motion.qd[j]


@kernel
def _write_pose(driver: Record, chain: Record, frames: Record, state: Record) -> None:
    forward(chain, state.q, frames)
    put(state.hand, position_of(frames.tip))
    state.hand[3], state.hand[4], state.hand[5], state.hand[6] = quaternion(rotation_of(frames.tip))
    state.arm_angle = arm_angle(chain, frames, driver.watch.row)[0]


@kernel
def cycle(
    drivers: Any,
    chains: Any,
    placements: Any,
    measurements: Any,
    rails: Any,
    goals: Any,
    controls: Any,
    commands: Any,
    states: Any,
    fresh: bool,
    orphaned: bool,
    now: int,
) -> int:
    """Fill the command and the state for one tick. Returns NOTHING, REPORT or RECOVER.

    Each record comes as an array of one, which Python hands over ten times faster.
    """
    driver, chain, frames, measured = drivers[0], chains[0], placements[0], measurements[0]
    rail, goal, control, command, state = rails[0], goals[0], controls[0], commands[0], states[0]
    watch, motion, was = driver.watch, driver.motion, state.driver_state

    _read_arm(watch, motion, measured, fresh, state)
    ready = watch.unmeasured == 0
    if watch.on_rail:
        _read_rail(watch, motion.dt, rail, state, now)
        ready = ready and watch.rail_silence == 0
    if was == STARTING and ready and not watch.fault:
        _begin_generation(driver, chain, frames, state)
    elif was != STARTING and was != FAULT:
        _read_goal(driver, goal, state, now)
        _check_following(watch, motion, state)
        _check_halt(watch, motion, control.halt, orphaned)

    state.driver_state = _next_state(driver, state, ready)
    if state.driver_state == FOLLOWING or state.driver_state == STALE:
        sample(driver.curve, motion, now)
    if state.driver_state == FOLLOWING:
        follow(motion, driver.curve)
        if _must_slow_down(driver.curve, motion):
            slow_down(motion)
        link = endangered_link(driver.floor, motion, chain, frames)
        if link:
            _latch(watch, Fault.FLOOR, link, 0.0)
            state.driver_state = FAULT
    if state.driver_state != FOLLOWING:
        brake(motion)
    advance(motion)

    _write_command(driver, goal.servo_mode & 1, state, command)
    _write_pose(driver, chain, frames, state)
    end_excuses(driver.floor, frames)

    if control.resets != watch.resets:
        watch.resets, watch.reset_wanted = control.resets, was == FAULT
    if state.driver_state == FAULT and was != FAULT:
        return REPORT
    return RECOVER if watch.reset_wanted and not _moving(motion) else NOTHING
