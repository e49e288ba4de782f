"""Steps from one posture towards another, and the random numbers that choose where to."""

import math
from typing import Any

import numpy as np

from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import ZERO, Vec, add, norm, position_of, rotation_of, scale, sub
from ulna.common.stack import empty_matrix, zero_jacobian, zero_twist
from ulna.kinematics.arm_state import empty_frames
from ulna.kinematics.chain import forward, jacobian
from ulna.kinematics.least_squares import damped_step
from ulna.planning.free.constraints import STRIDE, project
from ulna.planning.free.lines import is_free

_SHIFT = 0.25  # m, about
_DAMPING = 0.003


@inline
def uniform(space: Record) -> float:
    """In [0, 1), from a linear congruential generator with Knuth's constants."""
    space.random = space.random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return float(space.random >> np.uint64(11)) * 2.0**-53


@inline
def distance(a: Any, b: Any) -> float:
    squares = 0.0
    for j in range(len(a)):
        squares += (a[j] - b[j]) ** 2
    return math.sqrt(squares)


@inline
def between(a: Any, b: Any, share: float, out: Any) -> None:
    for j in range(len(out)):
        out[j] = b[j] if share == 1.0 else a[j] + share * (b[j] - a[j])


@inline
def copy(source: Any, out: Any) -> None:
    for j in range(len(out)):
        out[j] = source[j]


@kernel
def step_towards(space: Record, q: Any, target: Any, longest: float, out: Any) -> bool:
    """Write to `out` a posture nearer `target`, if a free line of up to `longest` leads there."""
    away = distance(q, target)
    longest = STRIDE if space.constrained else longest
    between(q, target, min(longest / away, 1.0), out)
    if space.constrained and away > longest:
        if not project(space, out) or distance(q, out) > 2.0 * STRIDE:
            return False
        if distance(out, target) > away - 0.1 * STRIDE:
            return False
    return is_free(space, q, out)


@inline
def _unit(v: Vec) -> Vec:
    return scale(v, 1.0 / (norm(v) + 1e-9))


@kernel
def shift_hands(space: Record, q: Any, out: Any) -> None:
    """Write to `out` a posture with the hands moved at random, but hardly turned.

    That is how a hand leaves a shelf, which random joint motions rarely do. The direction leans
    back along the tool and in towards the base.
    """
    frames, rows, factor, twist = empty_frames(), zero_jacobian(), empty_matrix(), zero_twist()
    copy(q, out)
    shift = ZERO
    for arm in range(space.arms):
        chain, first, end = space.chain[arm], space.first_joint[arm], space.first_joint[arm + 1]
        forward(chain, q[first:], frames)
        hand = position_of(frames.tip)
        if not (arm and space.carrying):
            shift = _unit((uniform(space) - 0.5, uniform(space) - 0.5, uniform(space) - 0.5))
            back = scale(rotation_of(frames.tip)[2], -1.5 * uniform(space))
            inwards = scale(_unit(sub(position_of(frames.link[1]), hand)), 2.0 * uniform(space))
            lean = ZERO if space.carrying else add(back, inwards)
            shift = scale(_unit(add(shift, lean)), _SHIFT * (0.3 + uniform(space)))
        jacobian(chain, frames, chain.links - 1, hand, rows)
        for k in range(3):
            twist[k], twist[k + 3] = shift[k], 0.0
        lower, upper = space.lower[first:], space.upper[first:]
        damped_step(rows, twist, 6, out[first:end], lower, upper, _DAMPING, math.inf, factor)
