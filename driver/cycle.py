"""The servo cycle: inputs, faults, state, command, outputs."""

from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import position_of, put, quaternion, rotation_of
from ulna.driver import checks
from ulna.driver.curve import restart, sample
from ulna.driver.floor import end_exemptions, endangered_link, exempt_low_shapes
from ulna.driver.modes import MODES, POSITION, apply_law
from ulna.driver.motion import advance, brake, clip, follow, slow_down
from ulna.driver.observer import observe
from ulna.driver.records import FAULT, FOLLOWING, HOLDING, STALE, STARTING, Fault
from ulna.kinematics.arm_angle import arm_angle
from ulna.kinematics.chain import forward

NOTHING, REPORT, RECOVER = range(3)  # what the cycle asks of its caller


@kernel
def begin_generation(driver: Record, chain: Record, frames: Record, state: Record) -> None:
    """Start the command from the measured joints. Setpoints from before are then ignored."""
    watch, motion = driver.watch, driver.motion
    for j in range(motion.joints):
        # A healthy arm sags a little below its command, and would sink further with each reset.
        if state.generation == 0 or abs(state.q[j] - motion.q[j]) > watch.kept[j]:
            motion.q[j] = state.cmd[j] = state.q[j]
        if max(motion.lower[j] - state.q[j], state.q[j] - motion.upper[j]) > watch.tolerance[j]:
            checks.latch(watch, Fault.OUT_OF_RANGE, j, state.q[j])
    restart(driver.curve, motion)
    forward(chain, motion.q, frames)
    exempt_low_shapes(driver.floor, frames)
    watch.goal_silence = watch.error_ticks = 0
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
    overdue = max(watch.arm_silence - 1, watch.goal_silence - driver.curve.steps)
    if watch.on_rail:
        overdue = max(overdue, watch.rail_silence - watch.rail_interval)
    return STALE if overdue >= watch.grace else FOLLOWING


@inline
def _stay_at_rest(driver: Record, state: Record) -> None:
    """Setpoints that return during a stop must not restart an arm that has braked without them.

    They begin again from where it stands. Torque mode holds the arm by itself. An arm on a rail is
    left to finish, since setpoints that began again would make up for the carriage's lag twice.
    """
    watch = driver.watch
    if watch.mode in MODES and not watch.on_rail and not checks.moving(driver.motion):
        restart(driver.curve, driver.motion)
        state.generation, state.driver_state = state.generation + 1, HOLDING


@kernel
def _write_command(driver: Record, goal: Record, state: Record, command: Record) -> None:
    """Apply the mode's law, then hold its speeds to the velocity and acceleration limits."""
    watch, motion = driver.watch, driver.motion
    if watch.mode != POSITION:
        command.mode = watch.mode
    elif goal.servo_mode in MODES:  # any other is a fault, and the arm brakes in the last mode
        command.mode = goal.servo_mode
    apply_law(motion, state, state.driver_state == FOLLOWING and watch.arm_silence == 0, command)
    for j in range(motion.joints):
        most, change = motion.velocity[j], motion.acceleration[j] * motion.dt
        speed, last = clip(command.qd[j], -most, most), motion.sent_qd[j]
        command.qd[j] = motion.sent_qd[j] = clip(speed, last - change, last + change)
        state.cmd[j], state.cmd_qd[j] = motion.q[j], motion.qd[j]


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

    checks.read_arm(watch, motion, measured, fresh, state)
    ready = watch.arm_silence == 0
    if watch.on_rail:
        checks.read_rail(watch, motion.dt, rail, state, now)
        ready = ready and watch.rail_silence < watch.rail_interval
    sensed, ready = ready, ready and driver.body.samples >= watch.warm_up
    if was == STARTING and ready and not watch.fault:
        begin_generation(driver, chain, frames, state)
    elif was != STARTING and was != FAULT:
        checks.read_goal(driver, goal, state, now)
        checks.watch_following(watch, motion, state)
        checks.watch_halt(watch, motion, control.halt, orphaned)

    state.driver_state = _next_state(driver, state, ready)
    if control.halt and was == STALE and state.driver_state == FOLLOWING:
        _stay_at_rest(driver, state)
    if state.driver_state == FOLLOWING or state.driver_state == STALE:
        sample(driver.curve, motion, now)
    if state.driver_state == FOLLOWING:
        follow(motion, driver.curve)
        if checks.must_slow_down(driver.curve, motion):
            slow_down(motion)
        link = endangered_link(driver.floor, motion, chain, frames)
        if link:
            checks.latch(watch, Fault.FLOOR, link, 0.0)
            state.driver_state = FAULT
    if state.driver_state != FOLLOWING:
        brake(motion)
    advance(motion)

    _write_command(driver, goal, state, command)
    _write_pose(driver, chain, frames, state)
    end_exemptions(driver.floor, frames)
    if sensed:
        observe(driver, chain, frames, state)

    if control.resets != watch.resets:
        watch.resets, watch.reset_wanted = control.resets, was == FAULT
    if state.driver_state == FAULT and was != FAULT:
        return REPORT
    return RECOVER if watch.reset_wanted and not checks.moving(motion) else NOTHING
