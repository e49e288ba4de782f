"""Moves a posture onto the constraints of a move: an upright tool, and hands that share a load.

A hand is *upright* if it has only turned about the vertical since the start. Hands that carry one
object keep the poses that they had at the start, relative to the first.
"""

import math
from typing import Any

from ulna.common.jit import Record, kernel
from ulna.common.records import aligned_record
from ulna.common.sizes import MAX_JOINTS
from ulna.common.spatial import (
    add,
    compose,
    cross,
    position_of,
    rotate,
    rotation_of,
    sub,
    transpose,
    turn_between,
)
from ulna.common.stack import stack_record
from ulna.kinematics.chain import FRAMES, forward, jacobian
from ulna.kinematics.least_squares import damped_step
from ulna.planning.options import MAX_TEAM

STRIDE = 0.05  # rad between postures on the constraints, so that the lines stay near them too
_TOLERANCE = 1e-7  # m and rad
_ITERATIONS = 12
_ROWS = 6 * MAX_TEAM

_WORK = aligned_record(
    ("frames", FRAMES),
    ("first", "f8", (6, MAX_JOINTS)),  # the Jacobians of the first hand, and of another
    ("other", "f8", (6, MAX_JOINTS)),
    ("error", "f8", _ROWS),
    ("rows", "f8", (_ROWS, MAX_JOINTS)),
    ("factor", "f8", (_ROWS, _ROWS)),
)
_empty_work = stack_record(_WORK)


@kernel
def _hand(space: Record, arm: int, q: Any, frames: Record, rows: Any) -> Any:
    chain = space.chain[arm]
    forward(chain, q[space.first_joint[arm] :], frames)
    jacobian(chain, frames, chain.links - 1, position_of(frames.tip), rows)
    return rotation_of(frames.tip), position_of(frames.tip)


@kernel
def _linearise(space: Record, q: Any, w: Record) -> int:
    """Write the errors and their Jacobian. Returns how many there are."""
    m = 0
    for row in range(6 * space.arms):
        for j in range(MAX_JOINTS):
            w.rows[row, j] = 0.0
    for arm in range(space.arms):
        if space.upright >> arm & 1:
            m = _keep_upright(space, arm, q, w, m)
    return _keep_grasp(space, q, w, m) if space.carrying else m


@kernel
def _keep_upright(space: Record, arm: int, q: Any, w: Record, m: int) -> int:
    axes, _ = _hand(space, arm, q, w.frames, w.other)
    up = compose(axes, transpose(rotation_of(space.hands[arm])))[2]  # it was vertical
    w.error[m], w.error[m + 1] = -up[0], -up[1]
    if up[2] < 0.0:  # upside down is not upright
        w.error[m] = math.nan
    for j in range(space.chain[arm].joints):
        tilt = cross((w.other[3, j], w.other[4, j], w.other[5, j]), up)
        w.rows[m, space.first_joint[arm] + j], w.rows[m + 1, space.first_joint[arm] + j] = tilt[:2]
    return m + 2


@kernel
def _keep_grasp(space: Record, q: Any, w: Record, m: int) -> int:
    axes, origin = _hand(space, 0, q, w.frames, w.first)
    turn = compose(axes, transpose(rotation_of(space.hands[0])))
    for arm in range(1, space.arms):
        its_axes, its_origin = _hand(space, arm, q, w.frames, w.other)
        lever = rotate(turn, sub(position_of(space.hands[arm]), position_of(space.hands[0])))
        shift = sub(add(origin, lever), its_origin)
        twist = turn_between(its_axes, compose(turn, rotation_of(space.hands[arm])))
        for j in range(space.first_joint[1]):
            spin = w.first[3, j], w.first[4, j], w.first[5, j]
            for k in range(3):
                w.rows[m + k, j] = -w.first[k, j] - cross(spin, lever)[k]
                w.rows[m + 3 + k, j] = -spin[k]
        for k in range(6):
            w.error[m + k] = shift[k] if k < 3 else twist[k - 3]
            for j in range(space.chain[arm].joints):
                w.rows[m + k, space.first_joint[arm] + j] = w.other[k, j]
        m += 6
    return m


@kernel
def project(space: Record, q: Any) -> bool:
    """Move `q` the shortest way onto the constraints, inside the limits. False if that fails."""
    w = _empty_work()
    for _ in range(_ITERATIONS):
        m, squares = _linearise(space, q, w), 0.0
        for row in range(m):
            squares += w.error[row] ** 2
        if not squares > _TOLERANCE**2:
            return squares >= 0.0
        damping = 1e-12 + 0.02 * squares
        damped_step(w.rows, w.error, m, q, space.lower, space.upper, damping, 0.6, w.factor)
    return False


@kernel
def project_rows(space: Record, q: Any, done: Any) -> None:
    for i in range(len(q)):
        done[i] = project(space, q[i])
