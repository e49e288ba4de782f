"""A model as plain data that JSON can hold, for captures and the console."""

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ulna.collision.shapes import Capsule
from ulna.common.errors import InputError
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Frame, Joint, Link, Mesh

VERSION = 1
_UNBOUNDED = {"lower": -math.inf, "upper": math.inf, "effort": math.inf}


def model_to_dict(model: Model) -> dict[str, Any]:
    """Every field of the model, in SI units. An infinite limit becomes None."""
    return {"version": VERSION, **_plain(model)}


def model_from_dict(data: Mapping[str, Any]) -> Model:
    """The inverse of `model_to_dict`."""
    try:
        if data["version"] > VERSION:
            problem = f"the stored model has version {data['version']}; this Ulna reads {VERSION}"
            raise InputError(problem, "Upgrade Ulna.")
        model = Model(
            name=str(data["name"]),
            joints=tuple(map(_joint, data["joints"])),
            links=tuple(map(_link, data["links"])),
            link_T_tip=_matrix(data["link_T_tip"]),
            shoulder=_frame(data["shoulder"]),
            elbow=_frame(data["elbow"]),
            wrist=_frame(data["wrist"]),
            reference=_vector(data["reference"]),
            frames={name: _frame(frame) for name, frame in data["frames"].items()},
            floor=data["floor"],
            home=data["home"] and tuple(map(float, data["home"])),
            notes=tuple(data["notes"]),
        )
        _check_indices(model)
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cure = "Use an undamaged copy."
        raise InputError(f"the stored model is damaged ({error!r})", cure) from None
    return model


def _check_indices(model: Model) -> None:
    """Refuse indices that are out of range, since kernels do not check bounds."""
    frames = (model.shoulder, model.elbow, model.wrist, *model.frames.values())
    if any(frame.link not in range(len(model.links)) for frame in frames):
        raise ValueError("a frame is on no link")
    if {link.joint for link in model.links[1:]} != set(range(model.n)):
        raise ValueError("the links do not match the joints")


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and math.isinf(value) else value


def _matrix(rows: Any, size: int = 4) -> Any:
    return np.array(rows, dtype=float).reshape(size, size)


def _vector(values: Any) -> Any:
    x, y, z = map(float, values)
    return x, y, z


def _joint(data: Mapping[str, Any]) -> Joint:
    return Joint(**{**data, **{key: far for key, far in _UNBOUNDED.items() if data[key] is None}})


def _frame(data: Mapping[str, Any]) -> Frame:
    return Frame(int(data["link"]), _matrix(data["link_T_frame"]))


def _link(data: Mapping[str, Any]) -> Link:
    converted = {
        "parent_T_link": _matrix(data["parent_T_link"]),
        "com": _vector(data["com"]),
        "inertia": _matrix(data["inertia"], 3),
        "capsules": tuple(
            Capsule(_vector(c["start"]), _vector(c["end"]), float(c["radius"]))
            for c in data["capsules"]
        ),
        "meshes": tuple(
            Mesh(str(m["path"]), _matrix(m["link_T_mesh"]), _vector(m["scale"]))
            for m in data["meshes"]
        ),
    }
    return Link(**{**data, **converted})
