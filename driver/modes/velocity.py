"""Velocity mode: nothing else closes the position loop, so a slow trim takes out the drift."""

from ulna.common.jit import Record, inline
from ulna.driver.motion import clip

_GAIN = 5.0  # 1/s, from drift to trim
_MOST_TRIM = 0.1  # as a share of the velocity limit


@inline
def law(motion: Record, state: Record, feedback: bool, command: Record) -> None:
    for j in range(motion.joints):
        command.q[j], command.qd[j] = motion.q[j], motion.qd[j]
        if feedback and not state.failed_joints >> j & 1:
            drift = motion.q[j] - motion.qd[j] * motion.dt - state.q[j]
            most = _MOST_TRIM * motion.velocity[j]
            command.qd[j] += clip(_GAIN * drift, -most, most)
