"""Reads the triangles of STL, OBJ and COLLADA files, which is all that fitting capsules needs."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ulna.common import markup, spatial
from ulna.common.poses import Array, matrix
from ulna.common.text import read_bytes

MAX_BYTES = 32 << 20
_MAX_INSTANCES = 256
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def triangles(path: Path) -> Array | None:
    """k x 3 corners x 3, or None if the file cannot be used."""
    reader = {".stl": _stl, ".obj": _obj, ".dae": _collada}.get(path.suffix.lower())
    if reader is None:
        return None
    try:
        with np.errstate(all="ignore"):
            corners = reader(read_bytes(path, MAX_BYTES)).astype(float).reshape(-1, 3, 3)
    except (ValueError, LookupError, OverflowError):
        return None
    return corners if len(corners) and (np.abs(corners) < 1e6).all() else None


def _stl(data: bytes) -> Array:
    count = int.from_bytes(data[80:84], "little")
    if count and 0 <= len(data) - 84 - count * _FACET.itemsize < 84:
        return np.frombuffer(data, _FACET, count, 84)["corners"]
    return np.array(b" ".join(re.findall(rb"vertex\s([^\n]*)", data)).split(), dtype=float)


def _obj(data: bytes) -> Array:
    rows = [line.split() for line in data.splitlines() if line[:2] in (b"v ", b"f ")]
    vertices = np.array([row[1:4] for row in rows if row[0] == b"v"], dtype=float)
    faces = [row[1:] for row in rows if row[0] == b"f"]
    index = np.array([int(corner.partition(b"/")[0]) for face in faces for corner in face])
    return vertices[_fans(index - (index > 0), np.array([len(face) for face in faces]))]


def _fans(index: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Polygons of the given sizes, as triangles."""
    if sizes.sum() != len(index) or (sizes > len(index)).any():
        raise ValueError("the faces do not add up")
    first = np.repeat(np.cumsum(sizes) - sizes, sizes)
    third = np.flatnonzero(np.arange(len(index)) - first >= 2)
    return index[np.stack([first[third], third - 1, third], axis=1)]


def _collada(data: bytes) -> Array:
    """As ROS reads it: scaled by the file's unit, with its up axis ignored."""
    root = markup.parse(markup.xml_text(data))
    by_id = {f"#{element.get('id')}": element for element in root.iter() if element.get("id")}
    unit = root.find("asset/unit")
    metres = 1.0 if unit is None else float(unit.get("meter", 1))
    placed = [
        instance
        for node in root.findall("library_visual_scenes/visual_scene/node")
        for instance in _instances(node, np.eye(4))
    ]
    if len(placed) > _MAX_INSTANCES:
        raise ValueError("too many instances")
    return metres * np.concatenate(
        [
            corners @ transform[:3, :3].T + transform[:3, 3]
            for url, transform in placed
            for corners in _faces(by_id[url], by_id)
        ]
    )


def _values(element: Element | None, kind: type = float) -> np.ndarray:
    return np.array((element.text or "").split() if element is not None else [], dtype=kind)


def _instances(node: Element, transform: Array) -> Iterator[tuple[str, Array]]:
    for child in node:
        if child.tag == "matrix":
            transform = transform @ _values(child).reshape(4, 4)
        elif child.tag == "translate":
            transform = transform @ matrix(position=_values(child))
        elif child.tag == "scale":
            transform = transform @ np.diag([*_values(child), 1.0])
        elif child.tag == "rotate":
            turn = _values(child)[:3] * np.radians(_values(child)[3])
            transform = transform @ matrix(spatial.exp(spatial.vec(turn)))
        elif child.tag == "instance_geometry":
            yield child.attrib["url"], transform
        elif child.tag == "instance_node":
            raise ValueError("shared nodes are not read")
        elif child.tag == "node":
            yield from _instances(child, transform)


def _faces(geometry: Element, by_id: dict[str, Element]) -> Iterator[Array]:
    for faces in geometry.findall("mesh/triangles") + geometry.findall("mesh/polylist"):
        inputs = {item.get("semantic"): item for item in faces.findall("input")}
        stride = 1 + max(int(item.get("offset", 0)) for item in faces.findall("input"))
        index = _values(faces.find("p"), int)[int(inputs["VERTEX"].get("offset", 0)) :: stride]
        if faces.tag == "polylist":
            index = _fans(index, _values(faces.find("vcount"), int))
        vertices = by_id[inputs["VERTEX"].attrib["source"]]
        source = vertices.findall("input[@semantic='POSITION']")[0].attrib["source"]
        yield _values(by_id[source].find("float_array")).reshape(-1, 3)[index.reshape(-1, 3)]
