"""A target as a plain vector, so that one buffer, filter and tracker serve every kind.

Joints are themselves. A twist is its six components. A pose is its position and its quaternion,
which is scaled so that a turn of one radian is LEVER long. The arm angle, or its rate, comes last.
"""

import math
from typing import Any

from ulna.common import spatial
from ulna.common.jit import inline, kernel
from ulna.common.spatial import Vec, add, cross, scale, sub, vec
from ulna.trajectory.records import LEVER

HAND = ELBOW = 7  # the number of values before the arm angle, and so its index
_RADIUS = 2.0 * LEVER


@inline
def copy(out: Any, value: Any, n: int) -> None:
    for j in range(n):
        out[j] = value[j]


@inline
def length(value: Any, n: int) -> float:
    total = 0.0
    for j in range(n):
        total += value[j] ** 2
    return math.sqrt(total)


@inline
def distance(a: Any, b: Any, n: int) -> float:
    total = 0.0
    for j in range(n):
        total += (a[j] - b[j]) ** 2
    return math.sqrt(total)


@inline
def _quaternion(value: Any) -> tuple[Vec, float]:
    return (value[3], value[4], value[5]), value[6]


@inline
def opposed(a: Any, b: Any) -> bool:
    """Whether the line from one quaternion to the other turns the long way round."""
    return a[3] * b[3] + a[4] * b[4] + a[5] * b[5] + a[6] * b[6] < 0.0


@inline
def scale_quaternion(value: Any, factor: float) -> None:
    for j in range(3, HAND):
        value[j] *= factor


@kernel
def normalise(value: Any) -> None:
    size = length(value[3:], 4)
    if size < 1e-9:
        value[6] = size = 1.0
    scale_quaternion(value, _RADIUS / size)


@kernel
def from_pose(out: Any, pose: Any, near: Any) -> None:
    """Of the pose's two quaternions, it writes the one that is nearer to the value `near`."""
    spatial.put(out, spatial.position_of(pose))
    out[3], out[4], out[5], out[6] = spatial.quaternion(spatial.rotation_of(pose))
    normalise(out)
    scale_quaternion(out, -1.0 if opposed(out, near) else 1.0)


@kernel
def to_pose(pose: Any, value: Any) -> None:
    v, w = _quaternion(value)
    axes = spatial.from_quaternion(v[0] / _RADIUS, v[1] / _RADIUS, v[2] / _RADIUS, w / _RADIUS)
    spatial.put_pose(pose, axes, vec(value))


@inline
def to_motion(step: Any, value: Any) -> tuple[Vec, Vec]:
    """The shift and turn, in world axes, of a small step from a value: turn = 2 dq q*."""
    (v, w), (dv, dw) = _quaternion(value), _quaternion(step)
    return vec(step), scale(add(sub(scale(dv, w), scale(v, dw)), cross(v, dv)), 2.0 / _RADIUS**2)


@inline
def from_motion(step: Any, value: Any, shift: Vec, turn: Vec) -> None:
    """The reverse: dq = turn q / 2."""
    v, w = _quaternion(value)
    spatial.put(step, shift)
    step[3], step[4], step[5] = scale(add(scale(turn, w), cross(turn, v)), 0.5)
    step[6] = -0.5 * spatial.dot(turn, v)
