"""The safety checks on what the driver is given. They are the same in every servo mode."""

import math

from ulna.common.jit import Record, inline, kernel
from ulna.driver.curve import extend
from ulna.driver.modes import MODES
from ulna.driver.motion import clip
from ulna.driver.records import STARTING, Fault

_ERROR_TIME = 0.01  # s for which a following error must last to be a fault
_AT_REST = 1e-3  # as a share of the velocity limit
_RAIL_HORIZON = 0.05  # s for which the rail's position is extrapolated at its last speed
_ON_CURVE = 1e-9  # rad or m


@inline
def latch(watch: Record, fault: Fault, culprit: int, amount: float) -> None:
    if watch.fault == 0:
        watch.fault, watch.culprit, watch.amount = fault.value, culprit, amount


@kernel
def moving(motion: Record) -> bool:
    moving = False
    for j in range(motion.joints):
        moving |= abs(motion.qd[j]) > _AT_REST * motion.velocity[j]
    return moving


@kernel
def read_arm(watch: Record, motion: Record, measured: Record, fresh: bool, state: Record) -> None:
    for j in range(watch.on_rail, motion.joints):
        if fresh and not math.isfinite(measured.q[j] + measured.qd[j] + measured.torque[j]):
            latch(watch, Fault.BAD_MEASUREMENT, j, 0.0)
            fresh = False
    if not fresh:
        watch.arm_silence += 1
        if watch.arm_silence > (watch.timeout if state.generation else watch.first_timeout):
            latch(watch, Fault.NO_MEASUREMENT, 0, watch.arm_silence * motion.dt)
        return
    missed, watch.measured_seq = measured.seq - watch.measured_seq, measured.seq
    if measured.braked and 4 * missed > 5 * watch.timeout and moving(motion):
        latch(watch, Fault.STALLED, 0, missed * motion.dt)
    watch.arm_silence, state.failed_joints = 0, measured.failed_joints
    for j in range(watch.on_rail, motion.joints):
        state.q[j], state.qd[j], state.torque[j] = measured.q[j], measured.qd[j], measured.torque[j]


@kernel
def read_rail(watch: Record, dt: float, rail: Record, state: Record, now: int) -> None:
    watch.rail_silence += 1
    if rail.ready and math.isfinite(rail.rail_position + rail.rail_speed):
        age = clip((now - rail.stamp) * 1e-9, 0.0, _RAIL_HORIZON)
        if rail.seq != watch.rail_seq:
            # After a lost tick the sample is already old. At most one of the rail's periods counts,
            # so that a pause of the whole machine is no silence.
            watch.rail_seq = rail.seq
            watch.rail_silence = min(int(age / dt), watch.rail_interval // 2)
        state.q[0], state.qd[0] = rail.rail_position + rail.rail_speed * age, rail.rail_speed
    if state.driver_state != STARTING and watch.rail_silence > watch.rail_interval + watch.timeout:
        latch(watch, Fault.NO_RAIL, 0, watch.rail_silence * dt)


@kernel
def read_goal(driver: Record, goal: Record, state: Record, now: int) -> None:
    watch, motion, curve = driver.watch, driver.motion, driver.curve
    if goal.seq != curve.seq and goal.generation == state.generation:
        curve.seq, watch.goal_silence = goal.seq, 0
        if goal.servo_mode not in MODES:
            latch(watch, Fault.BAD_MODE, 0, goal.servo_mode)
            return
        for j in range(motion.joints):
            if not (math.isfinite(goal.goal_q[j]) and math.isfinite(goal.goal_qd[j])):
                latch(watch, Fault.BAD_SETPOINT, j, 0.0)
                return
        extend(curve, motion, goal, now)
    elif curve.stamp >= 0:
        watch.goal_silence += curve.elapsed > 0.0  # not while it catches up with the last one
        if watch.goal_silence >= curve.steps + watch.timeout:
            latch(watch, Fault.NO_SETPOINT, 0, watch.goal_silence * motion.dt)


@kernel
def watch_following(watch: Record, motion: Record, state: Record) -> None:
    if watch.arm_silence:
        return
    for j in range(motion.joints):
        behind, allowed = motion.q[j] - state.q[j], watch.lag[j] * motion.qd[j]
        error = abs(behind - clip(behind, min(allowed, 0.0), max(allowed, 0.0)))
        if error > watch.following_error[j] and not state.failed_joints >> j & 1:
            watch.error_ticks += 1
            if watch.error_ticks * motion.dt >= _ERROR_TIME:
                latch(watch, Fault.FOLLOWING, j, abs(behind))
            return
    watch.error_ticks = 0


@inline
def watch_halt(watch: Record, motion: Record, halt: bool, orphaned: bool) -> None:
    """On a halt the trajectory process stops the arm on its path. If not, the driver brakes."""
    watch.halt_ticks = watch.halt_ticks + 1 if halt or orphaned else 0
    if orphaned and not moving(motion):
        latch(watch, Fault.ORPHANED, 0, 0.0)
    if watch.halt_ticks > watch.halt_timeout and moving(motion):
        latch(watch, Fault.HALT_IGNORED, 0, watch.halt_ticks * motion.dt)


@kernel
def must_slow_down(curve: Record, motion: Record) -> bool:
    """Whether a sensor that the setpoints rely on is overdue, and they will not brake in time.

    The setpoints are enough if they are braking already, and the command is on them. They are not
    if they come late, or if the command is behind them and would speed up to close the gap.
    """
    late = (curve.elapsed - curve.steps) * motion.dt
    if curve.valid_for >= 0.0:
        return 0.0 < curve.valid_for < late
    off_curve = False
    for j in range(motion.joints):
        off_curve |= abs(motion.q[j] + motion.next_qd[j] * motion.dt - curve.q[j]) > _ON_CURVE
    return off_curve or late > 0.0
