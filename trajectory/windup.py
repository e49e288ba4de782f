"""Keeps a velocity input on its line: it slows ahead of a singularity, and waits for a held arm.

A stride of the command is always shortened as a whole. Taking out only the part that points out of
the workspace, or into an obstacle, would let the rest slide the hand along that surface.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.simd import inner
from ulna.common.spatial import Vec, scale, unrotate
from ulna.kinematics.chain import forward
from ulna.kinematics.solver.hand import hand_error, least_norm, task_axes
from ulna.kinematics.solver.limits import stopping_step

# How far a command may run ahead of the arm: m, rad, and rad of arm angle
LEASH, TURN_LEASH, SWING_LEASH = 0.001, 0.004, 0.02
_LEAST_GAIN = 0.03  # reaches of the hand's motion for a radian of the joints', at which it stops
_BRAKING = 0.3  # of the acceleration limits
_PROBE = 0.01  # rad


@inline
def _put_stride(s: Record, pose: Any, shift: Vec, turn: Vec, out: Any) -> None:
    """In the axes and units of `hand_error`."""
    axes = task_axes(s, pose)
    out[0], out[1], out[2] = unrotate(axes, scale(shift, 1.0 / s.reach))
    out[3], out[4], out[5] = unrotate(axes, turn)


@kernel
def safe_share(s: Record, shift: Vec, turn: Vec) -> float:
    """The share of the next stride that leaves the joints time to stop short of a singularity.

    The gain is the hand's motion for a unit of the joints'. Towards full reach it falls in a
    straight line to zero, and its slope shows in how a short probe falls behind the linear model.
    """
    n, stride, way, back = s.n, s.six[0], s.work[0], s.work[1]
    _put_stride(s, s.pose, shift, turn, stride)
    size = math.sqrt(inner(stride, stride, 6))
    least_norm(s, stride, way)
    length, ticks2 = math.sqrt(inner(way, way, n)), 0.0
    if length < 1e-12:
        return 1.0
    for j in range(n):
        s.probe_q[j] = s.q[j] + _PROBE * way[j] / length
        ticks2 = max(ticks2, abs(way[j]) / length * s.per_change[j])
    forward(s.chain, s.probe_q, s.probe)
    hand_error(s, s.probe.tip, s.pose, stride)
    least_norm(s, stride, back)
    falling = 2.0 * (inner(back, way, n) / length + _PROBE) / _PROBE**2  # of the gain, per rad
    if falling <= 0.0:
        return 1.0
    room = max(1.0 - _LEAST_GAIN * length / size, 0.0) / falling
    return min(stopping_step(room, _BRAKING / ticks2) / length, 1.0)


@kernel
def overrun(s: Record, reached: Any, command: Any, shift: Vec, turn: Vec) -> float:
    """The share of the stride (`shift`, `turn`) that took `command` too far ahead of `reached`."""
    gap, stride = s.six[0], s.six[1]
    metres, radians = hand_error(s, reached, command, gap)
    excess = 1.0 - 1.0 / max(metres / LEASH, radians / TURN_LEASH, 1.0)
    # In the solver's own units the gap is square to the edge of what the arm can reach.
    _put_stride(s, reached, shift, turn, stride)
    outwards = inner(gap, stride, 6)
    if not excess or outwards <= 0.0:
        return 0.0
    return min(excess * inner(gap, gap, 6) / outwards, 1.0)
