"""Vectors and rotations for kernels, as tuples: they live in registers and allocate nothing.

A `Vec` is three floats. A `Rot` is the three *columns* of a rotation matrix: the x, y and z axes.

`jit.py` marks every function here as `inline`. This module must not import Numba, or a client's
first `ulna.pose` would stall its control loop.
"""

import math
from typing import Any

Vec = tuple[float, float, float]
Rot = tuple[Vec, Vec, Vec]

ZERO = (0.0, 0.0, 0.0)
IDENTITY = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


def vec(array: Any) -> Vec:
    return (array[0], array[1], array[2])


def put(array: Any, v: Vec) -> None:
    array[0], array[1], array[2] = v


def rotation_of(matrix: Any) -> Rot:
    """The rotation in a 3x3, 3x4 or 4x4 matrix."""
    return (
        (matrix[0, 0], matrix[1, 0], matrix[2, 0]),
        (matrix[0, 1], matrix[1, 1], matrix[2, 1]),
        (matrix[0, 2], matrix[1, 2], matrix[2, 2]),
    )


def position_of(pose: Any) -> Vec:
    return (pose[0, 3], pose[1, 3], pose[2, 3])


def put_pose(pose: Any, rotation: Rot, position: Vec) -> None:
    """Write the top three rows of a homogeneous transform."""
    pose[0, 0], pose[1, 0], pose[2, 0] = rotation[0]
    pose[0, 1], pose[1, 1], pose[2, 1] = rotation[1]
    pose[0, 2], pose[1, 2], pose[2, 2] = rotation[2]
    pose[0, 3], pose[1, 3], pose[2, 3] = position


def add(a: Vec, b: Vec) -> Vec:
    return (a[0] + b[0], a[1] + b[1], a[2] + b[2])


def sub(a: Vec, b: Vec) -> Vec:
    return (a[0] - b[0], a[1] - b[1], a[2] - b[2])


def scale(a: Vec, k: float) -> Vec:
    return (a[0] * k, a[1] * k, a[2] * k)


def dot(a: Vec, b: Vec) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: Vec, b: Vec) -> Vec:
    return (a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


def norm(a: Vec) -> float:
    return math.sqrt(dot(a, a))


def rotate(r: Rot, v: Vec) -> Vec:
    """R v"""
    return add(add(scale(r[0], v[0]), scale(r[1], v[1])), scale(r[2], v[2]))


def unrotate(r: Rot, v: Vec) -> Vec:
    """R' v"""
    return (dot(r[0], v), dot(r[1], v), dot(r[2], v))


def compose(a: Rot, b: Rot) -> Rot:
    """A B"""
    return (rotate(a, b[0]), rotate(a, b[1]), rotate(a, b[2]))


def transpose(r: Rot) -> Rot:
    x, y, z = r
    return ((x[0], y[0], z[0]), (x[1], y[1], z[1]), (x[2], y[2], z[2]))


def from_quaternion(x: float, y: float, z: float, w: float) -> Rot:
    return (
        (1.0 - 2.0 * (y * y + z * z), 2.0 * (x * y + z * w), 2.0 * (x * z - y * w)),
        (2.0 * (x * y - z * w), 1.0 - 2.0 * (x * x + z * z), 2.0 * (y * z + x * w)),
        (2.0 * (x * z + y * w), 2.0 * (y * z - x * w), 1.0 - 2.0 * (x * x + y * y)),
    )


def quaternion(r: Rot) -> tuple[float, float, float, float]:
    """The unit quaternion (x, y, z, w) with w >= 0, built on its largest part for accuracy."""
    xx, yy, zz = r[0][0], r[1][1], r[2][2]
    xw, yw, zw = r[1][2] - r[2][1], r[2][0] - r[0][2], r[0][1] - r[1][0]
    xy, xz, yz = r[0][1] + r[1][0], r[0][2] + r[2][0], r[1][2] + r[2][1]
    if xx + yy + zz > 0.0:
        x, y, z, w = xw, yw, zw, 1.0 + xx + yy + zz
    elif xx >= yy and xx >= zz:
        x, y, z, w = 1.0 + xx - yy - zz, xy, xz, xw
    elif yy >= zz:
        x, y, z, w = xy, 1.0 - xx + yy - zz, yz, yw
    else:
        x, y, z, w = xz, yz, 1.0 - xx - yy + zz, zw
    k = math.copysign(1.0, w) / math.sqrt(x * x + y * y + z * z + w * w)
    return (x * k, y * k, z * k, w * k)


def exp(turn: Vec) -> Rot:
    """The rotation by |turn| about `turn`."""
    angle = norm(turn)
    k = math.sin(0.5 * angle) / angle if angle > 1e-8 else 0.5
    return from_quaternion(turn[0] * k, turn[1] * k, turn[2] * k, math.cos(0.5 * angle))


def log(r: Rot) -> Vec:
    """The rotation vector of `r`, of length at most pi."""
    x, y, z, w = quaternion(r)
    sine = norm((x, y, z))
    return scale((x, y, z), 2.0 * math.atan2(sine, w) / sine if sine > 1e-8 else 2.0)


def turn_between(start: Rot, end: Rot) -> Vec:
    """The shortest rotation vector, in the parent's axes, that takes `start` to `end`."""
    return log(compose(end, transpose(start)))


def pose_gap(start: Any, end: Any) -> tuple[Vec, Vec]:
    """The shift (m) and the turn (rad), in the parent's axes, that take one pose to another."""
    turn = turn_between(rotation_of(start), rotation_of(end))
    return sub(position_of(end), position_of(start)), turn


def pose_distance(a: Any, b: Any) -> tuple[float, float]:
    """How far apart two poses are, in metres and in radians."""
    shift, turn = pose_gap(a, b)
    return norm(shift), norm(turn)


def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def wrap(angle: float) -> float:
    """The same angle in [-pi, pi)."""
    return angle - 2.0 * math.pi * math.floor((angle + math.pi) / (2.0 * math.pi))
