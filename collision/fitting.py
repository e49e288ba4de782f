"""Covers triangles, and URDF's primitives, with convex hulls. Lengths are in metres."""

import hashlib
import itertools
import math
import time
from dataclasses import replace
from functools import cache

import numpy as np

from ulna.collision.decomposition import decompose
from ulna.collision.shapes import MAX_POINTS, Hull
from ulna.collision.surface import Surface
from ulna.common import cache as disk
from ulna.common.errors import InputError
from ulna.common.poses import Array

MAX_TRIANGLES = 1_000_000  # of one mesh
_ROUND = 0.001  # how far a polygon may stand off its circle
_WORTH_KEEPING = 0.02  # s: a fit that takes longer is kept on disk
_STORED = np.dtype([("count", "i8"), ("sizes", "f8", 2), ("points", "f8", (MAX_POINTS, 3))])


def hulls(
    triangles: Array,
    tolerance: float = 0.001,
    most: int = 256,
    part: str = "",
    *,
    hollow: float = 0.0,
    solid: bool = False,
) -> tuple[Hull, ...]:
    """Up to `most` hulls that cover k x 3 x 3 `triangles`, and all that those enclose.

    tolerance: how far the hulls should stand off the mesh. Each one's `error` says how far it does.
    hollow: a larger error that is not worth a further hull.
    solid: whether a mesh with wide openings is a solid that lacks some faces, or a thin sheet.
    """
    if len(triangles) > MAX_TRIANGLES:
        cure = "Simplify it: collisions need no fine detail."
        raise InputError(f"has more than {MAX_TRIANGLES:,} triangles", cure)
    triangles = np.ascontiguousarray(triangles, dtype=float)
    settings = tolerance, max(hollow, tolerance), most, solid
    digest = hashlib.sha256(triangles.tobytes() + repr(settings).encode()).hexdigest()
    name, start = f"{_method()}-{digest[:32]}", time.thread_time()
    if stored := disk.read(name):
        rows = np.frombuffer(stored, _STORED).tolist()
        return tuple(Hull(points[:n], float(r), part, error=float(e)) for n, (r, e), points in rows)
    found = decompose(triangles, *settings)
    if time.thread_time() - start > _WORTH_KEEPING:
        rows = [
            (len(h.points), (h.radius, h.error), np.resize(h.points, (MAX_POINTS, 3)))
            for h in found
        ]
        disk.write(name, np.array(rows, _STORED).tobytes())
    return tuple(replace(hull, part=part) for hull in found)


def warm() -> None:
    """Load the kernels, by fitting a bent strip."""
    strip = np.array([[(0, 0, 0), (1, 0, 0), (1, 0, 1)], [(0, 0, 0), (0, 1, 0), (0, 1, 1)]], float)
    decompose(strip, _ROUND, _ROUND, 2, False)
    Surface(strip, False).contains(strip[0, 0])


@cache
def _method() -> str:
    """A name that changes with the code that fits."""
    return disk.name_for(decompose, _STORED)


def box(x: float, y: float, z: float) -> Hull:
    return Hull(np.array(list(itertools.product((-0.5, 0.5), repeat=3))) * (x, y, z))


def capsule(radius: float, length: float) -> Hull:
    return Hull(np.array([(0, 0, -length / 2), (0, 0, length / 2)]), radius)


def cylinder(radius: float, length: float) -> Hull:
    rim = ring(radius, MAX_POINTS // 2)
    ends = np.vstack([np.add(rim, (0, 0, z)) for z in (-length / 2, length / 2)])
    return Hull(ends, error=math.hypot(*rim[0]) - radius)


def ring(radius: float, most: int) -> Array:
    """The corners of a polygon round a circle in the xy plane: enough to hug it, up to `most`."""
    needed = math.pi / math.acos(radius / (radius + _ROUND))
    sides = min(4 * math.ceil(needed / 4), most)
    angles = (np.arange(sides) + 0.5) * 2 * math.pi / sides
    corners = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(sides)])
    return corners * radius / math.cos(math.pi / sides)
