"""Keeps a velocity input on its line: it slows ahead of a singularity, and waits for a held arm.

A stride of the command is always shortened as a whole. Taking out only the part that points out of
the workspace, or into an obstacle, would let the rest slide the hand along that surface.
"""

import math
from typing import Any

from ulna.common.jit import kernel
from ulna.common.simd import inner
from ulna.common.spatial import Vec
from ulna.common.stack import zero_twist, zero_vector
from ulna.kinematics.solver.interface import arm_of, look_ahead, task_error, task_motion
from ulna.kinematics.solver.limits import stopping_step

# How far a command may run ahead of the arm: m, rad, and rad of arm angle
MAX_LEAD, MAX_TURN_LEAD, MAX_SWING_LEAD = 0.001, 0.004, 0.02
_LEAST_GAIN = 0.03  # reaches of the hand's motion for a radian of the joints', at which it stops
_BRAKING = 0.3  # of the acceleration limits


@kernel
def safe_share(solver: Any, shift: Vec, turn: Vec) -> float:
    """The share of the next stride that leaves the joints time to stop short of a singularity.

    Towards full reach, the hand's motion for a unit of the joints' falls in a straight line to 0.
    """
    arm, stride, way, ticks2 = arm_of(solver), zero_twist(), zero_vector(), 0.0
    task_motion(solver, arm.pose, shift, turn, stride)
    falling = look_ahead(solver, stride, way)
    if falling <= 0.0:
        return 1.0
    length = math.sqrt(inner(way, way, arm.n))
    for j in range(arm.n):
        ticks2 = max(ticks2, abs(way[j]) / length * arm.per_change[j])
    room = max(1.0 - _LEAST_GAIN * length / math.sqrt(inner(stride, stride, 6)), 0.0) / falling
    return min(stopping_step(room, _BRAKING / ticks2) / length, 1.0)


@kernel
def overrun(solver: Any, reached: Any, command: Any, shift: Vec, turn: Vec) -> float:
    """The share of the stride (`shift`, `turn`) that took `command` too far ahead of `reached`."""
    gap, stride = zero_twist(), zero_twist()
    metres, radians = task_error(solver, reached, command, gap)
    excess = 1.0 - 1.0 / max(metres / MAX_LEAD, radians / MAX_TURN_LEAD, 1.0)
    # In the solver's own units the gap is square to the edge of what the arm can reach.
    task_motion(solver, reached, shift, turn, stride)
    outwards = inner(gap, stride, 6)
    if not excess or outwards <= 0.0:
        return 0.0
    return min(excess * inner(gap, gap, 6) / outwards, 1.0)
