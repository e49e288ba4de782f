"""One tick of a stream: take the new targets, sample the buffer, smooth, and track.

`f` is the unit's FOLLOWER record, and `stream` the newest STREAM. `hand` and `angle` are the pose
and the arm angle that the unit has reached, without the behaviours' offset.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import (
    ZERO,
    add,
    cross,
    position_of,
    put,
    rotation_of,
    scale,
    sub,
    unrotate,
    wrap,
)
from ulna.common.stack import zero_vector
from ulna.kinematics.arm_state import empty_frames
from ulna.kinematics.chain import forward
from ulna.kinematics.solver.interface import arm_of
from ulna.shm.goals import JOINT_TARGETS, POSE_TARGETS, TOOL_TWISTS
from ulna.shm.ring import read_since
from ulna.trajectory import smoothing
from ulna.trajectory.behaviours.state import clip
from ulna.trajectory.records import copy_pose
from ulna.trajectory.stream import buffer, tracker, values
from ulna.trajectory.stream.twist import follow_twist
from ulna.trajectory.stream.values import ELBOW, HAND, copy

_SETTLED = 1e-6  # rad, or rad/s


@kernel
def _begin(f: Record, stream: Record, arm: Record, hand: Any) -> None:
    """Start a kind of target from where the unit is, at the speed that it has."""
    start, n = zero_vector(), arm.n if stream.kind == JOINT_TARGETS else ELBOW + 1
    shift, turn = (ZERO, ZERO) if f.offset else tracker.hand_motion(arm, arm.step)
    shift = add(shift, cross(turn, sub(position_of(hand), position_of(arm.pose))))
    copy_pose(f.pose, hand)
    if stream.kind == JOINT_TARGETS:
        copy(start, arm.q, n)
        copy(f.step, arm.step, n)
    elif stream.kind == POSE_TARGETS:
        values.from_pose(start, hand, start)
        values.from_motion(f.step, start, shift, turn)
    else:
        put(f.step, shift)
        put(f.step[3:], turn)
        if stream.kind == TOOL_TWISTS:
            shift, turn = unrotate(rotation_of(hand), shift), unrotate(rotation_of(hand), turn)
        put(start, scale(shift, 1.0 / f.dt))
        put(start[3:], scale(turn, 1.0 / f.dt))
    for j in range(n):
        f.reference[j] = f.wanted[j] = start[j]
        smoothing.rest_at(f.smoother, j, start[j])
    f.smoother.delay, f.steers_elbow = stream.smoothing, False
    f.first, f.taken, f.buffer.width, f.buffer.count = stream.first, stream.first - 1, n, 0
    buffer.append(f.buffer, f.now - f.dt, start)


@inline
def _take_over_elbow(f: Record, stream: Record, angle: float) -> None:
    value = angle if stream.kind == POSE_TARGETS else 0.0
    f.steers_elbow, f.reference[ELBOW], f.wanted[ELBOW], f.step[ELBOW] = True, angle, angle, 0.0
    smoothing.rest_at(f.smoother, ELBOW, value)
    for i in range(f.buffer.count):
        f.buffer.value[i, ELBOW] = value


@inline
def _add(f: Record, stream: Record, knot: Record) -> None:
    buffer.cut(f.buffer, knot.keep)
    value, last = zero_vector(), f.buffer.value[f.buffer.count - 1]
    if stream.kind == POSE_TARGETS:
        values.from_pose(value, knot.pose, last)
        swing = 0.0 if math.isnan(knot.arm_angle) else wrap(knot.arm_angle - last[ELBOW])
        value[ELBOW] = last[ELBOW] + swing
    else:
        value[ELBOW] = knot.arm_angle
        copy(value, knot.values, f.buffer.width if stream.kind == JOINT_TARGETS else 6)
    buffer.append(f.buffer, knot.time, value)


@kernel
def take(
    fs: Any, streams: Any, solver: Any, ring: Any, knots: Any, words: Any, hand: Any, angle: float
) -> None:
    """Put the new targets into the buffer. Each is read from `ring` to `words`, alias `knots`."""
    f, stream, old, new = fs[0], streams[0], zero_vector(), zero_vector()
    if f.first != stream.first:
        _begin(f, stream, arm_of(solver), hand)
    if stream.steers_elbow and not f.steers_elbow:
        _take_over_elbow(f, stream, angle)
    buffer.forget(f.buffer, f.now)
    buffer.sample(f.buffer, f.now - f.dt, old)  # where the last tick left off
    while f.taken < stream.last and read_since(ring, f.taken, words)[0]:
        if knots[0].seq > stream.last:  # these were overwritten, and newer ones will follow
            break
        f.taken = knots[0].seq
        _add(f, stream, knots[0])
    buffer.sample(f.buffer, f.now - f.dt, new)
    for j in range(f.buffer.width):
        smoothing.fade_in(f.smoother, j, new[j] - old[j])
    # Targets are expected to keep up a speed only if the arm has it already: a step is no ramp.
    n = f.buffer.width if stream.kind == JOINT_TARGETS else HAND
    speed = min(buffer.speed_to(f.buffer, f.buffer.count - 1, n), values.length(f.step, n) / f.dt)
    f.end_speed = 0.0 if stream.chunk else speed


@inline
def _elbow_rests(f: Record, stream: Record) -> bool:
    """Whether the targets have stopped steering the elbow, and the last has been played."""
    left = f.buffer.value[f.buffer.count - 1, ELBOW] - smoothing.output(f.smoother, ELBOW)
    return not stream.steers_elbow and abs(left) < _SETTLED


@kernel
def advance(fs: Any, streams: Any, solver: Any, hand: Any, angle: float, joints: Any) -> float:
    """Write the new reference to `hand`, and to `joints` if it has any. Return its arm angle."""
    f, stream, arm, target = fs[0], streams[0], arm_of(solver), zero_vector()
    if f.now > f.buffer.time[f.buffer.count - 1] + 0.5 * f.smoother.delay:
        f.end_speed = 0.0  # the next target is more than a little late
    buffer.sample(f.buffer, f.now, target)
    smoothing.smooth(f.smoother, target, f.buffer.width, stream.smoothing, f.dt)
    if stream.kind == JOINT_TARGETS:
        tracker.follow_joints(f, stream, solver)
        copy(joints, f.reference, arm.n)
        frames = empty_frames()
        forward(arm.chain, f.reference, frames)
        copy_pose(hand, frames.tip)
        return math.nan
    lead = wrap(f.reference[ELBOW] - angle)
    f.reference[ELBOW] -= lead - clip(lead, tracker.MAX_SWING_LEAD)
    if stream.kind == POSE_TARGETS:
        tracker.follow_pose(f, stream, solver, hand)
    else:
        follow_twist(f, stream, solver, hand)
    copy_pose(hand, f.pose)
    f.steers_elbow &= not _elbow_rests(f, stream)
    return f.reference[ELBOW] if f.steers_elbow else math.nan
