"""Gathers the mass and the shape of the URDF links that move as one body."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ulna.collision import fitting, meshes, outlines
from ulna.collision.shapes import Hull
from ulna.common.errors import InputError
from ulna.common.poses import Array
from ulna.common.spatial import vec
from ulna.kinematics.formats import estimates, packages
from ulna.kinematics.formats.link_hulls import Solid
from ulna.kinematics.formats.tree import number, numbers, origin
from ulna.kinematics.parts import Link

MAX_TRIANGLES = 2_000_000  # in all; meshes past it count as unreadable


class MeshFiles:
    """The mesh files of one description, each looked for and read once."""

    def __init__(self, description: Path, compiled: Mapping[str, Array]) -> None:
        """`compiled` has the triangles that came with the description, by `filename`."""
        self._description, self._compiled = description, compiled
        self._paths: dict[str, Path | None] = {}
        self._triangles: dict[Path, Array | None] = {}
        self._budget = MAX_TRIANGLES
        self.unusable: list[str] = []  # of the collision meshes
        self.not_found: list[str] = []  # of any kind

    def path(self, mesh: Element) -> Path | None:
        name = mesh.get("filename", "")
        if name in self._compiled:
            return None
        if name not in self._paths:
            self._paths[name] = packages.resolve(name, self._description)
        if self._paths[name] is None:
            self.not_found.append(name.rpartition("/")[2])
        return self._paths[name]

    def triangles(self, mesh: Element) -> Array | None:
        name = mesh.get("filename", "")
        corners = self._compiled.get(name)
        if path := self.path(mesh):
            if path not in self._triangles and self._budget > 0:
                self._triangles[path] = meshes.triangles(path)
            corners = self._triangles.get(path)
        if corners is None or self._budget <= 0 or len(corners) > fitting.MAX_TRIANGLES:
            self.unusable.append(path.name if path else name.rpartition("/")[2])
            return None
        self._budget -= len(corners)
        return corners * mesh_scale(mesh)


@dataclass
class Body:
    files: MeshFiles
    masses: list[estimates.Mass] = field(default_factory=list)
    pieces: list[Array] = field(default_factory=list)  # for its outline
    solids: dict[str, list[Solid]] = field(default_factory=dict)  # by the name of the URDF's link
    lost_shape: bool = False  # a collision mesh could not be used

    def add(self, link: Element, body_T_link: Array, limb: bool = False) -> None:
        """Another `limb` is no part of the outline: a capsule round it would hold half the room."""
        if (inertial := link.find("inertial")) is not None:
            self.masses.append(_mass(inertial, body_T_link))
        for collision in link.findall("collision"):
            for shape in collision.findall("geometry/*"):
                if (pieces := self._pieces(shape)) is None:
                    self.lost_shape = True
                    continue
                solid = (
                    origin(collision),
                    pieces[..., :3] if shape.tag == "mesh" else _primitive(shape),
                )
                self.solids.setdefault(link.get("name", "").strip(), []).append(solid)
                if not limb:
                    self.pieces.append(outlines.moved(pieces, body_T_link @ solid[0]))

    def on(self, link: Link) -> Link:
        mass, com, inertia = estimates.combined(self.masses)
        outline = outlines.capsules(np.concatenate(self.pieces)) if self.pieces else ()
        return replace(
            link,
            mass=mass,
            com=vec(com.tolist()),
            inertia=inertia,
            capsules=tuple(replace(capsule, outline=True) for capsule in outline),
        )

    def _pieces(self, shape: Element) -> Array | None:
        if shape.tag == "mesh":
            corners = self.files.triangles(shape)
            return None if corners is None else outlines.from_triangles(corners)
        if shape.tag == "box":
            return outlines.box(*numbers(shape, "size", (0.0, 0.0, 0.0)))
        radius, length = abs(number(shape, "radius", 0.0)), number(shape, "length", 0.0)
        if shape.tag == "cylinder":
            return outlines.cylinder(radius, length)
        if shape.tag in ("sphere", "capsule"):
            ball = outlines.sphere(radius)
            ball[0, :2, 2] = -length / 2, length / 2
            return ball
        return None


def _primitive(shape: Element) -> Hull:
    if shape.tag == "box":
        return fitting.box(*numbers(shape, "size", (0.0, 0.0, 0.0)))
    radius, length = abs(number(shape, "radius", 0.0)), number(shape, "length", 0.0)
    return (fitting.cylinder if shape.tag == "cylinder" else fitting.capsule)(radius, length)


def mesh_scale(mesh: Element) -> tuple[float, ...]:
    if len(mesh.get("scale", "").split()) == 1:
        return numbers(mesh, "scale", (1.0,)) * 3
    return numbers(mesh, "scale", (1.0, 1.0, 1.0))


def _mass(inertial: Element, body_T_link: Array) -> estimates.Mass:
    mass = number(inertial.find("mass"), "value", 0.0)
    if mass < 0:
        raise InputError("is negative", "Give the mass in kilograms.", key="mass")
    moments = inertial.find("inertia")
    inertia = [[number(moments, f"i{min(a, b)}{max(a, b)}", 0.0) for a in "xyz"] for b in "xyz"]
    at = body_T_link @ origin(inertial)
    return mass, at[:3, 3], at[:3, :3] @ inertia @ at[:3, :3].T
