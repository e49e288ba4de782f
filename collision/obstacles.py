"""Obstacles as users write them. The shape follows from which keys are given."""

import math
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, structs

from ulna.collision import shapes
from ulna.collision.pieces import MAX_PIECES, MAX_TEXT, pack_pieces, read_pieces
from ulna.collision.shapes import MAX_OBSTACLES, OBSTACLE, axes_along
from ulna.common import spatial
from ulna.common.errors import InputError, located
from ulna.common.poses import Array, Placement, Quaternion, matrix, rpy_of
from ulna.common.schema import (
    MAX_MAGNITUDE,
    NON_NEGATIVE,
    POSITIVE,
    Angle,
    Length,
    Point,
    Positive,
    Spec,
    Vector,
    decode,
)

DEFAULT_BAND = 0.15  # m
DEFAULT_THICKNESS = 0.01  # m, of a bin's walls
_COARSE = 0.005  # m: a mesh whose pieces stand farther off it is worth a warning

# What the simulator needs to know of each OBSTACLE. It is solid if it has stiffness.
MATTER = np.dtype([(key, "f4") for key in ("mass", "stiffness", "damping", "friction")])
_PHYSICAL = ("mass", "friction", "stiffness", "damping")

_TURNS = ("rpy", "quaternion_wxyz", "quaternion_xyzw")
_KEYS = {  # those that each shape needs, and those that it may have
    "sphere": (("center", "radius"), ()),
    "capsule": (("start", "end", "radius"), ()),
    "box": (("center", "size"), _TURNS),
    "plane": (("center", "normal"), ()),
    "cylinder": (("center", "radius", "length"), _TURNS),
    "bin": (("center", "size"), ("thickness", *_TURNS)),
    "mesh": (("center",), ("file", "scale", "pieces", "fit_error", *_TURNS)),
}
SHAPES = tuple(_KEYS)  # the first five are in the order of OBSTACLE's `shape`
_SHAPING = {key: None for needs, others in _KEYS.values() for key in (*needs, *others)}
_FOREIGN = {
    shape: [key for key in _SHAPING if key not in (*needs, *others, "radius")]
    for shape, (needs, others) in _KEYS.items()
}
Size = Annotated[Length, NON_NEGATIVE]
Piece = Annotated[str, Meta(max_length=MAX_TEXT)]


class Obstacle(Spec, frozen=True):
    """Everything within `radius` of a point, a segment, a box, a mesh or the back of a plane.

    It is in metres, radians and the world frame. A dict of the same keys serves wherever one is
    asked for. See docs/scene.md.
    """

    center: Point | None = None  # its middle; any point of a plane; a mesh file's origin
    radius: Size | None = None  # the arm never comes nearer than this
    influence: Size | None = None  # avoidance fades in from here; measured like `radius`
    start: Point | None = None  # one end of a capsule's axis
    end: Point | None = None  # the other end
    size: tuple[Size, Size, Size] | None = None  # a box's or a bin's outer edge lengths
    rpy: tuple[Angle, Angle, Angle] | None = None  # its orientation
    quaternion_wxyz: Quaternion | None = None  # the same, as a quaternion
    quaternion_xyzw: Quaternion | None = None  # the same, with w last
    normal: Vector | None = None  # towards a plane's free side
    velocity: Point = (0.0, 0.0, 0.0)  # m/s
    name: Annotated[str, Meta(max_length=40)] = ""  # for steps and messages
    # By default it follows from the keys that are given
    type: Literal["sphere", "capsule", "box", "plane", "cylinder", "bin", "mesh"] | None = None
    length: Size | None = None  # a cylinder's, along its own z
    thickness: Annotated[Length, POSITIVE] | None = None  # of a bin, which is open along its own z
    file: str | None = None  # a mesh's STL, OBJ or COLLADA
    scale: Positive | None = None  # metres in one unit of that file
    # The convex pieces that stand for that file, once it has been read
    pieces: Annotated[tuple[Piece, ...], Meta(min_length=1, max_length=MAX_PIECES)] | None = None
    fit_error: Size | None = None  # how far those stand off the file's mesh, at most
    solid: bool = False  # the simulator has it too
    mass: Annotated[float, Meta(ge=0.001, le=1000)] | None = None  # kg; it makes it loose
    friction: Annotated[float, Meta(ge=0, le=5)] | None = None  # its coefficient, in the simulator
    stiffness: Annotated[float, Meta(gt=0, le=1e7)] | None = None  # N/m, as the tool feels it
    damping: Annotated[float, Meta(ge=0, le=1000)] | None = None  # N s/m
    held_by: Annotated[tuple[str, ...], Meta(max_length=8)] = ()  # it goes with these arms' hands

    def __post_init__(self) -> None:
        shape = self.shape
        needs = _KEYS.get(shape, ((), ()))[0]
        for key in needs:
            if getattr(self, key) is None:
                raise InputError("is missing", _given_by(shape), key=key)
        for key in _FOREIGN.get(shape, ()):
            if getattr(self, key) is not None:
                raise InputError(f"does not belong to a {shape}", _given_by(shape), key=key)
        if self.influence is not None and self.influence < (self.radius or 0.0):
            cure = "Both are measured from the centre: make it at least the radius."
            raise InputError("is less than the radius", cure, key="influence")
        if self.normal is not None and math.hypot(*self.normal) < 1e-9:
            raise InputError("has no direction", "Point it at the free side.", key="normal")
        if self.quaternion_wxyz is not None or self.quaternion_xyzw is not None:
            self._placement()
        if shape == "bin":
            self._check_walls()
        if shape == "mesh":
            self._check_mesh()
        if self.mass is not None and (shape == "plane" or any(self.velocity)):
            what = "a plane" if shape == "plane" else "something that has a velocity"
            raise InputError(f"would make {what} loose", "Remove it.", key="mass")

    def _check_walls(self) -> None:
        x, y, z = self.size or spatial.ZERO
        if (self.thickness or DEFAULT_THICKNESS) >= min(x / 2, y / 2, z):
            cure = "Make the walls thinner, or the bin larger."
            raise InputError("leaves no room inside the bin", cure, key="thickness")

    def _check_mesh(self) -> None:
        if self.file is None and self.pieces is None:
            raise InputError("is missing", _given_by("mesh"), key="file")
        pack_pieces(self.pieces or ())

    @property
    def shape(self) -> str:
        """Its `type`, as given or as it follows from its keys."""
        if self.type:
            return self.type
        if self.start is not None or self.end is not None:
            return "capsule"
        if self.size is not None:
            return "box" if self.thickness is None else "bin"
        if self.length is not None:
            return "cylinder"
        if self.file is not None or self.pieces is not None:
            return "mesh"
        return "sphere" if self.normal is None else "plane"

    @property
    def count(self) -> int:
        """The number of convex shapes that it packs into."""
        return 5 if self.shape == "bin" else len(self.pieces or "1")

    @property
    def unread(self) -> bool:
        """Whether it is a mesh whose file has yet to be read."""
        return self.file is not None and self.pieces is None

    @property
    def warnings(self) -> list[str]:
        """What its user should know of a mesh's fit."""
        if (error := self.fit_error or 0.0) <= _COARSE:
            return []
        name = Path(self.file or self.name).name
        return [
            f"{name} is fitted loosely: its hollows are up to {1e3 * error:.1f} mm smaller than in"
            " the file. If an arm must reach in there, split the mesh into several files."
        ]

    @property
    def matter(self) -> tuple[float, float, float, float]:
        """The values of its MATTER."""
        if not self.solid and self.mass is None:
            return 0.0, 0.0, 0.0, 0.0
        friction = (1.0 if self.mass else 0.3) if self.friction is None else self.friction
        damping = 20.0 if self.damping is None else self.damping
        return self.mass or 0.0, self.stiffness or 10_000.0, damping, friction

    def replacing(self, old: "Obstacle") -> "Obstacle":
        """In the place of `old`, it stays solid, and keeps whatever matter it does not give."""
        kept = {key: getattr(old, key) for key in _PHYSICAL if getattr(self, key) is None}
        new = structs.replace(self, solid=self.solid or old.solid, **kept)
        new.__post_init__()
        return new

    def after(self, seconds: float) -> "Obstacle":
        """The same obstacle, where its velocity will have taken it."""
        if not any(self.velocity):
            return self
        moved = {
            key: tuple(x + v * seconds for x, v in zip(point, self.velocity, strict=True))
            for key in ("center", "start", "end")
            if (point := getattr(self, key)) is not None
        }
        return structs.replace(self, **moved)

    def frame(self) -> Array:
        """Its 4x4 pose. A capsule lies along z, about the origin, and a plane faces along z."""
        if self.start is not None and self.end is not None:
            half = np.subtract(self.end, self.start) / 2
            return matrix(spatial.rotation_of(axes_along(half)), self.start + half)
        axes = spatial.rotation_of(axes_along(self.normal)) if self.normal else self._axes()
        return matrix(axes, self.center or spatial.ZERO)

    def at(self, pose: Array) -> "Obstacle":
        """The same obstacle, with its `frame` at `pose`."""
        center, z = pose[:3, 3], pose[:3, 2]
        keys: dict[str, Any] = {"center": center}
        if self.start is not None and self.end is not None:
            half = z * round(math.dist(self.start, self.end) / 2, 9)
            keys = {"start": center - half, "end": center + half}
        elif self.normal is not None:
            keys["normal"] = z
        elif self.shape != "sphere" and not np.array_equal(pose[:3, :3], np.eye(3)):
            keys["rpy"] = np.array(rpy_of(pose))
        placed = {key: tuple(values.tolist()) for key, values in keys.items()}
        return structs.replace(self, **{**dict.fromkeys(_TURNS), **placed})

    def rotation(self) -> Any:
        """A box's axes, as the columns of a 3x3 matrix."""
        return np.array(self._axes()).T

    def _placement(self) -> Placement:
        return Placement(None, self.rpy, self.quaternion_wxyz, self.quaternion_xyzw)

    def _axes(self) -> spatial.Rot:
        if self.rpy is None:
            turned = self.quaternion_wxyz is not None or self.quaternion_xyzw is not None
            return (turned and self._placement().rotation()) or spatial.IDENTITY
        (cr, sr), (cp, sp), (cy, sy) = [(math.cos(angle), math.sin(angle)) for angle in self.rpy]
        return (
            (cy * cp, sy * cp, -sp),
            (cy * sp * sr - sy * cr, sy * sp * sr + cy * cr, cp * sr),
            (cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr),
        )


def _given_by(shape: str) -> str:
    return f"A {shape} is given by {', '.join(_KEYS[shape][0])}{', file' * (shape == 'mesh')}."


def with_pieces(mesh: Obstacle, path: Path) -> Obstacle:
    """A mesh with its file, at `path`, read and fitted. It never needs that file again."""
    pieces, error = read_pieces(path, mesh.scale or 1.0)
    return structs.replace(mesh, pieces=pieces, fit_error=error)


def with_file_read(obstacle: Obstacle) -> Obstacle:
    """For a Python program: a mesh's file is found from the working folder, and may warn."""
    if obstacle.unread:
        obstacle = with_pieces(obstacle, Path(obstacle.file or "").expanduser())
        for text in obstacle.warnings:
            warnings.warn(text, stacklevel=3)
    return obstacle


def check_count(obstacles: Iterable[Obstacle]) -> None:
    counts = [obstacle.count for obstacle in obstacles]
    if sum(counts) > MAX_OBSTACLES:
        pieces = f", in {sum(counts)} convex pieces" * (sum(counts) > len(counts))
        cure = f"Give at most {MAX_OBSTACLES}; one box can stand for many small ones."
        cure += " A bin counts as 5, and a mesh as its pieces." * bool(pieces)
        raise InputError(f"there are {len(counts)} obstacles{pieces}", cure)


def pack_matter(obstacles: Iterable[Obstacle]) -> Any:
    """A MATTER for each of the records that `pack_obstacles` makes."""
    return np.array([each.matter for each in obstacles for _ in range(each.count)], MATTER)


def pack_obstacles(specs: Iterable[Obstacle | Mapping[str, Any]]) -> Any:
    """Check obstacles, or tables of their keys in SI units, and make an array of OBSTACLE.

    A bin or a mesh takes several records in a row, all with its name. A mesh's file is read here
    if it has not been. An array that is packed already is returned as it is.
    """
    if isinstance(specs, np.ndarray) and specs.dtype == OBSTACLE:
        return specs
    if isinstance(specs, Obstacle | Mapping | str) or not isinstance(specs, Iterable):
        raise InputError("is not a list", "Pass a list of obstacles.", key="obstacles")
    listed = list(specs)
    with suppress(msgspec.MsgspecError, ValueError, TypeError, OverflowError):
        return _pack(_quickly_checked(listed))
    obstacles = []
    for i, spec in enumerate(listed):  # slower, but it takes other spellings and words its errors
        with located(f"obstacle[{i + 1}]"):
            obstacles.append(with_file_read(decode(spec, Obstacle)))
    return _pack(obstacles, math.inf)


class _Strict(Obstacle, frozen=True, forbid_unknown_fields=True):
    pass


def _quickly_checked(specs: list[Any]) -> list[Any]:
    checked = msgspec.convert(msgspec.to_builtins(specs, enc_hook=_listed), list[_Strict])
    if any(each.rpy and max(map(abs, each.rpy)) > MAX_MAGNITUDE for each in checked):
        raise ValueError("out of range")  # `_pack` checks the other numbers
    return checked


def _listed(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        raise TypeError
    return value.tolist()


def _pack(obstacles: list[Obstacle], largest: float = MAX_MAGNITUDE) -> Any:
    rows: list[tuple[float, ...]] = []
    names, compound = [], []
    for obstacle in obstacles:
        row, name = _row(obstacle), obstacle.name.encode(errors="replace")[:40]
        if row[0] == shapes.HULL:
            compound.append((len(rows), obstacle))
            rows += [row] * obstacle.count
            names += [name] * obstacle.count
        else:
            rows.append(row)
            names.append(name)
    if len(rows) > MAX_OBSTACLES:
        check_count(obstacles)
    packed, numbers = np.zeros(len(rows), OBSTACLE), np.array(rows, float).reshape(-1, 22)
    if not np.abs(numbers).max(initial=0.0) <= largest:
        raise ValueError("out of range")
    packed["name"] = names
    packed["shape"], packed["radius"], packed["band"], packed["bound"] = numbers[:, :4].T
    packed["center"], packed["extent"] = numbers[:, 4:7], numbers[:, 7:10]
    packed["velocity"] = numbers[:, 10:13]
    packed["rotation"] = numbers[:, 13:].reshape(-1, 3, 3).transpose(0, 2, 1)
    packed["bound"][numbers[:, 0] == shapes.PLANE] = math.inf
    for first, obstacle in compound:
        _put_pieces(packed[first : first + obstacle.count], obstacle)
    return packed


def _row(spec: Obstacle) -> tuple[float, ...]:
    """Its shape, radius, band and bound; then its centre, extent, velocity and three axes."""
    radius, extent, shape = spec.radius or 0.0, spatial.ZERO, spec.shape
    center: Any = spec.center
    axes: Any = spec._axes()
    band = DEFAULT_BAND if spec.influence is None else spec.influence - radius
    if spec.size is not None:
        extent = spec.size[0] / 2, spec.size[1] / 2, spec.size[2] / 2
    elif spec.length is not None:
        radius, extent = 0.0, (radius, radius, spec.length / 2)
    elif spec.start is not None and spec.end is not None:
        half = [(b - a) / 2 for a, b in zip(spec.start, spec.end, strict=True)]
        center = [a + h for a, h in zip(spec.start, half, strict=True)]
        extent, axes = (0.0, 0.0, math.hypot(*half)), axes_along(half).T.tolist()
    elif spec.normal is not None:
        axes = axes_along(spec.normal).T.tolist()
    elif spec.unread:
        raise ValueError("its file has yet to be read")
    sizes = min(SHAPES.index(shape), shapes.HULL), radius, band, radius + math.hypot(*extent)
    return (*sizes, *center, *extent, *spec.velocity, *axes[0], *axes[1], *axes[2])


def _put_pieces(records: Any, spec: Obstacle) -> None:
    """Turn `records`, which each have the frame of a bin or a mesh, into its pieces."""
    pieces = pack_pieces(spec.pieces) if spec.pieces else _walls(spec)
    axes = records["rotation"][0].copy()
    records["center"] += pieces["center"] @ axes.T
    records["rotation"] = axes @ pieces["rotation"]
    records["bound"] = records["radius"] + pieces["bound"]
    records["radius"] += pieces["radius"]
    for key in ("shape", "extent", "count", "points"):
        records[key] = pieces[key]


def _walls(spec: Obstacle) -> Any:
    """A bin's floor and four walls, in its own frame."""
    x, y, z = (edge / 2 for edge in spec.size or spatial.ZERO)
    t, walls = (spec.thickness or DEFAULT_THICKNESS) / 2, np.zeros(5, OBSTACLE)
    walls["shape"], walls["rotation"] = shapes.BOX, np.eye(3)
    walls["center"] = (0, 0, t - z), (x - t, 0, 0), (t - x, 0, 0), (0, y - t, 0), (0, t - y, 0)
    walls["extent"] = (x, y, t), (t, y, z), (t, y, z), (x, t, z), (x, t, z)
    walls["bound"] = np.linalg.norm(walls["extent"], axis=1)
    return walls
