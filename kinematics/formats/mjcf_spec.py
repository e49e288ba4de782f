"""Opens an MJCF file with MuJoCo, and compiles it without the assets that it only draws."""

import glob
import html
import os
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import mujoco
import numpy as np

from ulna.collision import meshes
from ulna.common import markup
from ulna.common.errors import InputError, located
from ulna.common.text import read_bytes

MAX_BYTES = 16 << 20  # of each file
MAX_FILES = 100
_MESH = mujoco.mjtGeom.mjGEOM_MESH
_ARENA = 256 << 20  # bytes; a file may ask for gigabytes, to simulate its contacts in
_STAND_IN = 0.03  # m: the radius of the sphere that takes the place of a mesh
_REFERENCE = re.compile(r"""<(include|model)(\s(?:[^<>]*?\s)?)file\s*=\s*("[^"]*"|'[^']*')""")


@dataclass
class MeshFile:
    name: str
    path: Path | None  # None if it is missing
    scale: Any
    refpos: Any
    refquat: Any


@dataclass
class Compiled:
    spec: Any
    model: Any
    files: dict[int, MeshFile]  # by geom. Where MuJoCo did not read one, the geom is a sphere.
    unweighed: set[int]  # the bodies that take their mass from a missing mesh
    notes: list[str]


def compiled(path: Path) -> Compiled:
    texts: dict[str, bytes] = {}
    path = path.parent.resolve() / path.name  # MuJoCo takes ".." without following links
    name = _gather(path, (path,), texts)
    mujoco.set_mju_user_warning(lambda _: None)  # or it writes a log into the working directory
    try:
        return _compiled(mujoco.MjSpec.from_file(name, include=texts))
    except (ValueError, mujoco.FatalError) as error:
        text = " ".join(str(error).replace("\n", "; ").split()).removeprefix("Error: ")
        text = re.sub(r"\.[0-9a-f]{8}\.xml", "", text)[:400].rstrip(".; ")
        cure = "Correct the file, or one that it names." if len(texts) > 1 else "Correct the file."
        raise InputError(f"MuJoCo: {text}", cure) from None


def _gather(path: Path, models: tuple[Path, ...], texts: dict[str, bytes]) -> str:
    """Add a file and those that it names, checked and in UTF-8, which is all that MuJoCo reads.

    Gives its name in `texts`. That is unique without its folder, which MuJoCo ignores there.
    models: the file that this one is or is included in, after those that attach that.
    """
    if (alias := f"{path}.{zlib.crc32(bytes(path)):08x}.xml") in texts:
        return alias
    if len(texts) >= MAX_FILES:
        raise InputError(f"is made of more than {MAX_FILES} files", "Keep only the arm.")
    texts[alias] = b""  # an include may lead back here, which MuJoCo reports
    with located(file=path):
        markup.parse(text := markup.xml_text(read_bytes(path, MAX_BYTES)))

    def renamed(found: re.Match[str]) -> str:
        tag, name = found[1], html.unescape(found[3][1:-1]).replace("\\", "/")
        places = (Path(os.path.normpath(f.parent / name)) for f in (models[-1], path))
        if not (other := next(filter(os.path.isfile, places), None)):
            problem = f"there is no file '{name[:200]}'"
            raise InputError(problem, "Check its path.", key=tag, file=path)
        if other in models:
            raise InputError(f"'{name}' leads back to it", "Remove it.", key=tag, file=path)
        if tag == "include" or other.suffix.lower() == ".xml":
            name = _gather(other, models if tag == "include" else (*models, other), texts)
        return f"<{tag}{found[2]}file={quoteattr(name)}"

    text = _REFERENCE.sub(renamed, text)
    head, end, tail = text.rpartition("</mujoco")
    if end and path == models[-1]:
        # An attached model's meshes keep its compiler settings, but not the name of its folder.
        # Textures are never read, so their setting is free to carry it.
        text = f"{head}<compiler texturedir={quoteattr(str(path.parent))}/>{end}{tail}"
    texts[alias] = text.encode()
    return alias


def _compiled(spec: Any) -> Compiled:
    spec.compiler.fusestatic = spec.compiler.discardvisual = spec.compiler.usethread = False
    spec.memory = _ARENA
    for material in spec.materials:
        material.textures = [""] * len(material.textures)
    for element in (*spec.lights, *spec.skins, *spec.textures):
        if not isinstance(element, mujoco.MjsLight) or element.texture:
            spec.delete(element)
    notes: list[str] = []
    files = {_name(m): _mesh_file(m, spec.strippath, notes) for m in spec.meshes if m.file}
    spec.strippath = False
    paired = {name for pair in spec.pairs for name in (pair.geomname1, pair.geomname2)}
    geoms = [(geom, files[geom.meshname]) for geom in spec.geoms if geom.meshname in files]
    drawn = [(geom, file) for geom, file in geoms if geom.type == _MESH or not file.path]
    unweighed = [geom.parent for geom, file in geoms if not file.path and _weighs(geom)]
    for geom, file in geoms:
        touches = geom.contype or geom.conaffinity or geom.name in paired
        if not (file.path and (touches or _weighs(geom) or geom.type != _MESH)):
            geom.type, geom.meshname = mujoco.mjtGeom.mjGEOM_SPHERE, ""
            geom.size = _STAND_IN, 0.0, 0.0
    used = {geom.meshname for geom in spec.geoms} | {getattr(s, "meshname", "") for s in spec.sites}
    for mesh in spec.meshes:
        if mesh.file and _name(mesh) not in used:
            spec.delete(mesh)
    model = spec.compile()
    by_geom = {geom.id: file for geom, file in drawn}
    return Compiled(spec, model, by_geom, {body.id for body in unweighed}, [*dict.fromkeys(notes)])


def _name(mesh: Any) -> str:
    return mesh.name or Path(mesh.file).stem


def _mesh_file(mesh: Any, strip: bool, notes: list[str]) -> MeshFile:
    """Find the file where MuJoCo would, or else in the only folder beside the model that has it."""
    folder, name = Path(mesh.compiler.texturedir), mesh.file.replace("\\", "/")
    name = Path(name).name if strip else name
    path = folder / mesh.compiler.meshdir.replace("\\", "/") / name
    if not os.path.isfile(path) and not os.path.isabs(name):
        found = list(folder.glob(f"*/{glob.escape(name)}"))
        if len(found) == 1:
            path, other = found[0], found[0].relative_to(folder).parts[0]
            notes.append(f"Assumed: the meshes that are not in meshdir are those in '{other}'.")
    usable = os.path.isfile(path) and path.stat().st_size <= meshes.MAX_BYTES
    if usable:
        mesh.name, mesh.file = _name(mesh), os.path.normpath(path)
    sizes = (values.copy() for values in (mesh.scale, mesh.refpos, mesh.refquat))
    return MeshFile(path.name, Path(mesh.file) if usable else None, *sizes)


def _weighs(geom: Any) -> bool:
    """Whether the geom's shape goes into its body's inertia."""
    body, rule = geom.parent, mujoco.mjtInertiaFromGeom
    first, last = body.compiler.inertiagrouprange
    from_geoms = body.compiler.inertiafromgeom == rule.mjINERTIAFROMGEOM_TRUE or (
        body.compiler.inertiafromgeom == rule.mjINERTIAFROMGEOM_AUTO and not body.explicitinertial
    )
    heavy = geom.density if np.isnan(geom.mass) else geom.mass
    return bool(from_geoms and heavy and first <= geom.group <= last)
