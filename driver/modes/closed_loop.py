"""Position mode with the loop closed on the sensed joints, for servos that lag or sag:

    sent = command + trim,    trim' = gain (command - sensed)

A servo that lags by T seconds then errs by T q'' / gain, in place of T q'. The sum is held to the
same limits as the command. Without a fresh measurement the trim fades.
"""

from ulna.common.jit import Record, inline
from ulna.driver.motion import CATCHING_UP, clip, speed_towards_end, stoppable_speed

# Anti-windup, for a blocked arm: the trim is at most so many seconds of the command's motion,
_LONGEST_LAG = 0.15
_SAG = 0.002  # and so many rad or m more


@inline
def _trim_rate(motion: Record, j: int, error: float) -> float:
    """It never asks for more braking than there is, which would make the loop swing."""
    trim, most = motion.trim[j], _LONGEST_LAG * abs(motion.qd[j]) + _SAG
    gap = clip(error, -most - trim, most - trim)
    fastest = stoppable_speed(abs(gap), CATCHING_UP * motion.acceleration[j], motion.dt)
    return clip(motion.loop_gain * gap, -fastest, fastest)


@inline
def law(motion: Record, state: Record, feedback: bool, command: Record) -> None:
    for j in range(motion.joints):
        before = motion.q[j] - motion.qd[j] * motion.dt
        sensed = feedback and not state.failed_joints >> j & 1
        error = before - state.q[j] if sensed else -motion.trim[j]
        sent, last = before + motion.trim[j], motion.sent_qd[j]
        up = speed_towards_end(motion, j, motion.upper[j] - sent)
        down = speed_towards_end(motion, j, sent - motion.lower[j])
        change = motion.acceleration[j] * motion.dt
        speed = clip(motion.qd[j] + _trim_rate(motion, j, error), -down, up)
        command.qd[j] = clip(speed, last - change, last + change)
        command.q[j] = sent + command.qd[j] * motion.dt
        motion.trim[j] = command.q[j] - motion.q[j]
