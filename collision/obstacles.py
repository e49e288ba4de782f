"""Obstacles as users write them. The shape follows from which keys are given."""

import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta, structs

from ulna.collision.shapes import MAX_OBSTACLES, OBSTACLE, axes_along
from ulna.common.errors import InputError, located
from ulna.common.poses import Placement, Quaternion
from ulna.common.schema import NON_NEGATIVE, Angle, Length, Point, Spec, Vector, decode

SHAPES = ("sphere", "capsule", "box", "plane", "cylinder")  # the index is OBSTACLE's `shape`
DEFAULT_BAND = 0.15  # m

_TURNS = ("rpy", "quaternion_wxyz", "quaternion_xyzw")
_NEEDS = {
    "sphere": ("center", "radius"),
    "capsule": ("start", "end", "radius"),
    "box": ("center", "size"),
    "plane": ("center", "normal"),
    "cylinder": ("center", "radius", "length"),
}
Size = Annotated[Length, NON_NEGATIVE]


class Obstacle(Spec, frozen=True):
    """Everything within `radius` of a point, a segment, a box or the back of a plane."""

    center: Point | None = None  # of a plane: any point on it
    radius: Size | None = None  # the arm never comes nearer than this
    influence: Size | None = None  # avoidance fades in from here; measured like `radius`
    start: Point | None = None
    end: Point | None = None
    size: tuple[Size, Size, Size] | None = None  # a box's full edge lengths
    rpy: tuple[Angle, Angle, Angle] | None = None
    quaternion_wxyz: Quaternion | None = None
    quaternion_xyzw: Quaternion | None = None
    normal: Vector | None = None  # towards a plane's free side
    velocity: Point = (0.0, 0.0, 0.0)  # per second
    name: Annotated[str, Meta(max_length=40)] = ""
    type: Literal["sphere", "capsule", "box", "plane", "cylinder"] | None = None
    length: Size | None = None  # a cylinder's, along its own z

    def __post_init__(self) -> None:
        needs = _NEEDS.get(self.shape, ())
        cure = f"A {self.shape} is given by {', '.join(needs)}."
        for key in needs:
            if getattr(self, key) is None:
                raise InputError("is missing", cure, key=key)
        allowed = (*needs, *_TURNS) if self.shape in ("box", "cylinder") else needs
        for key in ("center", "start", "end", "size", "normal", "length", *_TURNS):
            if getattr(self, key) is not None and key not in allowed:
                raise InputError(f"does not belong to a {self.shape}", cure, key=key)
        if self.influence is not None and self.influence < (self.radius or 0.0):
            cure = "Both are measured from the centre: make it at least the radius."
            raise InputError("is less than the radius", cure, key="influence")
        if self.normal is not None and math.hypot(*self.normal) < 1e-9:
            raise InputError("has no direction", "Point it at the free side.", key="normal")
        self.rotation()

    @property
    def shape(self) -> str:
        if self.type:
            return self.type
        if self.start is not None or self.end is not None:
            return "capsule"
        if self.size is not None:
            return "box"
        if self.length is not None:
            return "cylinder"
        return "sphere" if self.normal is None else "plane"

    def after(self, seconds: float) -> "Obstacle":
        """The same obstacle, where its velocity will have taken it."""
        moved = {
            key: tuple(x + v * seconds for x, v in zip(point, self.velocity, strict=True))
            for key in ("center", "start", "end")
            if (point := getattr(self, key)) is not None
        }
        return structs.replace(self, **moved)

    def rotation(self) -> Any:
        """A box's axes, as the columns of a 3x3 matrix."""
        return Placement(**{key: getattr(self, key) for key in _TURNS}).matrix()[:3, :3]


def pack_obstacles(specs: Iterable[Obstacle | Mapping[str, Any]]) -> Any:
    """Check obstacles, or tables of their keys in SI units, and make an array of OBSTACLE."""
    if isinstance(specs, Obstacle | Mapping | str) or not isinstance(specs, Iterable):
        raise InputError("is not a list", "Pass a list of obstacles.", key="obstacles")
    listed = list(specs)
    if len(listed) > MAX_OBSTACLES:
        cure = f"Give at most {MAX_OBSTACLES}; one box can stand for many small ones."
        raise InputError(f"there are {len(listed)} obstacles", cure)
    packed = np.zeros(len(listed), OBSTACLE)
    for i, spec in enumerate(listed):
        with located(f"obstacle[{i + 1}]"):
            _fill(packed[i], decode(spec, Obstacle))
    return packed


def _fill(record: Any, spec: Obstacle) -> None:
    radius, center, extent, axes = spec.radius or 0.0, spec.center, np.zeros(3), spec.rotation()
    if spec.start is not None and spec.end is not None:
        half = np.subtract(spec.end, spec.start) / 2
        center, extent[2], axes = spec.start + half, math.hypot(*half), axes_along(half)
    elif spec.size is not None:
        extent = 0.5 * np.array(spec.size)
    elif spec.normal is not None:
        axes = axes_along(spec.normal)
    record["band"] = DEFAULT_BAND if spec.influence is None else spec.influence - radius
    if spec.length is not None:
        radius, extent = 0.0, np.array([radius, radius, spec.length / 2])
    record["shape"] = SHAPES.index(spec.shape)
    record["center"], record["velocity"], record["extent"] = center, spec.velocity, extent
    record["radius"], record["rotation"] = radius, axes
    record["bound"] = math.inf if spec.shape == "plane" else radius + math.hypot(*extent)
    record["name"] = spec.name.encode(errors="replace")[:40]
