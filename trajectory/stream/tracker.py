"""Moves the reference after a smoothed pose or joints, inside the speeds and accelerations allowed.

    step = the target's own step + as much of the gap as leaves time to stop on it

A target that the joints can follow passes through unchanged. Any other is approached in a straight
line, no faster than leaves room to brake wherever the targets in the buffer stop.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.simd import inner
from ulna.common.spatial import Vec, clamp, norm
from ulna.common.stack import zero_twist, zero_vector
from ulna.kinematics.solver.hand import least_norm
from ulna.kinematics.solver.interface import arm_of, task_error, task_motion
from ulna.kinematics.solver.limits import stopping_step, usage
from ulna.shm.goals import JOINT_TARGETS
from ulna.trajectory import smoothing
from ulna.trajectory.behaviours.state import clip
from ulna.trajectory.stream import values
from ulna.trajectory.stream.buffer import step_limit
from ulna.trajectory.stream.values import ELBOW, HAND, copy, distance, length

_PLANNED, _HARDEST = 0.6, 0.95  # of the joints' limits: as a rule, and for an unforeseen stop
_CLOSING = 60.0  # 1/s, at which a small gap shrinks
# What the hand is given where the Jacobian promises less, as at a singularity, or far more
_SLOWEST, _GENTLEST, _SHARPEST = 0.05, 0.3, 15.0  # m/s, m/s^2, m/s^2
_SWINGING = 1.5  # rad/s^2, of the arm angle
# How far the reference may run ahead of an arm that cannot follow
_MAX_LEAD, _MAX_TURN_LEAD, MAX_SWING_LEAD = 0.02, 0.06, 0.2  # m, rad, rad


@inline
def hand_motion(arm: Record, joints: Any) -> tuple[Vec, Vec]:
    rows, n = arm.jacobian, arm.n
    shift = inner(rows[0], joints, n), inner(rows[1], joints, n), inner(rows[2], joints, n)
    return shift, (inner(rows[3], joints, n), inner(rows[4], joints, n), inner(rows[5], joints, n))


@kernel
def _limits(f: Record, stream: Record, solver: Any, way: Any, n: int) -> tuple[float, float]:
    """The longest step along `way`, and the greatest change of step along it."""
    arm, joints, size, dt = arm_of(solver), zero_vector(), length(way, n), f.dt
    if size < 1e-100:
        return 0.0, 1e-100
    if stream.kind == JOINT_TARGETS:
        copy(joints, way, n)
        shift, turn = hand_motion(arm, joints)
    else:
        motion = zero_twist()
        shift, turn = values.to_motion(way, f.reference)
        task_motion(solver, arm.pose, shift, turn, motion)
        least_norm(solver[0].hand, motion, joints, arm.n)
    ticks = 0.0
    for j in range(arm.n):
        ticks = max(ticks, abs(joints[j]) * arm.per_change[j])
    step = _HARDEST * arm.velocity_fraction * size / usage(arm, joints)
    change = arm.acceleration_fraction * size / ticks
    if stream.kind != JOINT_TARGETS:
        step = max(step, f.override * _SLOWEST * dt)
        change = clamp(change, _GENTLEST * dt**2, _SHARPEST * dt**2)
    seconds = max(norm(shift) / stream.speed, norm(turn) / stream.angular_speed, 1e-9 * size)
    return min(step, f.override * size * dt / seconds), change


@inline
def _closing(gap: float, braking: float, dt: float) -> float:
    """The step that brakes at a steady rate from afar, and fades out exponentially close up."""
    knee = braking / min(_CLOSING * dt, 1.0)
    return 2.0 * braking * gap / (math.sqrt(2.0 * braking * gap + knee**2) + knee)


@kernel
def _track(f: Record, stream: Record, solver: Any, target: Any, n: int) -> None:
    gap, step = zero_vector(), zero_vector()
    for j in range(n):
        gap[j] = f.wanted[j] - f.reference[j]
    far, braking = length(gap, n), _PLANNED * _limits(f, stream, solver, gap, n)[1]
    share = _closing(far, braking, f.dt) / far if far else 0.0
    for j in range(n):
        step[j] = target[j] - f.wanted[j] + share * gap[j]
    copy(f.wanted, target, n)

    most, change = _limits(f, stream, solver, step, n)
    ahead = step_limit(f.buffer, f.now, f.dt, f.reference, n, _PLANNED * change, f.end_speed)
    most, size = min(most, ahead), length(step, n)
    slowing = min(most, size) < length(f.step, n)
    for j in range(n):
        step[j] = step[j] * (most / size if size > most else 1.0) - f.step[j]

    most = (_HARDEST if slowing else _PLANNED) * _limits(f, stream, solver, step, n)[1]
    size = length(step, n)
    for j in range(n):
        f.step[j] += step[j] * (most / size if size > most else 1.0)
        f.reference[j] += f.step[j]


@inline
def _hold_back(f: Record, reached: Any, n: int, leads: float) -> None:
    """Anti-windup, for a reference that is `leads` times as far from the arm as it may be."""
    for j in range(n if leads > 1.0 else 0):
        back = (1.0 - 1.0 / leads) * (reached[j] - f.reference[j])
        f.reference[j] += back
        f.step[j] += clip(back, abs(f.step[j])) if back * f.step[j] < 0.0 else 0.0


@kernel
def follow_joints(f: Record, stream: Record, solver: Any) -> None:
    arm, target = arm_of(solver), zero_vector()
    if not f.offset:
        _hold_back(f, arm.q, arm.n, distance(f.reference, arm.q, arm.n) / _MAX_TURN_LEAD)
    for j in range(arm.n):
        within = clamp(smoothing.output(f.smoother, j), arm.lower[j], arm.upper[j])
        target[j] = arm.q[j] if arm.failed[j] else within
    _track(f, stream, solver, target, arm.n)


@inline
def _follow_elbow(f: Record, stream: Record) -> None:
    """Apart from the hand, which must not wait for an arm angle that is out of reach."""
    target, change = smoothing.output(f.smoother, ELBOW), _SWINGING * f.dt**2
    gap = f.wanted[ELBOW] - f.reference[ELBOW]
    step = target - f.wanted[ELBOW] + math.copysign(_closing(abs(gap), change, f.dt), gap)
    angles, last = f.buffer.value[:, ELBOW], f.buffer.count - 1
    if stream.chunk or f.now >= f.buffer.time[last] or angles[last] == angles[last - 1]:
        step = clip(step, stopping_step(_to_last_angle(f), change))
    step = clip(step, f.override * stream.angular_speed * f.dt)
    f.step[ELBOW] += clip(step - f.step[ELBOW], 2.0 * change)
    f.reference[ELBOW], f.wanted[ELBOW] = f.reference[ELBOW] + f.step[ELBOW], target


@inline
def _to_last_angle(f: Record) -> float:
    """The arm angle's way to the last target, through all that are still to come."""
    way, angle = 0.0, f.reference[ELBOW]
    for i in range(f.buffer.count):
        if f.buffer.time[i] > f.now or i == f.buffer.count - 1:
            way, angle = way + abs(f.buffer.value[i, ELBOW] - angle), f.buffer.value[i, ELBOW]
    return way


@kernel
def follow_pose(f: Record, stream: Record, solver: Any, hand: Any) -> None:
    """`hand` is where the hand got to."""
    target, reached, error = zero_vector(), zero_vector(), zero_twist()
    for j in range(HAND):
        target[j] = smoothing.output(f.smoother, j)
    values.normalise(target)
    if values.opposed(f.reference, target):  # the target is half a turn ahead: go the short way
        values.scale_quaternion(f.reference, -1.0)
        values.scale_quaternion(f.step, -1.0)
    values.from_pose(reached, hand, f.reference)
    values.to_pose(f.pose, f.reference)
    metres, radians = task_error(solver, hand, f.pose, error)
    _hold_back(f, reached, HAND, max(metres / _MAX_LEAD, radians / _MAX_TURN_LEAD))
    _track(f, stream, solver, target, HAND)
    values.normalise(f.reference)
    values.to_pose(f.pose, f.reference)
    _follow_elbow(f, stream)
