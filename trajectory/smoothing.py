"""Turns targets that arrive at any uneven rate into motion with continuous acceleration.

Three first-order lags in a row, the first of them limited in speed. Their rate follows the interval
between targets: a 10 Hz policy is smoothed a lot, and a 90 Hz hand controller lags little.
"""

import math
from typing import Any

from ulna.common import spatial
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import (
    Vec,
    add,
    dot,
    norm,
    pose_gap,
    put,
    rotate,
    rotation_of,
    scale,
    sub,
    vec,
)
from ulna.trajectory.behaviours.state import angular, at_most, clip, floats, record
from ulna.trajectory.records import LEVER, copy_pose
from ulna.trajectory.windup import overrun, safe_share, stopping_ticks

LAGS = 3
_SLOWEST, _FASTEST = 8.0, 40.0  # 1/s
_GENTLEST = 0.2  # m/s^2 at which a twist slows, however slowly the joints brake
_RETUNE = 3.0  # 1/s: a sudden change of rate would be a step in velocity
_MAX_LEAD = 0.02  # m, or rad: how far the output may run ahead of a hand that cannot follow

# Stage 0 is the target; the last is the output.
SMOOTHER = record(
    floats("pose", LAGS + 1, 3, 4),
    floats("arm_angle", LAGS + 1),
    "rate",  # 1/s, of each lag
    floats("stride", 2, 3),  # the output's last shift and turn
)


@kernel
def displace(pose: Any, shift: Vec, turn: Vec) -> None:
    """Move a pose along and about the world's axes."""
    unit = spatial.quaternion(spatial.compose(spatial.exp(turn), rotation_of(pose)))
    spatial.put_pose(pose, spatial.from_quaternion(*unit), add(spatial.position_of(pose), shift))


@inline
def _aim(smoother: Record, stream: Record, dt: float) -> None:
    target, asked = smoother.pose[0], not math.isnan(stream.arm_angle)
    if stream.is_twist:
        shift, turn = vec(stream.twist), angular(stream.twist)
        if stream.tool_axes:
            axes = rotation_of(smoother.pose[LAGS])
            shift, turn = rotate(axes, shift), rotate(axes, turn)
        shift, turn = at_most(shift, stream.speed), at_most(turn, stream.angular_speed)
        displace(target, scale(shift, dt), scale(turn, dt))
        if asked:
            smoother.arm_angle[0] += dt * clip(stream.arm_angle, stream.angular_speed)
    else:
        copy_pose(target, stream.pose)
        if asked:
            smoother.arm_angle[0] += spatial.wrap(stream.arm_angle - smoother.arm_angle[0])


@inline
def _followable(
    smoother: Record, solvers: Any, shift: Vec, turn: Vec, dt: float
) -> tuple[Vec, Vec]:
    """A twist's stride, slowing no faster than the joints can, and short of any singularity."""
    last_shift, last_turn = vec(smoother.stride[0]), vec(smoother.stride[1])
    last2 = dot(last_shift, last_shift) + LEVER**2 * dot(last_turn, last_turn)
    kept = (dot(shift, last_shift) + LEVER**2 * dot(turn, last_turn)) / (last2 + 1e-300)
    ticks = min(stopping_ticks(solvers), math.sqrt(last2) / (_GENTLEST * dt * dt))
    more = max(1.0 - 1.0 / ticks - kept, 0.0) if ticks > 1.0 else 0.0
    shift, turn = add(shift, scale(last_shift, more)), add(turn, scale(last_turn, more))
    share = safe_share(solvers, shift, turn, True)
    return scale(shift, share), scale(turn, share)


@kernel
def smooth(
    smoothers: Any, streams: Any, solvers: Any, hand: Any, arm_angle: float, dt: float
) -> float:
    """Advance by dt from `hand` and `arm_angle`. Write the new pose to `hand`; return the angle."""
    smoother, stream = smoothers[0], streams[0]
    if stream.is_twist:
        shift, turn = vec(smoother.stride[0]), vec(smoother.stride[1])
        share = overrun(solvers, hand, smoother.pose[LAGS], shift, turn, True)
        shift, turn = scale(shift, -share), scale(turn, -share)
    else:
        shift, turn = pose_gap(smoother.pose[LAGS], hand)
        shift = sub(shift, at_most(shift, _MAX_LEAD))
        turn = sub(turn, at_most(turn, 3.0 * _MAX_LEAD))
    swing = spatial.wrap(arm_angle - smoother.arm_angle[LAGS])
    swing -= clip(swing, 10.0 * _MAX_LEAD)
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
        shift = at_most(scale(shift, gain), stream.speed * dt)
        turn = at_most(scale(turn, gain), most)
        displace(smoother.pose[i], shift, turn)
        swing = gain * (smoother.arm_angle[i - 1] - smoother.arm_angle[i])
        smoother.arm_angle[i] += clip(swing, most)
    stride = _followable(smoother, solvers, shift, turn, dt) if stream.is_twist else (shift, turn)
    for i in range(LAGS + 1 if stride != (shift, turn) else 0):
        displace(smoother.pose[i], sub(stride[0], shift), sub(stride[1], turn))
    put(smoother.stride[0], stride[0])
    put(smoother.stride[1], stride[1])
    copy_pose(hand, smoother.pose[LAGS])
    return smoother.arm_angle[LAGS]
