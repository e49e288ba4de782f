"""Reads the triangles of STL, OBJ and COLLADA files, with trimesh.

trimesh is given a file's bytes and never its name, so it cannot follow a reference to a material,
a texture or an address.
"""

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
_APPEARANCE = ("image", "effect", "material", "light", "camera", "animation", "extra")


def triangles(path: Path) -> Array | None:
    """An array of k triangles x 3 corners x (x, y, z), or None if the file cannot be used."""
    kind = path.suffix.lower()[1:]
    if kind not in ("stl", "obj", "dae"):
        return None
    import trimesh  # takes half a second, which a model without meshes is spared

    try:
        data, unit = read_bytes(path, MAX_BYTES), 1.0
        if kind == "dae":
            data, unit = _collada_geometry(data)
        elif kind == "stl":
            size = _STL_HEADER + _STL_FACET * int.from_bytes(data[80:_STL_HEADER], "little")
            data = data[:size] if len(data) - size < _STL_HEADER else data  # some writers pad it
        with np.errstate(all="ignore"):
            parts: Any = trimesh.load_scene(BytesIO(data), kind, **_AS_WRITTEN).dump()
            parts = parts[::-1] if kind == "obj" else parts  # trimesh reads these last first
            corners = unit * np.concatenate([part.triangles for part in parts])
    except Exception:  # trimesh and pycollada raise many kinds on a damaged file
        return None
    return corners if len(corners) and (np.abs(corners) < 1e6).all() else None


def _collada_geometry(data: bytes) -> tuple[bytes, float]:
    """The document without its appearance, which is often broken, and its unit in metres.

    As in ROS, the unit applies and the up axis is ignored.
    """
    root = markup.parse(markup.xml_text(data))
    tags = [element.tag for element in root.iter()]
    if "instance_node" in tags or tags.count("instance_geometry") > _MAX_INSTANCES:
        raise ValueError("repeating its parts could multiply the file's size without bound")
    for parent in list(root.iter()):
        parent[:] = [child for child in parent if not any(w in child.tag for w in _APPEARANCE)]
    if root.find("scene/instance_visual_scene") is None:  # optional, but trimesh needs it
        url = "#" + root.findall("library_visual_scenes/visual_scene")[0].attrib["id"]
        SubElement(SubElement(root, "scene"), "instance_visual_scene", url=url)
    unit = root.find("asset/unit")
    return tostring(root), 1.0 if unit is None else float(unit.get("meter", 1))
