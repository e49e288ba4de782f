"""Identifies a tool from what the wrist sensor reads at rest, in several orientations:

    f = m g + f_bias,    t = (m c) x g + t_bias

g is gravity in the flange frame. Both are linear: in m and f_bias, and in m c and t_bias.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ulna.common.errors import InputError
from ulna.common.poses import Array
from ulna.kinematics.chain import GRAVITY

_LEAST_SPREAD = 0.03  # rad by which gravity must vary in the flange frame, in two directions
_WEIGHTLESS = 0.02  # kg, below which a centre of mass would be noise


@dataclass(frozen=True)
class ToolFit:
    """In SI units and the flange frame, under the names of an arm's `tool`."""

    mass: float  # kg
    com: Array  # m, the centre of mass
    force_bias: Array  # N, the sensor's reading with no load
    torque_bias: Array  # N m, likewise
    force_residual: float  # N, the most that the fit leaves unexplained in a pose
    torque_residual: float  # N m, likewise


def fit_tool(rotations: ArrayLike, wrenches: ArrayLike, compensated: bool = False) -> ToolFit:
    """`rotations` are the flange's in the world, 3x3, and `wrenches` the raw readings there.

    A `compensated` sensor has taken the weight out by itself, which leaves only its bias to find.
    """
    axes, readings = np.asarray(rotations, float), np.asarray(wrenches, float)
    if axes.shape[1:] != (3, 3) or readings.shape != (len(axes), 6):
        raise InputError("the readings do not match the poses", "Give n x 3 x 3 and n x 6 values.")
    if not np.isfinite(axes).all() or not np.isfinite(readings).all():
        raise InputError("a pose or a reading is not finite", "Leave it out.")
    gravity, force, torque = -GRAVITY * axes[:, 2], readings[:, :3], readings[:, 3:]
    if len(axes) < 3 or _spread(gravity) < _LEAST_SPREAD:
        cure = "Take at least three poses, tilted about two horizontal axes."
        raise InputError("the poses are too much alike to tell the tool from the bias", cure)

    varying = gravity - gravity.mean(axis=0)  # the bias drops out of products with this
    mass, com = float((varying * force).sum() / (varying**2).sum()), np.zeros(3)
    if compensated or mass < _WEIGHTLESS:
        mass = 0.0
    else:
        rows = np.stack([np.cross(axis, varying).ravel() for axis in np.eye(3)], axis=1)
        com = np.linalg.lstsq(rows, torque.ravel(), rcond=None)[0] / mass
    rest = readings - mass * np.hstack([gravity, np.cross(com, gravity)])
    bias = rest.mean(axis=0)
    misses = np.linalg.norm((rest - bias).reshape(-1, 2, 3), axis=2).max(axis=0)
    return ToolFit(mass, com, bias[:3], bias[3:], *misses.tolist())


def _spread(gravity: Array) -> float:
    sizes = np.linalg.svd(gravity - gravity.mean(axis=0), compute_uv=False)
    return float(sizes[1] / GRAVITY / np.sqrt(len(gravity)))
