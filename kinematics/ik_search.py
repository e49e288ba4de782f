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
_EXTRA_STARTS = 10  # after the first solution, in case one ends nearer
_SAME_BRANCH = 1.0  # rad or m; the seed's own solution is taken if no joint moves farther
_TRAVEL = 4.0  # rad that the joints are likely to move, at most, for each unit of error
_NEAR_MISS, _AROUND = 1e-3, 0.3  # an error, in m and rad; rad from that posture
_DISTINCT = 0.1  # rad or m, in some joint
_STARTS_PER_POSTURE = 8
_TURN = 2.0 * math.pi

_SEARCH = aligned_record(
    ("target", "f8", (3, 4)),
    ("angle", "f8"),  # the arm angle wanted, or nan
    ("free", "i8"),  # bit r is set if axis r of x, y, z, rx, ry, rz is left free
    ("seed", "f8", MAX_JOINTS),
    ("lower", "f8", MAX_JOINTS),
    ("upper", "f8", MAX_JOINTS),
    ("periodic", "f8", MAX_JOINTS),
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


@inline
def nearest_turn(q: float, near: float, lower: float, upper: float) -> float:
    """The same angle as q, with the whole turns that bring it nearest to `near` in its range."""
    least, most = np.ceil((lower - q) / _TURN), np.floor((upper - q) / _TURN)
    return clamp(q + _TURN * clamp(np.rint((near - q) / _TURN), least, most), lower, upper)


@inline
def _unwound(s: Record, q: Any, j: int) -> float:
    if s.periodic[j] and abs(q[j] - s.seed[j]) > math.pi:
        return nearest_turn(q[j], s.seed[j], s.lower[j], s.upper[j])
    return q[j]


@inline
def _distance(s: Record, q: Any) -> float:
    """From the seed, the short way round."""
    squares = 0.0
    for j in range(len(q)):
        squares += (_unwound(s, q, j) - s.seed[j]) ** 2
    return math.sqrt(squares)


@inline
def _gap(a: Any, b: Any) -> float:
    """The largest difference in any joint."""
    gap = 0.0
    for j in range(len(a)):
        gap = max(gap, abs(a[j] - b[j]))
    return gap


@kernel
def _descend(chain: Record, s: Record, q: Any, within: float) -> float:
    """Move `q` to the nearest minimum of the error. Returns |error|^2, and leaves the error in `s`.

    It gives up once it is unlikely to end `within` this distance of the seed.
    """
    n, previous = len(q), zero_vector()
    cost, gain, slow_steps = _linearise_task(chain, s, q), 0.1, 0
    for _ in range(_ITERATIONS):
        size = math.sqrt(cost)
        if size < 0.01 * TOLERANCE or slow_steps > 5 or _distance(s, q) - _TRAVEL * size > within:
            break
        put_scaled(previous, q, 1.0, n)
        damping = gain * size + 1e-13
        if math.isnan(s.angle):  # a constant number of rows lets the loops unroll
            damped_step(s.rows, s.error, 6, q, s.lower, s.upper, damping, np.inf, s.factor)
        else:
            damped_step(s.rows, s.error, 7, q, s.lower, s.upper, damping, np.inf, s.factor)
        new_cost = _linearise_task(chain, s, q)
        slow_steps = slow_steps + 1 if new_cost > 0.99 * cost else 0
        if new_cost < cost:
            cost, gain = new_cost, max(gain / 3, 1e-6)
        else:
            put_scaled(q, previous, 1.0, n)
            cost, gain = _linearise_task(chain, s, q), 10 * gain
    for j in range(n):
        q[j] = _unwound(s, q, j)
    return cost


@inline
def _begin(s: Record, ranges: Any, task: Any, seed: Any) -> None:
    pose, s.angle, s.free = task
    x, y, z, w = quaternion(rotation_of(pose))  # a caller's rotation may be slightly off
    put_pose(s.target, from_quaternion(x, y, z, w), position_of(pose))
    for j in range(len(seed)):
        s.lower[j], s.upper[j], s.periodic[j] = ranges[0, j], ranges[1, j], ranges[2, j]
        s.seed[j] = clamp(seed[j], s.lower[j], s.upper[j])


@inline
def _start(s: Record, draws: Any, index: int, q: Any) -> None:
    """Start 0 is the seed. Each row of `draws`, in [0, 1), gives another within a turn of it."""
    for j in range(len(q)):
        low, high = max(s.lower[j], s.seed[j] - _TURN), min(s.upper[j], s.seed[j] + _TURN)
        q[j] = low + (high - low) * draws[index - 1, j] if index else s.seed[j]


@inline
def _copy(source: Any, target: Any) -> None:
    for j in range(len(target)):
        target[j] = source[j]


@inline
def _search_around(chain: Record, s: Record, draws: Any, best: Any) -> bool:
    """Start again close to a near miss. Where a limit meets a singularity, far starts fail."""
    q = zero_vector()[: len(best)]
    for draw in draws:
        for j in range(len(q)):
            q[j] = clamp(best[j] + _AROUND * (2.0 * draw[j] - 1.0), s.lower[j], s.upper[j])
        if _descend(chain, s, q, np.inf) < TOLERANCE**2:
            _copy(q, best)
            return True
    return False


@kernel
def find_nearest(
    chains: Any, ranges: Any, task: Any, seed: Any, draws: Any, best: Any, miss: Any
) -> bool:
    """Write to `best` the solution nearest to `seed` of those met, and return True.

    With none, write the best attempt, and its seven errors to `miss`. `chains` and `ranges`
    are the model's, and `task` holds a pose and then `angle` and `free` as in _SEARCH.
    """
    s, q = _empty_search(), zero_vector()[: len(seed)]
    _begin(s, ranges, task, seed)
    nearest, least, left = np.inf, np.inf, _EXTRA_STARTS
    for index in range(len(draws) + 1):
        _start(s, draws, index, q)
        cost = _descend(chains[0], s, q, nearest)
        if cost < TOLERANCE**2 and _distance(s, q) < nearest:
            nearest, least = _distance(s, q), 0.0
            _copy(q, best)
            if not index and _gap(q, s.seed) < _SAME_BRANCH:
                break
        elif cost < least:
            least = cost
            _copy(q, best)
            _copy(s.error, miss)
        left -= index > 0 and nearest < np.inf
        if left < 0:
            break
    if nearest == np.inf and least < _NEAR_MISS**2:
        return _search_around(chains[0], s, draws, best)
    return nearest < np.inf


@kernel
def find_distinct(chains: Any, ranges: Any, task: Any, seed: Any, draws: Any, found: Any) -> int:
    """As `find_nearest`, but fill the rows of `found` with distinct solutions, and count them."""
    s, q = _empty_search(), zero_vector()[: len(seed)]
    _begin(s, ranges, task, seed)
    count, left = 0, _STARTS_PER_POSTURE * len(found)
    for index in range(len(draws) + 1):
        if count == len(found) or not left:
            break
        _start(s, draws, index, q)
        new = _descend(chains[0], s, q, np.inf) < TOLERANCE**2
        for k in range(count):
            new = new and _gap(q, found[k]) > _DISTINCT
        if new:
            _copy(q, found[count])
            count += 1
        left -= count > 0
    return count
