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
from ulna.common.simd import add_scaled, inner, put_scaled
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
    rotate,
    rotation_of,
    scale,
    sub,
    transpose,
    unrotate,
)
from ulna.kinematics.solver.limits import usage
from ulna.kinematics.solver.state import KEEP_UP, SELF_MOTION, TO_GOALS, TO_HAND

SINGULAR = 0.05  # damping fades in below this singular value
CURVATURE = 0.5  # of the hand's path, per reach and rad^2
_LEASH = 0.4  # rad; a scout that is farther off pulls no harder, or it would drag the hand away
_LEAD = 1e-3  # the least pull of a scout's posture, beside the hand's 1


@inline
def task_axes(s: Record, pose: Any) -> Rot:
    return rotation_of(pose) if s.settings.tool_axes else IDENTITY


@kernel
def hand_error(s: Record, pose: Any, target: Any, out: Any) -> tuple[float, float]:
    """Write the way from `pose` to `target` on the axes not freed. Return it in m and in rad."""
    weights, axes = s.settings.hand_weights, task_axes(s, pose)
    shift = sub(position_of(target), position_of(pose))
    rotation = compose(rotation_of(target), transpose(rotation_of(pose)))
    if (weights[3] == 0.0) + (weights[4] == 0.0) + (weights[5] == 0.0) == 1:
        # Take out the twist about the free axis, however large, and keep the swing.
        axis = axes[0] if weights[3] == 0.0 else axes[1] if weights[4] == 0.0 else axes[2]
        x, y, z, w = quaternion(rotation)
        undo = exp(scale(axis, -2.0 * math.atan2(dot((x, y, z), axis), w)))
        first, second = (undo, rotation) if s.settings.tool_axes else (rotation, undo)
        rotation = compose(second, first)
    turn, straight = log(rotation), norm(shift)
    if s.settings.scheme == SELF_MOTION:  # the screw motion, log(T_goal T^-1)
        half = 0.5 * norm(turn)
        bow = (1.0 - half / math.tan(half)) / (4.0 * half * half) if half > 1e-3 else 1.0 / 12.0
        side = cross(turn, shift)
        shift = add(sub(shift, scale(side, 0.5)), scale(cross(turn, side), bow))
    shift, turn = unrotate(axes, shift), unrotate(axes, turn)
    distance2 = angle2 = 0.0
    for i in range(3):
        along = shift[i] if weights[i] > 0.0 else 0.0
        about = turn[i] if weights[i + 3] > 0.0 else 0.0
        out[i], out[i + 3] = along / s.reach, about
        distance2 += along * along
        angle2 += about * about
    return min(math.sqrt(distance2), straight), math.sqrt(angle2)


@kernel
def _orthogonalise(s: Record, i: int) -> float:
    """Clear null[i] of the hand's basis and the null vectors before it. Return what is left."""
    n, vector = s.n, s.null[i]
    for j in range(n if s.failures else 0):
        if s.failed[j]:
            vector[j] = 0.0
    for r in range(6):
        s.shadow[r] = inner(vector, s.hand.basis[r], n)
    for r in range(6):
        add_scaled(vector, s.hand.basis[r], -s.shadow[r], n)
    for r in range(i):
        add_scaled(vector, s.null[r], -inner(vector, s.null[r], n), n)
    length = math.sqrt(inner(vector, vector, n))
    factor = 1.0 / (length + 1e-300)
    put_scaled(vector, vector, factor, n)
    return length


@kernel
def task_rows(s: Record, pose: Any, jacobian: Any, rows: Any) -> None:
    """The Jacobian of `hand_error`, in its axes and units, without what is freed or failed."""
    if s.settings.tool_axes:
        axes = rotation_of(pose)
        for r in range(0, 6, 3):
            for j in range(s.n):
                column = (jacobian[r, j], jacobian[r + 1, j], jacobian[r + 2, j])
                rows[r, j], rows[r + 1, j], rows[r + 2, j] = unrotate(axes, column)
        jacobian = rows
    for r in range(6):
        unit = 1.0 / s.reach if r < 3 else 1.0
        put_scaled(rows[r], jacobian[r], unit if s.settings.hand_weights[r] else 0.0, s.n)
    for j in range(s.n if s.failures else 0):
        for r in range(6 if s.failed[j] else 0):
            rows[r, j] = 0.0


@kernel
def split_jacobian(s: Record) -> None:
    """Fill the hand's rows, their factors and `sigma`, and carry the null space's basis along."""
    n, hand, weights, spare = s.n, s.hand, s.settings.hand_weights, s.n - s.failures
    task_rows(s, s.frames.tip, s.jacobian, hand.rows)
    basis, triangle, inverse, spread = hand.basis, hand.triangle, s.factor, 0.0
    for r in range(6):
        put_scaled(basis[r], hand.rows[r], 1.0 if s.settings.hand_priority else 0.0, n)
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
        if weights[r] > 0.0 and s.settings.hand_priority:
            spare -= 1
            spread += 0.0 if factor else 1e14
    hand.sigma = 1.0 / math.sqrt(spread + 1e-6)

    s.spare = max(spare, 0)
    for i in range(s.spare):
        for attempt in range(2 * n + 2):  # the last tick's vector, or else a joint's own direction
            length = _orthogonalise(s, i)
            if length > 0.5:
                break
            if length * length * n < 0.5:
                for j in range(n):
                    s.null[i, j] = 1.0 if j == attempt % n else 0.0


@kernel
def least_norm(s: Record, error: Any, out: Any) -> None:
    """The joint motion that gives `error`, undamped. Overwrites `error`."""
    triangle = s.hand.triangle
    put_scaled(out, s.hand.basis[0], 0.0, s.n)
    for r in range(6):
        value = error[r]
        for c in range(r):
            value -= triangle[r, c] * error[c]
        error[r] = value * s.hand.per_diagonal[r]
        add_scaled(out, s.hand.basis[r], error[r], s.n)


@inline
def relative_weight(s: Record, axis: int) -> float:
    weights, most = s.settings.hand_weights, 1e-300
    for r in range(6):
        most = max(most, weights[r])
    return weights[axis] / most


@kernel
def _damped(s: Record) -> None:
    triangle, y = s.hand.triangle, s.shadow
    for r in range(6):
        s.row[r] = relative_weight(s, r)
    for a in range(6):
        for b in range(a + 1):
            s.factor[a, b] = s.hand.damping if a == b else 0.0
            for r in range(a, 6):
                s.factor[a, b] += s.row[r] * triangle[r, a] * triangle[r, b]
    cholesky(s.factor, 6)
    for part in range(2):
        for a in range(6):
            y[a] = 0.0
            for r in range(a, 6):
                y[a] += s.row[r] * triangle[r, a] * s.six[part, r]
        substitute(s.factor, y, 6)
        put_scaled(s.part[part], s.hand.basis[0], y[0], s.n)
        for r in range(1, 6):
            add_scaled(s.part[part], s.hand.basis[r], y[r], s.n)


@inline
def _is_jump(s: Record, shift2: float, turn2: float) -> bool:
    """Whether a target that moved this far in one step is a new goal, not one to keep up with."""
    most = 0.0
    if s.hand.still:  # it has only just set off, so the arm could have too
        settings = s.settings
        if shift2 > (settings.speed * s.dt / s.reach) ** 2:
            return True
        if turn2 > (settings.angular_speed * s.dt) ** 2:
            return True
        for j in range(s.n):
            most += min(abs(s.step[j]) + 0.3 * s.max_change[j], s.max_step[j])
    else:
        for j in range(s.n):
            most += s.max_step[j]
    return shift2 + turn2 > most * most


@kernel
def solve_hand(s: Record) -> None:
    """Split the error into the target's motion and the lag, and fill the first two `part`s."""
    hand, motion, lag = s.hand, s.six[KEEP_UP], s.six[TO_HAND]
    shift2 = turn2 = lag2 = 0.0
    put_scaled(s.part[TO_GOALS], s.q, 0.0, s.n)
    for r in range(3):
        shift2 += (hand.error[r] - hand.lag[r]) ** 2
        turn2 += (hand.error[r + 3] - hand.lag[r + 3]) ** 2
    jump = _is_jump(s, shift2, turn2)
    for r in range(6):
        lag[r] = hand.error[r] if jump else hand.lag[r]
        motion[r] = hand.error[r] - lag[r] - hand.drift[r]
        lag2 += lag[r] * lag[r]
    size, hand.still = math.sqrt(lag2), shift2 + turn2 < 1e-24
    hand.jumped = jump or (hand.jumped and hand.still)
    if size > 4.0:  # beyond that, only its direction matters
        for r in range(6):
            lag[r] *= 4.0 / size
        size = 4.0

    near = ease(1.0 - hand.sigma / SINGULAR)
    hand.damping = CURVATURE * size * max(near, hand.blocked) + 1e-6 * near
    if s.scout.leading:  # damp towards the scout's posture, in place of the present one
        hand.damping, onward = CURVATURE * size + _LEAD, s.work[0]
        put_scaled(onward, s.scout.q, 1.0, s.n)
        add_scaled(onward, s.q, -1.0, s.n)
        put_scaled(onward, onward, min(_LEASH / math.sqrt(inner(onward, onward, s.n)), 1.0), s.n)
        for r in range(6):
            lag[r] -= inner(hand.rows[r], onward, s.n)
        _damped(s)
        add_scaled(s.part[TO_HAND], onward, 1.0, s.n)
    elif hand.damping > 1e-12:
        _damped(s)
    else:
        least_norm(s, motion, s.part[KEEP_UP])
        least_norm(s, lag, s.part[TO_HAND])

    excess = 1.0 - 2.0 / max(usage(s, s.part[KEEP_UP]), 2.0)  # what no posture could keep up with
    if excess > 0.0:
        add_scaled(s.part[TO_HAND], s.part[KEEP_UP], excess, s.n)
        put_scaled(s.part[KEEP_UP], s.part[KEEP_UP], 1.0 - excess, s.n)


@inline
def wrench(s: Record) -> Any:
    """The weighted error as a force and a moment in the base frame."""
    e, axes = s.hand.error, task_axes(s, s.pose)
    for r in range(6):
        s.row[r] = relative_weight(s, r) * e[r]
    force = scale((s.row[0], s.row[1], s.row[2]), 1.0 / s.reach)
    return rotate(axes, force), rotate(axes, (s.row[3], s.row[4], s.row[5]))
