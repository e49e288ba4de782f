"""The compiled part of one-shot inverse kinematics: Levenberg-Marquardt, from start after start."""

import math
from typing import Any

import numpy as np

from ulna.common.jit import Record, inline, kernel
from ulna.common.records import aligned_record
from ulna.common.simd import inner, put_scaled
from ulna.common.sizes import MAX_JOINTS
from ulna.common.spatial import (
    add,
    clamp,
    cross,
    dot,
    from_quaternion,
    norm,
    pose_gap,
    position_of,
    put_pose,
    quaternion,
    rotation_of,
    scale,
    vec,
    wrap,
)
from ulna.common.stack import stack_record, zero_vector
from ulna.kinematics.arm_angle import arm_angle
from ulna.kinematics.chain import FRAMES, forward, jacobian
from ulna.kinematics.least_squares import damped_step

TOLERANCE = 1e-9  # m and rad
_ITERATIONS = 200  # from each start
_DISTINCT = 0.1  # rad or m, in some joint
_TURN = 2.0 * math.pi

_SEARCH = aligned_record(
    ("target", "f8", (3, 4)),
    ("angle", "f8"),  # the arm angle wanted, or nan
    ("free", "i8"),  # bit r is set if axis r of x, y, z, rx, ry, rz is left free
    # At the present posture: seven errors (position, orientation, arm angle) and their Jacobian.
    ("frames", FRAMES),
    ("error", "f8", 8),
    ("rows", "f8", (7, MAX_JOINTS)),
    ("factor", "f8", (7, 7)),
)
_empty_search = stack_record(_SEARCH)


@inline
def linearise(chain: Record, target: Any, q: Any, frames: Record, rows: Any, error: Any) -> float:
    """Write `frames`, the tip's Jacobian and its six errors from `target`. Returns |error|^2."""
    forward(chain, q, frames)
    jacobian(chain, frames, chain.links - 1, position_of(frames.tip), rows)
    shift, turn = pose_gap(frames.tip, target)
    for axis in range(3):
        error[axis], error[axis + 3] = shift[axis], turn[axis]
    return dot(shift, shift) + dot(turn, turn)


@inline
def _to_rotation_vector_rates(rows: Any, error: Any, n: int) -> None:
    """The turn about a free axis stays large, so angular velocity is not the rate of the rotation
    vector. The inverse of SO(3)'s right Jacobian converts the one to the other."""
    turn = vec(error[3:])
    size = max(norm(turn), 1e-4)
    curvature = (1.0 - 0.5 * size / math.tan(0.5 * size)) / size**2
    for j in range(n):
        spin = rows[3, j], rows[4, j], rows[5, j]
        once = cross(turn, spin)
        rate = add(spin, add(scale(once, 0.5), scale(cross(turn, once), curvature)))
        rows[3, j], rows[4, j], rows[5, j] = rate


@kernel
def _linearise_task(chain: Record, s: Record, q: Any) -> float:
    """As `linearise`, with the arm angle as a seventh row, and zeros in the free rows."""
    rows, error = s.rows, s.error
    linearise(chain, s.target, q, s.frames, rows, error)
    error[6] = error[7] = 0.0
    if not math.isnan(s.angle):
        error[6] = wrap(s.angle - arm_angle(chain, s.frames, rows[6])[0])
    if s.free >> 3:
        _to_rotation_vector_rates(rows, error, len(q))
    for r in range(6):
        if s.free >> r & 1:
            error[r] = 0.0
            for j in range(len(q)):
                rows[r, j] = 0.0
    return inner(error, error, 7)


@kernel
def _descend(chain: Record, s: Record, q: Any, lower: Any, upper: Any) -> float:
    """Move `q` to the nearest minimum of the error. Returns |error|^2, and leaves it in `s`."""
    n, previous = len(q), zero_vector()
    cost, gain, slow_steps = _linearise_task(chain, s, q), 0.1, 0
    for _ in range(_ITERATIONS):
        if cost < (0.01 * TOLERANCE) ** 2 or slow_steps > 5:
            break
        put_scaled(previous, q, 1.0, n)
        damping = gain * math.sqrt(cost) + 1e-13
        if math.isnan(s.angle):
            damped_step(s.rows, s.error, 6, q, lower, upper, damping, np.inf, s.factor)
        else:
            damped_step(s.rows, s.error, 7, q, lower, upper, damping, np.inf, s.factor)
        new_cost = _linearise_task(chain, s, q)
        slow_steps = slow_steps + 1 if new_cost > 0.99 * cost else 0
        if new_cost < cost:
            cost, gain = new_cost, max(gain / 3, 1e-6)
        else:
            put_scaled(q, previous, 1.0, n)
            cost, gain = _linearise_task(chain, s, q), 10 * gain
    return cost


@inline
def unwind(q: Any, near: Any, lower: Any, upper: Any, periodic: Any) -> None:
    """Add the whole turns that bring each joint nearest to `near` in its range."""
    for j in range(len(q)):
        least, most = np.ceil((lower[j] - q[j]) / _TURN), np.floor((upper[j] - q[j]) / _TURN)
        turns = clamp(np.rint((near[j] - q[j]) / _TURN), least, most) if periodic[j] else 0.0
        q[j] = clamp(q[j] + _TURN * turns, lower[j], upper[j])


@inline
def _gap(a: Any, b: Any) -> float:
    """The largest difference in any joint."""
    gap = 0.0
    for j in range(len(a)):
        gap = max(gap, abs(a[j] - b[j]))
    return gap


@kernel
def search(
    chain: Record,
    ranges: Any,
    pose: Any,
    angle: float,
    free: int,
    seed: Any,
    draws: Any,
    effort: tuple[float, int],
    found: Any,
    miss: Any,
) -> int:
    """Fill the rows of `found` with distinct solutions, and return how many there are.

    The first start is `seed`, and each row of `draws`, in [0, 1), gives another. `effort` holds a
    distance from the seed within which its own solution is enough, and the number of starts to
    try after the first solution. With no solution, found[0] is the best attempt and `miss` its
    seven errors. `ranges` is `Model.ranges`.
    """
    (near_enough, left), lower, upper = effort, ranges[0], ranges[1]
    n, s, count, least = len(seed), _empty_search(), 0, np.inf
    x, y, z, w = quaternion(rotation_of(pose))  # a caller's rotation may be slightly off
    put_pose(s.target, from_quaternion(x, y, z, w), position_of(pose))
    s.angle, s.free = angle, free
    q, home = zero_vector()[:n], zero_vector()
    for j in range(n):
        q[j] = home[j] = clamp(seed[j], lower[j], upper[j])
    for start in range(len(draws) + 1):
        for j in range(n if start else 0):
            low, high = max(lower[j], home[j] - _TURN), min(upper[j], home[j] + _TURN)
            q[j] = low + (high - low) * draws[start - 1, j]
        cost = _descend(chain, s, q, lower, upper)
        unwind(q, home, lower, upper, ranges[2])
        solved = new = cost < TOLERANCE**2
        for k in range(count):
            new = new and _gap(q, found[k]) > _DISTINCT
        if new or (not count and cost < least):
            for j in range(n):
                found[count, j] = q[j]
            for r in range(7):
                miss[r] = s.error[r]
            count, least = count + new, cost
        left -= count > 0
        if (
            count == len(found)
            or left < 0
            or (solved and not start and _gap(q, home) < near_enough)
        ):
            break
    return count
