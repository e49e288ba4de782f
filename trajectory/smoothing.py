"""Turns targets that arrive at any uneven rate into motion with continuous acceleration.

Three first-order lags in a row, the first of them limited in speed. Their rate follows the interval
between targets: a 10 Hz policy is smoothed a lot, and a 90 Hz hand controller lags little.
"""

import math
from typing import Any

import numpy as np

from ulna.common import spatial
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import (
    Vec,
    add,
    compose,
    norm,
    pose_gap,
    position_of,
    put,
    put_pose,
    rotate,
    rotation_of,
    scale,
    sub,
    vec,
)
from ulna.trajectory.windup import overrun, safe_share

LAGS = 3
_SLOWEST, _FASTEST = 8.0, 40.0  # 1/s
_RETUNE = 3.0  # 1/s: a sudden change of rate would be a step in velocity
_LEASH = 0.02  # m, or rad: how far the output may run ahead of a hand that cannot follow

# Stage 0 is the target; the last is the output.
SMOOTHER = np.dtype(
    [
        ("pose", "f8", (LAGS + 1, 3, 4)),
        ("arm_angle", "f8", LAGS + 1),
        ("rate", "f8"),
        ("stride", "f8", (2, 3)),  # the output's last shift and turn
    ],
    align=True,
)


@inline
def _at_most(v: Vec, length: float) -> Vec:
    return scale(v, length / max(norm(v), length))


@kernel
def displace(pose: Any, shift: Vec, turn: Vec) -> None:
    """Move a pose along and about the world's axes."""
    x, y, z, w = spatial.quaternion(compose(spatial.exp(turn), rotation_of(pose)))
    put_pose(pose, spatial.from_quaternion(x, y, z, w), add(position_of(pose), shift))


@inline
def _aim(smoother: Record, stream: Record, dt: float) -> None:
    target, asked = smoother.pose[0], not math.isnan(stream.arm_angle)
    if stream.is_twist:
        linear, angular = vec(stream.twist), (stream.twist[3], stream.twist[4], stream.twist[5])
        if stream.tool_axes:
            axes = rotation_of(smoother.pose[LAGS])
            linear, angular = rotate(axes, linear), rotate(axes, angular)
        shift, turn = _at_most(linear, stream.speed), _at_most(angular, stream.angular_speed)
        displace(target, scale(shift, dt), scale(turn, dt))
        if asked:
            limit = stream.angular_speed
            smoother.arm_angle[0] += dt * min(max(stream.arm_angle, -limit), limit)
    else:
        put_pose(target, rotation_of(stream.pose), position_of(stream.pose))
        if asked:
            smoother.arm_angle[0] += spatial.wrap(stream.arm_angle - smoother.arm_angle[0])


@kernel
def smooth(
    smoothers: Any, streams: Any, solvers: Any, hand: Any, arm_angle: float, dt: float
) -> float:
    """Advance by dt, given where the arm is. Replace `hand` by its target; return the angle's."""
    smoother, stream = smoothers[0], streams[0]
    shift, turn = pose_gap(smoother.pose[LAGS], hand)
    shift, turn = sub(shift, _at_most(shift, _LEASH)), sub(turn, _at_most(turn, 3.0 * _LEASH))
    if stream.is_twist and norm(shift) + norm(turn) == 0.0:
        shift, turn = vec(smoother.stride[0]), vec(smoother.stride[1])
        share = overrun(solvers, hand, smoother.pose[LAGS], shift, turn)
        shift, turn = scale(shift, -share), scale(turn, -share)
    swing = spatial.wrap(arm_angle - smoother.arm_angle[LAGS])
    swing -= min(max(swing, -10.0 * _LEASH), 10.0 * _LEASH)
    if norm(shift) + norm(turn) + abs(swing) > 0.0:
        for i in range(LAGS + 1):
            displace(smoother.pose[i], shift, turn)
            smoother.arm_angle[i] += swing

    _aim(smoother, stream, dt)
    rate = min(max(1.5 / stream.interval, _SLOWEST), _FASTEST)
    smoother.rate += (rate - smoother.rate) * (min(_RETUNE * dt, 1.0) if smoother.rate else 1.0)
    gain = 1.0 - math.exp(-dt * smoother.rate)
    most = stream.angular_speed * dt
    for i in range(1, LAGS + 1):
        shift, turn = pose_gap(smoother.pose[i], smoother.pose[i - 1])
        shift = _at_most(scale(shift, gain), stream.speed * dt)
        turn = _at_most(scale(turn, gain), most)
        displace(smoother.pose[i], shift, turn)
        swing = gain * (smoother.arm_angle[i - 1] - smoother.arm_angle[i])
        smoother.arm_angle[i] += min(max(swing, -most), most)
    share = safe_share(solvers, shift, turn) if stream.is_twist else 1.0
    for i in range(LAGS + 1 if share < 1.0 else 0):
        displace(smoother.pose[i], scale(shift, share - 1.0), scale(turn, share - 1.0))
    put(smoother.stride[0], scale(shift, share))
    put(smoother.stride[1], scale(turn, share))
    put_pose(hand, rotation_of(smoother.pose[LAGS]), position_of(smoother.pose[LAGS]))
    return smoother.arm_angle[LAGS]
