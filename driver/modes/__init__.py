"""The command laws, a file for each servo mode.

A law fills `command` from `motion`, the step that has passed the safety checks. `state` has the
measured joints, which it may use for `feedback` only while that is true.

Torque mode starts from the position law, and driver/torque/ then adds the torques.
"""

from ulna.common.jit import Record, inline
from ulna.driver.modes import closed_loop, position, velocity
from ulna.shm.layouts import ServoMode

# The modes that a setpoint may ask for
POSITION, VELOCITY = MODES = int(ServoMode.POSITION), int(ServoMode.VELOCITY)


@inline
def apply_law(motion: Record, state: Record, feedback: bool, command: Record) -> None:
    if motion.loop_gain > 0.0:
        closed_loop.law(motion, state, feedback, command)
    elif command.mode == VELOCITY:
        velocity.law(motion, state, feedback, command)
    else:
        position.law(motion, command)
