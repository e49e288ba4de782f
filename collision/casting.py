"""How far shapes can slide in a straight line before they meet an obstacle."""

import math
from typing import Any

import numpy as np

from ulna.collision.convex import carried_pose, own_pose, point_bound, shape_gap
from ulna.collision.shapes import SHAPE
from ulna.common.jit import kernel
from ulna.common.poses import Array
from ulna.common.spatial import add, dot, norm, scale, vec

_TOUCHING = 1e-5  # m
_GRAZING = 0.02  # a way at less than this angle to a surface, in rad, slides along it


@kernel
def _cast(shapes: Any, world_T_parent: Any, heading: Any, obstacles: Any, most: float) -> Any:
    way, met = vec(heading), -1
    for shape in shapes:
        axes, start = carried_pose(shape, world_T_parent)
        for i in range(len(obstacles)):
            pose = own_pose(obstacles[i])
            t = max(point_bound(obstacles[i], pose, start) - shape.bound, 0.0) / norm(way)
            while t < most:  # up to the plane that parts them, which neither can have crossed
                at = axes, add(start, scale(way, t))
                gap, _, normal = shape_gap(shape, at, obstacles[i], pose, math.inf)
                if -dot(normal, way) < _GRAZING * norm(way):
                    break
                if gap < _TOUCHING:
                    most, met = t, i
                t -= max(gap, 0.0) / dot(normal, way)
    return most, met


def cast(
    shapes: Any, world_T_parent: Array, way: Any, obstacles: Any, most: float
) -> tuple[float, int]:
    """The multiple of `way`, in the world, that takes `shapes` to an obstacle, and its index.

    If they meet none within `most`, the result is `most` and -1.
    """
    pose = np.array(world_T_parent, order="C")
    return _cast(shapes, pose, np.array(way, float), obstacles, float(most))


def warm() -> None:
    cast(np.zeros(0, SHAPE), np.eye(4), (0, 0, 1), np.zeros(0, SHAPE), 1.0)
