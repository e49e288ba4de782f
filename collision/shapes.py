"""The convex shapes that links and obstacles are made of. Lengths are in metres.

Every shape is a *core* and a radius: all the points within that radius of the core. A sphere's core
is a point, and a capsule's a segment. Whatever is concave is covered by several shapes.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ulna.common.poses import Array
from ulna.common.records import aligned_record
from ulna.common.spatial import ZERO, Vec, vec

MAX_POINTS = 64  # of a hull
MAX_OBSTACLES = 1024
SPHERE, CAPSULE, BOX, PLANE, CYLINDER, HULL = range(6)  # the values of SHAPE's `shape`

# One shape, as kernels take it. Its parent is the world for an obstacle, and else a link.
SHAPE = aligned_record(
    ("shape", "i8"),
    ("center", "f8", 3),  # the origin of its own frame, in its parent's
    ("extent", "f8", 3),  # half the size of a box, in its own frame, that holds the core
    ("radius", "f8"),
    (
        "rotation",
        "f8",
        (3, 3),
    ),  # its own axes. A capsule, a cylinder and a plane's normal lie on z.
    ("bound", "f8"),  # radius of a sphere about `center` that holds it all
    ("count", "i8"),  # of a hull's points
    # These are for obstacles alone.
    ("velocity", "f8", 3),
    ("band", "f8"),  # avoidance fades in this far from the surface
    ("touchable", "i8"),  # bit i is set if the hand of arm i may touch it
    ("holders", "i8"),  # bit i is set if the hand of arm i holds it
    ("name", "S40"),
    ("points", "f4", (3, MAX_POINTS)),  # a hull's x, y and z in its own frame; the last repeats
)
OBSTACLE = SHAPE


@dataclass(frozen=True)
class Capsule:
    """All points within `radius` of the segment from `start` to `end`, in a link's frame."""

    start: Vec
    end: Vec
    radius: float
    outline: bool = False  # it only outlines the link's hulls, and collisions ignore it


@dataclass(frozen=True, eq=False)
class Hull:
    """All points within `radius` of the convex hull of up to MAX_POINTS `points`."""

    points: Array  # k x 3
    radius: float = 0.0
    part: str = ""  # what it is a piece of, such as a finger; by default, its link
    slide: Vec = ZERO  # how far it moves as the gripper opens by one metre
    error: float = 0.0  # the most that it stands off what it was fitted to

    def transformed(self, new_T_old: Array) -> "Hull":
        turn, shift = new_T_old[:3, :3], new_T_old[:3, 3]
        slide = vec((turn @ self.slide).tolist())
        return replace(self, points=self.points @ turn.T + shift, slide=slide)


def axes_along(z: Any) -> Array:
    """A rotation matrix whose z axis points along `z`, or is vertical if that has no length."""
    length = math.hypot(*z)
    x, y, z = np.divide(z, length) if length > 0.0 else (0.0, 0.0, 1.0)
    sign = math.copysign(1.0, z)
    k = -1.0 / (sign + z)
    across = (1 + sign * k * x * x, sign * k * x * y, -sign * x), (k * x * y, sign + k * y * y, -y)
    return np.array([*across, (x, y, z)]).T


def put_hull(record: Any, hull: Hull) -> None:
    """Fill in a SHAPE. One point makes a sphere, and two a capsule."""
    points = np.asarray(hull.points, dtype=float)
    if len(points) <= 2:
        axes = axes_along(points[-1] - points[0])
    else:  # the smaller box: along its parent's axes, or along its own principal ones
        spread = points - points.mean(axis=0)
        principal = np.linalg.eigh(spread.T @ spread)[1]
        options = np.eye(3), principal * np.linalg.det(principal)
        axes = min(options, key=lambda axes: np.prod(np.ptp(points @ axes, axis=0) + 1e-3))
    local = points @ axes
    middle = (local.min(axis=0) + local.max(axis=0)) / 2
    local -= middle
    extent = local.max(axis=0) * ((0, 0, 1) if len(points) <= 2 else 1)
    record["shape"] = HULL if len(points) > 2 else CAPSULE if extent[2] > 0.0 else SPHERE
    record["center"], record["rotation"], record["extent"] = axes @ middle, axes, extent
    record["radius"], record["count"] = hull.radius, len(points)
    record["bound"] = hull.radius + np.linalg.norm(local, axis=1).max()
    record["points"] = local[np.arange(MAX_POINTS).clip(max=len(points) - 1)].T
