"""Writes a model as URDF, for viewers and for other solvers."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ulna.collision.polytopes import faces, grown
from ulna.collision.shapes import SHAPE, Hull, put_hull
from ulna.common.errors import InputError
from ulna.common.poses import Array, pose, rpy_of
from ulna.common.records import blank
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Link

_UNKNOWN_EFFORT = 1000.0  # N m or N; URDF has no way to say that the effort is unknown
_Shape = tuple[Array, str, dict[str, str]]  # its origin, its tag and its attributes


def to_urdf(model: Model, prefix: str = "", meshes: Path | None = None) -> str:
    """The chain from a link `world` to a link `tip`, with `shoulder`, `elbow` and `wrist` frames.

    Joints keep their names and order. `prefix` goes before the name of every link but `world`, and
    of every joint. A capsule becomes a cylinder and two spheres. A hull becomes an STL file in the
    folder `meshes` or, without one, the box round it.
    """
    robot = Element("robot", name=model.name)
    SubElement(robot, "link", name="world")
    named = ("tip", "shoulder", "elbow", "wrist")
    taken = {"world", *(prefix + name for name in named)}
    names = [_unique(prefix + link.name, taken) for link in model.links]
    joint_names = {prefix + joint.name for joint in model.joints}

    def attach(parent: str, child: str, origin: Array, name: str = "") -> Element:
        name = name or _unique(f"{child}_joint", joint_names)
        joint = SubElement(robot, "joint", name=name, type="fixed")
        SubElement(joint, "parent", link=parent)
        SubElement(joint, "child", link=child)
        _origin(joint, origin)
        return joint

    leaders: dict[int, Link] = {}
    for link in sorted(model.links[1:], key=lambda link: (link.multiplier, link.offset) != (1, 0)):
        leaders.setdefault(link.joint, link)
    for i, link in enumerate(model.links):
        _body(
            SubElement(robot, "link", name=names[i]), link, meshes and meshes / f"{prefix}link{i}"
        )
        if i == 0:
            attach("world", names[0], link.parent_T_link)
            continue
        leader = prefix + model.joints[link.joint].name
        leads = leaders[link.joint] is link
        along_z = (0.0, 0.0, link.offset)
        origin = link.parent_T_link @ (pose(along_z) if link.prismatic else pose(rpy=along_z))
        joint = attach(names[i - 1], names[i], origin, leader if leads else "")
        _motion(joint, model, link, leads)
        if not leads:
            SubElement(joint, "mimic", joint=leader, multiplier=_text([link.multiplier]))
    for name in named:
        frame = model.frame(name)
        SubElement(robot, "link", name=prefix + name)
        attach(names[frame.link], prefix + name, frame.link_T_frame)
    ElementTree.indent(robot)
    return f'<?xml version="1.0"?>\n{ElementTree.tostring(robot, encoding="unicode")}\n'


def _unique(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _text(values: Iterable[Any]) -> str:
    return " ".join(repr(float(value)) for value in values)


def _origin(parent: Element, transform: Array) -> None:
    SubElement(parent, "origin", xyz=_text(transform[:3, 3]), rpy=_text(rpy_of(transform)))


def _motion(element: Element, model: Model, link: Link, leads: bool) -> None:
    joint, ratio = model.joints[link.joint], 1.0 if leads else link.multiplier
    bounded = math.isfinite(joint.upper - joint.lower)
    element.set("type", "prismatic" if link.prismatic else "revolute" if bounded else "continuous")
    SubElement(element, "axis", xyz="0 0 -1" if leads and link.multiplier < 0 else "0 0 1")
    limit = SubElement(element, "limit", velocity=_text([joint.velocity * abs(ratio)]))
    limit.set("effort", _text([joint.effort if math.isfinite(joint.effort) else _UNKNOWN_EFFORT]))
    if bounded:
        lower, upper = sorted((joint.lower * ratio, joint.upper * ratio))
        limit.attrib.update(lower=_text([lower]), upper=_text([upper]))


def _body(element: Element, link: Link, files: Path | None) -> None:
    if link.mass > 0:
        inertial = SubElement(element, "inertial")
        _origin(inertial, pose(link.com))
        SubElement(inertial, "mass", value=_text([link.mass]))
        pairs = [(a, b) for a in range(3) for b in range(a, 3)]
        moments = {f"i{'xyz'[a]}{'xyz'[b]}": _text([link.inertia[a, b]]) for a, b in pairs}
        SubElement(inertial, "inertia", moments)
    shapes: list[_Shape] = []
    for k, hull in enumerate(link.shapes):
        if len(hull.points) <= 2:
            shapes += _capsule(hull)
        else:
            shapes.append(_mesh(hull, Path(f"{files}-{k}.stl")) if files else _box(hull))
    for role in ("visual", "collision"):
        for origin, shape, sizes in shapes:
            part = SubElement(element, role)
            _origin(part, origin)
            SubElement(SubElement(part, "geometry"), shape, sizes)


def _capsule(hull: Hull) -> list[_Shape]:
    ball, (start, end) = {"radius": _text([hull.radius])}, hull.points[[0, -1]]
    x, y, z = span = end - start
    if (length := math.hypot(x, y, z)) < 1e-9:
        return [(pose(start), "sphere", ball)]
    upright = (0.0, math.atan2(math.hypot(x, y), z), math.atan2(y, x))
    return [
        (pose(start + span / 2, upright), "cylinder", {**ball, "length": _text([length])}),
        (pose(start), "sphere", ball),
        (pose(end), "sphere", ball),
    ]


def _box(hull: Hull) -> _Shape:
    put_hull(shape := blank(SHAPE), hull)
    origin = pose(shape["center"])
    origin[:3, :3] = shape["rotation"]
    return origin, "box", {"size": _text(2 * (shape["extent"] + hull.radius))}


def _mesh(hull: Hull, path: Path) -> _Shape:
    import trimesh

    triangles = trimesh.triangles.to_kwargs(faces(grown(hull)))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(trimesh.exchange.stl.export_stl(trimesh.Trimesh(**triangles)))
    except OSError as error:
        cure = "Give a folder that you can write to."
        raise InputError(f"cannot be written ({error.strerror})", cure, file=path) from None
    return np.eye(4), "mesh", {"filename": str(path.absolute())}
