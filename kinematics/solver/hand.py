"""The hand's task, which comes first: its error, its least-norm solution and its null space.

Gram-Schmidt splits the Jacobian as J = L Q. The solution is Q' L^-1 e; near a singularity, or with
something in the way, it is Q' (L'WL + lambda^2)^-1 L'W e. Damping in proportion to the error that
remains stands in for the curvature that a linear model lacks. It is zero while the hand is on its
target, and it makes an unreachable target a stable rest.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import cholesky, ease, substitute
from ulna.common.records import aligned_record
from ulna.common.simd import add_scaled, inner, put_scaled
from ulna.common.sizes import MAX_JOINTS
from ulna.common.spatial import (
    IDENTITY,
    Rot,
    add,
    compose,
    cross,
    dot,
    exp,
    log,
    norm,
    position_of,
    quaternion,
    rotation_of,
    scale,
    sub,
    transpose,
    unrotate,
)
from ulna.common.stack import empty_matrix, zero_twist, zero_vector
from ulna.kinematics.goals.problem import FEEDFORWARD, TO_GOALS, TO_HAND, add_row
from ulna.kinematics.solver.limits import usage
from ulna.kinematics.solver.settings import SELF_MOTION

SINGULAR = 0.05  # damping fades in below this singular value
CURVATURE = 0.5  # of the hand's path, per reach and rad^2
_FARTHEST_PULL = 0.4  # rad; a restart's posture that is farther off would drag the hand away
_LEAST_PULL = 1e-3  # of a restart's posture, beside the hand's 1

HAND = aligned_record(
    ("target", "f8", (4, 4)),
    ("error", "f8", 8),  # to the newest target, before the step; lengths in reaches
    ("lag", "f8", 8),  # the same after the step
    ("drift", "f8", 6),  # what the last step did beyond its linear prediction
    ("rows", "f8", (6, MAX_JOINTS)),  # the Jacobian of the error: rows = triangle @ basis
    ("triangle", "f8", (6, 6)),
    ("per_diagonal", "f8", 6),
    ("basis", "f8", (6, MAX_JOINTS)),
    ("sigma", "f8"),  # a little less than the smallest singular value of `rows`
    ("damping", "f8"),
    ("still", "i8"),  # the target has not moved since the last step
    ("jumped", "i8"),  # its last change was a jump
    ("hindered", "i8"),  # a joint limit or a collision constraint is in the way of this step
    ("blocked", "f8"),  # 0 to 1: one has been lately
    ("self_motion_wanted", "i8"),  # something asks for it in this step
)


@inline
def task_axes(settings: Record, pose: Any) -> Rot:
    return rotation_of(pose) if settings.tool_axes else IDENTITY


@inline
def relative_weight(settings: Record, axis: int) -> float:
    weights, most = settings.hand_weights, 1e-300
    for r in range(6):
        most = max(most, weights[r])
    return weights[axis] / most


@kernel
def hand_error(
    arm: Record, settings: Record, pose: Any, target: Any, out: Any
) -> tuple[float, float]:
    """Write the way from `pose` to `target` on the axes not freed. Return it in m and in rad."""
    weights, axes = settings.hand_weights, task_axes(settings, pose)
    shift = sub(position_of(target), position_of(pose))
    rotation = compose(rotation_of(target), transpose(rotation_of(pose)))
    if (weights[3] == 0.0) + (weights[4] == 0.0) + (weights[5] == 0.0) == 1:
        # Take out the twist about the free axis, however large, and keep the swing.
        axis = axes[0] if weights[3] == 0.0 else axes[1] if weights[4] == 0.0 else axes[2]
        x, y, z, w = quaternion(rotation)
        undo = exp(scale(axis, -2.0 * math.atan2(dot((x, y, z), axis), w)))
        first, second = (undo, rotation) if settings.tool_axes else (rotation, undo)
        rotation = compose(second, first)
    turn, straight = log(rotation), norm(shift)
    if settings.scheme == SELF_MOTION:  # the screw motion, log(T_goal T^-1)
        half = 0.5 * norm(turn)
        bow = (1.0 - half / math.tan(half)) / (4.0 * half * half) if half > 1e-3 else 1.0 / 12.0
        side = cross(turn, shift)
        shift = add(sub(shift, scale(side, 0.5)), scale(cross(turn, side), bow))
    shift, turn = unrotate(axes, shift), unrotate(axes, turn)
    distance2 = angle2 = 0.0
    for i in range(3):
        along = shift[i] if weights[i] > 0.0 else 0.0
        about = turn[i] if weights[i + 3] > 0.0 else 0.0
        out[i], out[i + 3] = along / arm.reach, about
        distance2 += along * along
        angle2 += about * about
    return min(math.sqrt(distance2), straight), math.sqrt(angle2)


@kernel
def task_rows(arm: Record, settings: Record, pose: Any, jacobian: Any, rows: Any) -> None:
    """Write the Jacobian of `hand_error`, in its axes and units, less what is freed or failed."""
    if settings.tool_axes:
        axes = rotation_of(pose)
        for r in range(0, 6, 3):
            for j in range(arm.n):
                column = (jacobian[r, j], jacobian[r + 1, j], jacobian[r + 2, j])
                rows[r, j], rows[r + 1, j], rows[r + 2, j] = unrotate(axes, column)
        jacobian = rows
    for r in range(6):
        unit = 1.0 / arm.reach if r < 3 else 1.0
        put_scaled(rows[r], jacobian[r], unit if settings.hand_weights[r] else 0.0, arm.n)
    for j in range(arm.n if arm.failures else 0):
        for r in range(6 if arm.failed[j] else 0):
            rows[r, j] = 0.0


@kernel
def _orthogonalise(arm: Record, i: int, basis: Any) -> float:
    """Clear arm.null[i] of `basis` and of the null vectors before it. Return the length left."""
    n, vector, overlap = arm.n, arm.null[i], zero_twist()
    for j in range(n if arm.failures else 0):
        if arm.failed[j]:
            vector[j] = 0.0
    for r in range(6):
        overlap[r] = inner(vector, basis[r], n)
    for r in range(6):
        add_scaled(vector, basis[r], -overlap[r], n)
    for r in range(i):
        add_scaled(vector, arm.null[r], -inner(vector, arm.null[r], n), n)
    length = math.sqrt(inner(vector, vector, n))
    put_scaled(vector, vector, 1.0 / (length + 1e-300), n)
    return length


@kernel
def split_jacobian(hand: Record, arm: Record, settings: Record) -> None:
    """Fill the hand's rows, their factors and `sigma`, and carry `arm.null` along."""
    n, spare = arm.n, arm.n - arm.failures
    task_rows(arm, settings, arm.frames.tip, arm.jacobian, hand.rows)
    basis, triangle, inverse, spread = hand.basis, hand.triangle, empty_matrix(), 0.0
    for r in range(6):
        put_scaled(basis[r], hand.rows[r], 1.0 if settings.hand_priority else 0.0, n)
    for r in range(6):
        length2 = inner(basis[r], basis[r], n)
        factor2 = 1.0 / length2 if length2 > 1e-14 else 0.0
        factor = math.sqrt(factor2)
        for later in range(r + 1, 6):
            overlap = inner(basis[later], basis[r], n)
            add_scaled(basis[later], basis[r], -overlap * factor2, n)
            triangle[later, r] = overlap * factor
        put_scaled(basis[r], basis[r], factor, n)
        triangle[r, r], hand.per_diagonal[r] = length2 * factor, factor
        for c in range(r + 1):  # the sum of squares of L^-1 is that of 1 / singular values
            value = 1.0 if c == r else 0.0
            for k in range(c, r):
                value -= triangle[r, k] * inverse[k, c]
            inverse[r, c] = value * factor
            spread += inverse[r, c] ** 2
        if settings.hand_weights[r] > 0.0 and settings.hand_priority:
            spare -= 1
            spread += 0.0 if factor else 1e14
    hand.sigma = 1.0 / math.sqrt(spread + 1e-6)

    arm.spare = max(spare, 0)
    for i in range(arm.spare):
        for attempt in range(2 * n + 2):  # the last tick's vector, or else a joint's own direction
            length = _orthogonalise(arm, i, basis)
            if length > 0.5:
                break
            if length * length * n < 0.5:
                for j in range(n):
                    arm.null[i, j] = 1.0 if j == attempt % n else 0.0


@kernel
def least_norm(hand: Record, error: Any, out: Any, n: int) -> None:
    """Write the joint motion that gives `error`, undamped."""
    y = zero_twist()
    put_scaled(out, hand.basis[0], 0.0, n)
    for r in range(6):
        value = error[r]
        for c in range(r):
            value -= hand.triangle[r, c] * y[c]
        y[r] = value * hand.per_diagonal[r]
        add_scaled(out, hand.basis[r], y[r], n)


@kernel
def _damped(hand: Record, settings: Record, motion: Any, lag: Any, parts: Any, n: int) -> None:
    """Write the joint motions for `motion` and for `lag` to the first two of `parts`."""
    triangle, weights, y, factor = hand.triangle, zero_twist(), zero_twist(), empty_matrix()
    for r in range(6):
        weights[r] = relative_weight(settings, r)
    for a in range(6):
        for b in range(a + 1):
            factor[a, b] = hand.damping if a == b else 0.0
            for r in range(a, 6):
                factor[a, b] += weights[r] * triangle[r, a] * triangle[r, b]
    cholesky(factor, 6)
    for part, error in ((FEEDFORWARD, motion), (TO_HAND, lag)):
        for a in range(6):
            y[a] = 0.0
            for r in range(a, 6):
                y[a] += weights[r] * triangle[r, a] * error[r]
        substitute(factor, y, 6)
        put_scaled(parts[part], hand.basis[0], y[0], n)
        for r in range(1, 6):
            add_scaled(parts[part], hand.basis[r], y[r], n)


@inline
def _is_jump(arm: Record, settings: Record, was_still: bool, shift2: float, turn2: float) -> bool:
    """Whether a target that moved this far in one step is a new goal, not one to keep up with."""
    most = 0.0
    if was_still:  # it has only just set off, so the arm could have too
        if shift2 > (settings.speed * arm.dt / arm.reach) ** 2:
            return True
        if turn2 > (settings.angular_speed * arm.dt) ** 2:
            return True
        for j in range(arm.n):
            most += min(abs(arm.step[j]) + 0.3 * arm.max_change[j], arm.max_step[j])
    else:
        for j in range(arm.n):
            most += arm.max_step[j]
    return shift2 + turn2 > most * most


@kernel
def solve_hand(hand: Record, parts: Any, arm: Record, settings: Record, restart: Record) -> None:
    """Split the error into the target's motion and the lag, and write the step's three `parts`."""
    n, motion, lag, feedforward = arm.n, zero_twist(), zero_twist(), parts[FEEDFORWARD]
    shift2 = turn2 = lag2 = 0.0
    put_scaled(parts[TO_GOALS], arm.q, 0.0, n)
    for r in range(3):
        shift2 += (hand.error[r] - hand.lag[r]) ** 2
        turn2 += (hand.error[r + 3] - hand.lag[r + 3]) ** 2
    jump = _is_jump(arm, settings, hand.still != 0, shift2, turn2)
    for r in range(6):
        lag[r] = hand.error[r] if jump else hand.lag[r]
        motion[r] = hand.error[r] - lag[r] - hand.drift[r]
        lag2 += lag[r] * lag[r]
    size, hand.still = math.sqrt(lag2), shift2 + turn2 < 1e-24
    hand.jumped = jump or (hand.jumped and hand.still)
    if size > 4.0:  # beyond that, only its direction matters
        put_scaled(lag, lag, 4.0 / size, 6)
        size = 4.0

    near = ease(1.0 - hand.sigma / SINGULAR)
    hand.damping = CURVATURE * size * max(near, hand.blocked) + 1e-6 * near
    if restart.leading:  # damp towards the restart's posture, in place of the present one
        hand.damping, onward = CURVATURE * size + _LEAST_PULL, zero_vector()
        put_scaled(onward, restart.q, 1.0, n)
        add_scaled(onward, arm.q, -1.0, n)
        put_scaled(
            onward, onward, min(_FARTHEST_PULL / math.sqrt(inner(onward, onward, n)), 1.0), n
        )
        for r in range(6):
            lag[r] -= inner(hand.rows[r], onward, n)
        _damped(hand, settings, motion, lag, parts, n)
        add_scaled(parts[TO_HAND], onward, 1.0, n)
    elif hand.damping > 1e-12:
        _damped(hand, settings, motion, lag, parts, n)
    else:
        least_norm(hand, motion, feedforward, n)
        least_norm(hand, lag, parts[TO_HAND], n)

    excess = 1.0 - 2.0 / max(usage(arm, feedforward), 2.0)  # what no posture could keep up with
    if excess > 0.0:
        add_scaled(parts[TO_HAND], feedforward, excess, n)
        put_scaled(feedforward, feedforward, 1.0 - excess, n)


@inline
def add_hand_rows(problem: Record, arm: Record, settings: Record, hand: Record) -> None:
    """For a hand that has no priority, and so competes with the goals."""
    for r in range(6):
        motion = hand.error[r] - hand.lag[r] - hand.drift[r]
        weight = settings.hand_weights[r] * (arm.reach**2 if r < 3 else 1.0)
        add_row(problem, arm, hand.rows[r], weight, motion, hand.lag[r], CURVATURE)
