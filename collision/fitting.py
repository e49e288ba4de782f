"""Covers triangles, and URDF's primitives, with convex hulls. Lengths are in metres."""

import itertools
import math
from dataclasses import replace

import numpy as np

from ulna.collision.polytopes import cover
from ulna.collision.shapes import MAX_POINTS, Hull
from ulna.common.poses import Array


def hulls(
    triangles: Array, tolerance: float = 0.001, most: int = 256, part: str = ""
) -> tuple[Hull, ...]:
    """Up to `most` hulls that cover k x 3 x 3 `triangles`, and aim to lie within `tolerance`."""
    return (replace(cover(np.unique(triangles.reshape(-1, 3), axis=0), tolerance), part=part),)


def box(x: float, y: float, z: float) -> Hull:
    return Hull(np.array(list(itertools.product((-0.5, 0.5), repeat=3))) * (x, y, z))


def capsule(radius: float, length: float) -> Hull:
    return Hull(np.array([(0, 0, -length / 2), (0, 0, length / 2)]), radius)


def cylinder(radius: float, length: float, tolerance: float = 0.001) -> Hull:
    """The prism round it with the fewest sides that keep within `tolerance`."""
    needed = math.pi / math.acos(radius / (radius + tolerance))
    sides = min(4 * math.ceil(needed / 4), MAX_POINTS // 2)
    angles = (np.arange(sides) + 0.5) * 2 * math.pi / sides
    ring = np.stack([np.cos(angles), np.sin(angles)], axis=1) * radius / math.cos(math.pi / sides)
    return Hull(np.array([(x, y, z) for z in (-length / 2, length / 2) for x, y in ring]))
