"""The command laws, a file for each servo mode. A new mode is listed here, in both places.

A law fills `command` from `motion`, the step that has passed the safety checks. `state` has the
measured joints, which it may use for `feedback` only while that is true.
"""

from ulna.common.jit import Record, inline
from ulna.driver.modes import closed_loop, position, velocity
from ulna.shm.layouts import ServoMode

POSITION, VELOCITY = MODES = int(ServoMode.POSITION), int(ServoMode.VELOCITY)


@inline
def apply_law(motion: Record, state: Record, feedback: bool, command: Record) -> None:
    if motion.loop_gain > 0.0:
        closed_loop.law(motion, state, feedback, command)
    elif command.mode == POSITION:
        position.law(motion, command)
    elif command.mode == VELOCITY:
        velocity.law(motion, state, feedback, command)
