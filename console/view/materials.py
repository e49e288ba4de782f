"""A mesh file's triangles, by the colour of their material. Textures are not read."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ulna.collision import meshes
from ulna.common.errors import InputError
from ulna.common.poses import Array
from ulna.common.text import read_bytes
from ulna.kinematics.parts import Colour


def coloured_triangles(path: Path) -> list[tuple[Array, Colour | None]]:
    """Nothing if the file cannot be read. One whose materials are broken comes without colours."""
    parts = meshes.parts(path, materials=_material_library(path)) or meshes.parts(path)
    colours = [_colour(material) for _, material in parts]
    return [
        (np.concatenate([p[0] for p, its in zip(parts, colours, strict=True) if its == one]), one)
        for one in dict.fromkeys(colours)
    ]


def _material_library(path: Path) -> dict[str, bytes]:
    """The MTL file that an OBJ file names, if it lies beside it."""
    with suppress(InputError):
        if path.suffix.lower() == ".obj":
            for found in re.findall(rb"^mtllib +(.*\S)", read_bytes(path, meshes.MAX_BYTES), re.M):
                name = found.decode(errors="replace")
                return {name: read_bytes(path.parent / Path(name).name, meshes.MAX_BYTES)}
    return {}


def _colour(material: Any) -> Colour | None:
    """Exporters disagree on the sense of a material's transparency, so all are opaque."""
    given = getattr(material, "baseColorFactor", None)  # COLLADA's
    if given is None and "kd" in getattr(material, "kwargs", ()):  # OBJ's
        given = material.diffuse
    if given is None:
        return None
    red, green, blue = (float(value) / 255 for value in given[:3])
    return red, green, blue, 1.0
