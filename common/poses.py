"""Poses as users write them, and as 4x4 matrices outside the tick."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ulna.common import spatial
from ulna.common.errors import InputError
from ulna.common.schema import Angle, Point, Spec
from ulna.common.spatial import cross, dot, vec

Array = NDArray[np.float64]
Quaternion = tuple[float, float, float, float]
distance = spatial.pose_distance


def matrix(rotation: spatial.Rot = spatial.IDENTITY, position: ArrayLike = spatial.ZERO) -> Array:
    result = np.eye(4)
    result[:3, :3] = np.transpose(rotation)
    result[:3, 3] = position
    return result


def pose(position: ArrayLike = spatial.ZERO, rpy: Any = spatial.ZERO) -> Array:
    """The 4x4 pose at `position` (m), with URDF's `rpy` (rad): R = Rz(yaw) Ry(pitch) Rx(roll)."""
    position, (roll, pitch, yaw) = _three(position, "position"), _three(rpy, "rpy")
    tilt = spatial.compose(spatial.exp((0.0, pitch, 0.0)), spatial.exp((roll, 0.0, 0.0)))
    return matrix(spatial.compose(spatial.exp((0.0, 0.0, yaw)), tilt), position)


def _three(given: Any, key: str) -> spatial.Vec:
    with suppress(TypeError, ValueError, OverflowError):
        x, y, z = given
        if math.isfinite(x) and math.isfinite(y) and math.isfinite(z):
            return float(x), float(y), float(z)
    raise InputError("is not three finite numbers", "Give three, in metres or radians.", key=key)


def rpy_of(transform: Array) -> tuple[float, float, float]:
    """Roll, pitch and yaw. At a pitch of 90 degrees the yaw is taken as zero."""
    r = transform
    level = math.hypot(r[0, 0], r[1, 0])
    pitch = math.atan2(-r[2, 0], level)
    if level < 1e-9:
        return math.atan2(-r[1, 2], r[1, 1]), pitch, 0.0
    return math.atan2(r[2, 1], r[2, 2]), pitch, math.atan2(r[1, 0], r[0, 0])


def inverse(transform: Array) -> Array:
    result = np.eye(4)
    result[:3, :3] = transform[:3, :3].T
    result[:3, 3] = -result[:3, :3] @ transform[:3, 3]
    return result


def wrench_transform(a_T_b: Array) -> Array:
    """The 6x6 matrix that takes a wrench at and in frame b to one at and in frame a."""
    rotation, result = a_T_b[:3, :3], np.zeros((6, 6))
    result[:3, :3] = result[3:, 3:] = rotation
    result[3:, :3] = np.cross(a_T_b[:3, 3], rotation, axis=0)
    return result


def checked_pose(value: ArrayLike, key: str = "pose") -> Array:
    """A caller's pose as a 4x4 array, refused unless it is a rigid transform."""
    cure = "Pass a 4x4 homogeneous transform, such as model.fk(q) or ulna.pose(position, rpy)."
    try:
        result = np.ascontiguousarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError("is not an array of numbers", cure, key=key) from None
    values = result.ravel().tolist()  # plain floats are ten times as quick as NumPy for so few
    if result.shape != (4, 4) or not all(map(math.isfinite, values)):
        raise InputError("is not a finite 4x4 matrix", cure, key=key)
    if max(map(abs, (*values[12:15], values[15] - 1))) > 1e-3:
        raise InputError("does not end in the row 0 0 0 1", "Is it transposed?", key=key)
    if max(map(abs, values)) > 1e12:
        raise InputError("is too far away", "Give a position within 1e12 m.", key=key)
    x, y, z = (vec(values[column::4]) for column in range(3))
    flaws = dot(x, x) - 1, dot(y, y) - 1, dot(z, z) - 1, dot(x, y), dot(x, z), dot(y, z)
    if max(map(abs, flaws)) > 1e-3 or dot(cross(x, y), z) < 0:
        raise InputError("has no rotation in its first three columns", cure, key=key)
    return result


class Placement(Spec, frozen=True):
    """A position and an orientation, either of which may be left out."""

    position: Point | None = None
    rpy: tuple[Angle, Angle, Angle] | None = None
    quaternion_wxyz: Quaternion | None = None
    quaternion_xyzw: Quaternion | None = None

    def __post_init__(self) -> None:
        keys = ("rpy", "quaternion_wxyz", "quaternion_xyzw")
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) > 1:
            raise InputError(f"has both {given[0]} and {given[1]}", "Keep one of them.")
        if given and self.rpy is None:
            length = math.hypot(*getattr(self, given[0]))
            if abs(length - 1) > 0.05:
                raise InputError(f"has length {length:.3g}", "Normalise it.", key=given[0])

    def rotation(self) -> spatial.Rot | None:
        if self.rpy is not None:
            return spatial.rotation_of(pose(rpy=self.rpy))
        if self.quaternion_wxyz is not None:
            w, x, y, z = self.quaternion_wxyz
        elif self.quaternion_xyzw is not None:
            x, y, z, w = self.quaternion_xyzw
        else:
            return None
        k = 1 / math.hypot(x, y, z, w)
        return spatial.from_quaternion(x * k, y * k, z * k, w * k)

    def matrix(self) -> Array:
        """The 4x4 pose, with zero for whatever was left out."""
        return matrix(self.rotation() or spatial.IDENTITY, self.position or spatial.ZERO)
