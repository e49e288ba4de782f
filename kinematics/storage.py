"""A model as plain data that JSON can hold, for captures and the console."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from ulna.collision.shapes import MAX_POINTS, Capsule, Hull
from ulna.common.errors import InputError
from ulna.kinematics.model import Model
from ulna.kinematics.parts import VISUAL_SHAPES, Frame, Joint, Link, Visual

VERSION = 2
_UNBOUNDED = {"lower": -math.inf, "upper": math.inf, "effort": math.inf}
_LISTS = {"joints": Joint, "links": Link, "capsules": Capsule, "hulls": Hull}
_LATER = ("hulls", "outline", "disabled_pairs")  # fields that version 1 lacks
_PLAIN = {"name": str, "path": str, "link": int, "radius": float, "notes": tuple}
_PLAIN |= {"part": str, "error": float, "outline": bool}
_PLAIN |= {"shape": str, "rounding": float, "taper": float, "hand": bool}


def model_to_dict(model: Model) -> dict[str, Any]:
    """Every field of the model, in SI units. An infinite limit becomes None."""
    stored = {"version": VERSION, **_plain(model)}
    for link in stored["links"]:  # as version 1 gave them, for programs that read that
        link["meshes"] = [
            {"path": each["path"], "link_T_mesh": each["link_T_visual"], "scale": each["size"]}
            for each in link["visuals"]
            if each["shape"] == "mesh"
        ]
    return stored


def visuals_to_list(visuals: Iterable[Visual]) -> list[dict[str, Any]]:
    return [_plain(visual) for visual in visuals]


def visuals_from_list(data: Iterable[Mapping[str, Any]]) -> tuple[Visual, ...]:
    """The inverse of `visuals_to_list`."""
    visuals: tuple[Visual, ...] = tuple(_read(Visual, item) for item in data)
    if any(visual.shape not in VISUAL_SHAPES for visual in visuals):
        raise ValueError("a visual has an unknown shape")
    return visuals


def model_from_dict(data: Mapping[str, Any]) -> Model:
    """The inverse of `model_to_dict`."""
    try:
        if data["version"] > VERSION:
            problem = f"the stored model has version {data['version']}; this Ulna reads {VERSION}"
            raise InputError(problem, "Upgrade Ulna.")
        model: Model = _read(Model, {**data, "links": map(_with_visuals, data["links"])})
        _check_indices(model)
        _check_hulls(model)
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cure = "Use an undamaged copy."
        raise InputError(f"the stored model is damaged ({error!r})", cure) from None
    return model


def _with_visuals(link: Mapping[str, Any]) -> Mapping[str, Any]:
    """A link that was stored with `meshes` alone gets them as its visuals."""
    if "visuals" in link:
        return link
    meshes = (
        Visual("mesh", mesh["link_T_mesh"], mesh["scale"], path=mesh["path"])
        for mesh in link["meshes"]
    )
    return {**link, "visuals": visuals_to_list(meshes)}


def _check_indices(model: Model) -> None:
    """Refuse indices that are out of range, since kernels do not check bounds."""
    frames = (model.shoulder, model.elbow, model.wrist, *model.frames.values())
    if any(frame.link not in range(len(model.links)) for frame in frames):
        raise ValueError("a frame is on no link")
    if {link.joint for link in model.links[1:]} != set(range(model.n)):
        raise ValueError("the links do not match the joints")


def _check_hulls(model: Model) -> None:
    for hull in (hull for link in model.links for hull in link.shapes):
        numbers = np.array([*hull.points.flat, *hull.slide, hull.radius])
        if not (
            0 < len(hull.points) <= MAX_POINTS and hull.radius >= 0 and all(abs(numbers) < 1e12)
        ):
            raise ValueError("a shape has too many points or none, or an impossible size")


def _plain(value: Any) -> Any:
    if isinstance(value, Hull):  # to the micrometre, which takes less than half the text
        value = replace(value, points=value.points.round(6))
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and math.isinf(value) else value


def _read(kind: Any, data: Mapping[str, Any]) -> Any:
    """An instance of the dataclass `kind`, every field of which must be in `data`."""
    names = [f.name for f in fields(kind) if f.name in data or f.name not in _LATER]
    return kind(**{name: _field(name, data[name]) for name in names})


def _field(name: str, value: Any) -> Any:
    """Undo `_plain`. A field's name means the same in every part of a model."""
    if name in _LISTS:
        return tuple(_read(_LISTS[name], item) for item in value)
    if name == "visuals":
        return visuals_from_list(value)
    if name == "colour" and value is not None:
        red, green, blue, opacity = map(float, value)
        return red, green, blue, opacity
    if name in ("shoulder", "elbow", "wrist"):
        return _read(Frame, value)
    if name == "frames":
        return {key: _read(Frame, frame) for key, frame in value.items()}
    if "_T_" in name or name == "inertia":
        return np.array(value, dtype=float).reshape((3, 3) if name == "inertia" else (4, 4))
    if name in ("reference", "com", "start", "end", "size", "slide", "swing"):
        x, y, z = map(float, value)
        return x, y, z
    if name == "points":
        return np.array(value, dtype=float).reshape(-1, 3)
    if name == "disabled_pairs":
        return tuple((str(a), str(b), str(why)) for a, b, why in value)
    if name == "home":
        return value and tuple(map(float, value))
    if name in _PLAIN:
        return _PLAIN[name](value)
    return _UNBOUNDED.get(name) if value is None else value
