"""The declared objects, and Ulna's convex shapes as MuJoCo's geoms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ulna.collision.obstacles import Obstacle, pack_obstacles
from ulna.collision.shapes import BOX, CAPSULE, CYLINDER, HULL, PLANE, SPHERE
from ulna.common.jit import Record
from ulna.common.poses import Array, matrix
from ulna.shm.bus import Channel

SPARE_STAND_INS = 16  # for the shapes that steps and clients add
SPARE_BODIES = 4  # for the loose objects that clients add
AWAY = (0.0, 0.0, -1000.0)  # where a body waits while it is not in the scene
HAND_BIT, FIXED_BIT = 1, 2  # of a geom's `contype`
FRICTION = np.array(
    [1.0, 0.005]
)  # a loose thing's against sliding and spinning, per unit of its own
_SLAB = (10.0, 10.0, 0.5)  # half the size of the box that stands for a plane
_THINNEST = 1e-4  # m, halved
_TYPES = {SPHERE: "sphere", CAPSULE: "capsule", CYLINDER: "cylinder"}


@dataclass(frozen=True, eq=False)
class Declared:
    """The controller's scene: where it is published, and the solid things known to come in it."""

    channel: Channel | None = None
    objects: Sequence[Obstacle] = ()
    open_ended: bool = False  # clients may add loose objects, for a gripper to take

    @cached_property
    def loose(self) -> list[Obstacle]:
        """The first that has each name."""
        return [*{each.name: each for each in self.objects[::-1] if each.mass}.values()][::-1]

    @cached_property
    def bodies(self) -> list[Obstacle]:
        """The loose ones, then spare ones. Those are large, since MuJoCo keeps their bounds."""
        spare = Obstacle(AWAY, size=(4.0, 4.0, 4.0), mass=0.001)
        return [*self.loose, *[spare] * SPARE_BODIES * self.open_ended]

    @cached_property
    def stand_ins(self) -> list[Any]:
        """For each stand-in, the hull that it is made for, or None if it takes any primitive."""
        first = {each.name: each for each in self.objects[::-1] if not each.mass}
        shapes = [shape for each in first.values() for shape in pack_obstacles([each])]
        made_for = [None if vertices(shape) is None else shape for shape in shapes]
        return [*made_for, *[None] * SPARE_STAND_INS]


def pose_of(shape: Record) -> Array:
    """Of its geom, in its parent's frame."""
    sunk = _SLAB[2] - shape["radius"] if shape["shape"] == PLANE else 0.0
    return matrix(shape["rotation"].T, shape["center"] - sunk * shape["rotation"][:, 2])


def primitive(shape: Record) -> tuple[str, Any]:
    """A geom's type and size. A hull gives the box round it, and a rounded box a sharp one."""
    kind, half = shape["shape"], np.maximum(shape["extent"] + shape["radius"], _THINNEST)
    if kind in (BOX, HULL, PLANE):
        return "box", _SLAB if kind == PLANE else half
    return _TYPES[kind], (
        half[0],
        half[2] if kind == CYLINDER else max(shape["extent"][2], _THINNEST),
        0.0,
    )


def vertices(shape: Record) -> Array | None:
    """A hull's points, stretched by its radius. None if a primitive serves as well."""
    points, extent = shape["points"].T[: shape["count"]].astype(float), shape["extent"]
    if shape["shape"] != HULL or extent.min() < _THINNEST:
        return None
    if len(points) == 8 and np.allclose(np.abs(points), extent, atol=1e-6):
        return None
    return points * (1 + shape["radius"] / extent)


def form(shape: Record) -> bytes:
    """All that stays the same when it moves."""
    return b"".join(
        np.float32(shape[key]).tobytes() for key in ("shape", "extent", "radius", "points")
    )
