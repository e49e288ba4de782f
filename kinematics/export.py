"""Writes a model, or all the arms of a cell, as URDF, for viewers and for other solvers."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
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
from ulna.common.spatial import ZERO, Vec
from ulna.kinematics.frame_tree import WORLD, Finger, Part, Scenery, frame_trees, unique
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Colour, Link, Visual

_UNKNOWN_EFFORT = 1000.0  # N m or N; URDF has no way to say that the effort is unknown
_WIDEST = 0.2  # m: a model does not say how far its gripper opens, and URDF needs a limit
_RAIL_RADIUS = 0.04  # m
_COLOURS = (0.45, 0.47, 0.5, 1.0), (0.89, 0.9, 0.91, 1.0)  # of links in turn, if they have none
_Shape = tuple[Array, str, dict[str, str]]  # its origin, its tag and its attributes


def to_urdf(model: Model, prefix: str = "", meshes: Path | None = None) -> str:
    """The chain from a link `world` to a link `tip`, with `shoulder`, `elbow` and `wrist` frames.

    Joints keep their names and order. `prefix` goes before the name of every link but `world`, and
    of every joint. A capsule becomes a cylinder and two spheres. A hull becomes an STL file in the
    folder `meshes` or, without one, the box round it.
    """
    robot = _Robot(model.name)
    named = ("tip", "shoulder", "elbow", "wrist")
    taken = {WORLD, *(prefix + name for name in named)}
    names = [unique(prefix + link.name, taken) for link in model.links]
    joints = [prefix + joint.name for joint in model.joints]
    for i, element in enumerate(robot.chain(model, names, joints)):
        _body(element, model.links[i], meshes and meshes / f"{prefix}link{i}")
    for name in named:
        frame = model.frame(name)
        robot.attach(names[frame.link], prefix + name, frame.link_T_frame)
    return robot.text()


def cell_urdf(models: Mapping[str, Model], scenery: Scenery = (), mesh_files: bool = False) -> str:
    """One URDF for viewers, with every arm of a cell under the link `world`.

    `models` and `scenery` are as a client or a capture gives them; the scenery has the tools and
    grippers. Links and joints have the names that `frame_trees` gives. There are visuals only. They
    are boxes, cylinders and spheres, so the text stands alone. With `mesh_files`, a link whose
    meshes are on this machine refers to them with `file://`.
    """
    robot = _Robot("cell")
    for tree in frame_trees(models, scenery).values():
        links = robot.chain(tree.model, tree.links, tree.joints)
        for parent, child in tree.edges[len(links) :]:
            robot.attach(parent, child, tree.fixed[child])
        fingers = {}
        for finger in tree.fingers:
            at = pose(finger.pivot)
            fingers[finger], joint = robot.attach(finger.parent, finger.frame, at, finger.joint)
            _finger_motion(joint, finger, tree.fingers[0])
        for i, link in enumerate(tree.model.links):
            found = mesh_files and all(Path(mesh.path).is_file() for mesh in link.meshes)
            for part in tree.parts(i, found) or _rail(tree.model, i):
                if carrier := tree.finger_of(part) if link is tree.model.links[-1] else None:
                    _draw(fingers[carrier], part, carrier.pivot, _COLOURS[0])
                else:
                    _draw(links[i], part, ZERO, _COLOURS[i % 2])
    return robot.text()


class _Robot:
    """A URDF that is being written."""

    def __init__(self, name: str) -> None:
        self._root = Element("robot", name=name)
        self._joint_names: set[str] = set()
        SubElement(self._root, "link", name=WORLD)

    def attach(
        self, parent: str, child: str, origin: Array, name: str = ""
    ) -> tuple[Element, Element]:
        """Add the link `child`, and the fixed joint that holds it. Gives both."""
        link = SubElement(self._root, "link", name=child)
        name = name or unique(f"{child}_joint", self._joint_names)
        joint = SubElement(self._root, "joint", name=name, type="fixed")
        SubElement(joint, "parent", link=parent)
        SubElement(joint, "child", link=child)
        _origin(joint, origin)
        return link, joint

    def chain(self, model: Model, links: Sequence[str], joints: Sequence[str]) -> list[Element]:
        """Add a model's links and joints under these names. Gives the links, still empty."""
        self._joint_names.update(joints)
        leaders: dict[int, Link] = {}
        for link in sorted(model.links[1:], key=lambda k: (k.multiplier, k.offset) != (1, 0)):
            leaders.setdefault(link.joint, link)
        elements = [self.attach(WORLD, links[0], model.links[0].parent_T_link)[0]]
        for link, (parent, child) in zip(model.links[1:], pairwise(links), strict=True):
            leader, leads = joints[link.joint], leaders[link.joint] is link
            along_z = (0.0, 0.0, link.offset)
            origin = link.parent_T_link @ (pose(along_z) if link.prismatic else pose(rpy=along_z))
            element, joint = self.attach(parent, child, origin, leader if leads else "")
            _motion(joint, model, link, leads)
            if not leads:
                SubElement(joint, "mimic", joint=leader, multiplier=_text([link.multiplier]))
            elements.append(element)
        return elements

    def text(self) -> str:
        ElementTree.indent(self._root)
        return f'<?xml version="1.0"?>\n{ElementTree.tostring(self._root, encoding="unicode")}\n'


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


def _finger_motion(element: Element, finger: Finger, leader: Finger) -> None:
    element.set("type", "prismatic" if any(finger.slide) else "revolute")
    SubElement(element, "axis", xyz=_text(np.add(finger.slide, finger.swing) / finger.ratio))
    upper = _text([finger.ratio * _WIDEST])
    SubElement(element, "limit", lower="0", upper=upper, velocity="1", effort=str(_UNKNOWN_EFFORT))
    if finger is not leader:
        ratio = _text([finger.ratio / leader.ratio])
        SubElement(element, "mimic", joint=leader.joint, multiplier=ratio)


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
        shapes += _hull_shapes(hull, files and Path(f"{files}-{k}.stl"))
    for role in ("visual", "collision"):
        for shape in shapes:
            _part(element, role, shape)


def _part(link: Element, role: str, shape: _Shape) -> Element:
    part = SubElement(link, role)
    _origin(part, shape[0])
    SubElement(SubElement(part, "geometry"), *shape[1:])
    return part


def _draw(link: Element, part: Part, pivot: Vec, colour: Colour) -> None:
    """Add a part to a link whose origin is at `pivot`. `colour` is for one that has none."""
    if isinstance(part, Hull):
        shapes, coloured = _hull_shapes(part, None), True
    else:  # Rerun would tint a COLLADA file's own materials
        shapes, coloured = _visual_shapes(part), not part.path.lower().endswith(".dae")
        colour = part.colour or colour
    for origin, tag, sizes in shapes:
        visual = _part(link, "visual", (pose(np.negative(pivot)) @ origin, tag, sizes))
        if coloured:
            rgba = _text(colour)  # also its name: viewers take materials of one name to be the same
            SubElement(SubElement(visual, "material", name=rgba), "color", rgba=rgba)


def _rail(model: Model, index: int) -> list[Hull]:
    """A rod along the carriage's travel, if link `index` is the bed of a rail."""
    rail, bed = model.joints[0], model.links[1].parent_T_link
    if index or not (rail.prismatic and math.isfinite(rail.upper - rail.lower)):
        return []
    return [Hull(bed[:3, 3] + np.outer((rail.lower, rail.upper), bed[:3, 2]), _RAIL_RADIUS)]


def _visual_shapes(visual: Visual) -> list[_Shape]:
    """URDF has no rounded edges, no cones and no capsules, so these are as near as it comes."""
    at, radius, length = visual.link_T_visual, visual.size[0] / 2, visual.size[2]
    if visual.shape == "mesh":
        return [(at, "mesh", {"filename": f"file://{visual.path}", "scale": _text(visual.size)})]
    if visual.shape == "box":
        return [(at, "box", {"size": _text(visual.size)})]
    if visual.shape == "sphere":
        return [(at, "sphere", {"radius": _text([radius])})]
    caps: list[_Shape] = []
    if visual.shape == "capsule":
        length -= 2 * radius
        for end in (-1, 1):
            ball = {"radius": _text([radius * (1 + end * visual.taper)])}
            caps.append((at @ pose((0.0, 0.0, end * length / 2)), "sphere", ball))
    return [(at, "cylinder", {"radius": _text([radius]), "length": _text([length])}), *caps]


def _hull_shapes(hull: Hull, file: Path | None) -> list[_Shape]:
    if len(hull.points) <= 2:
        return _capsule(hull)
    return [_mesh(hull, file) if file else _box(hull)]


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
