"""Reads the triangles of STL, OBJ and COLLADA files, with trimesh.

trimesh is given a file's bytes and never its name, so it cannot follow a reference to another
file or to an address.
"""

from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import SubElement, tostring

import numpy as np

from ulna.common import markup
from ulna.common.poses import Array
from ulna.common.text import read_bytes

MAX_BYTES = 32 << 20
_MAX_INSTANCES = 256  # of geometries, in one COLLADA file
_STL_HEADER, _STL_FACET = 84, 50  # bytes
_AS_WRITTEN: Any = {"process": False, "group_material": False, "ignore_broken": False}
_STAGING = ("image", "light", "camera", "animation", "extra")
_MATERIALS = ("effect", "material")
_TEXTURES = ("texture", "newparam")


def triangles(path: Path) -> Array | None:
    """An array of k triangles x 3 corners x (x, y, z), or None if the file cannot be used."""
    found = parts(path)
    return np.concatenate([corners for corners, _ in found]) if found else None


def parts(path: Path, materials: Mapping[str, bytes] | None = None) -> list[tuple[Array, Any]]:
    """Each part's triangles and trimesh's material for it, or nothing if the file cannot be used.

    Materials are read only if `materials` is given. It holds an OBJ's MTL files, by name.
    """
    kind = path.suffix.lower()[1:]
    if kind not in ("stl", "obj", "dae"):
        return []
    import trimesh  # takes half a second, which a model without meshes is spared

    try:
        data, unit = read_bytes(path, MAX_BYTES), 1.0
        if kind == "dae":
            data, unit = _collada(data, _MATERIALS if materials is None else _TEXTURES)
        elif kind == "stl":
            size = _STL_HEADER + _STL_FACET * int.from_bytes(data[80:_STL_HEADER], "little")
            data = data[:size] if len(data) - size < _STL_HEADER else data  # some writers pad it
        with np.errstate(all="ignore"):
            files: Any = materials or None
            read: Any = trimesh.load_scene(BytesIO(data), kind, files, **_AS_WRITTEN).dump()
            read = read[::-1] if kind == "obj" else read  # trimesh reads these last first
            found = [(unit * p.triangles, getattr(p.visual, "material", None)) for p in read]
    except Exception:  # trimesh and pycollada raise many kinds on a damaged file
        return []
    found = [part for part in found if len(part[0])]
    return found if all((np.abs(corners) < 1e6).all() for corners, _ in found) else []


def _collada(data: bytes, unwanted: tuple[str, ...]) -> tuple[bytes, float]:
    """The document without `unwanted` elements, which are often broken, and its unit in metres.

    As in ROS, the unit applies and the up axis is ignored.
    """
    document, end, _ = data.partition(b"</COLLADA>")  # some files have stray bytes after it
    root = markup.parse(markup.xml_text(document + end))
    tags = [element.tag for element in root.iter()]
    if "instance_node" in tags or tags.count("instance_geometry") > _MAX_INSTANCES:
        raise ValueError("repeating its parts could multiply the file's size without bound")
    for parent in list(root.iter()):
        parent[:] = [e for e in parent if not any(word in e.tag for word in _STAGING + unwanted)]
    if root.find("scene/instance_visual_scene") is None:  # optional, but trimesh needs it
        url = "#" + root.findall("library_visual_scenes/visual_scene")[0].attrib["id"]
        SubElement(SubElement(root, "scene"), "instance_visual_scene", url=url)
    unit = root.find("asset/unit")
    return tostring(root), 1.0 if unit is None else float(unit.get("meter", 1))
