"""Position mode: the arm's own servos close the loop, and the speed is their feed-forward."""

from ulna.common.jit import Record, inline


@inline
def law(motion: Record, command: Record) -> None:
    for j in range(motion.joints):
        command.q[j], command.qd[j] = motion.q[j], motion.qd[j]
