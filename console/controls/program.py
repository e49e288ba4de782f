"""The operator's stack of waypoints, and its form as steps and as a scenario file."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from ulna.collision.obstacles import Obstacle
from ulna.common.poses import Array
from ulna.common.schema import UnitNames, Units, decode, table
from ulna.common.text import parse_toml
from ulna.console.view.layout import arm_tables, tables
from ulna.console.view.readout import DEG, MM, numbers
from ulna.kinematics.model import Model

Step = dict[str, Any]
_POINTS = ("position", "center", "start", "end")
_LENGTHS = (*_POINTS, "size", "radius", "influence", "velocity", "width", "length", "thickness")
_ANGLES = ("rpy", "arm_angle", "self_motion")


def reanchor(arm: str) -> Step:
    """A step that leaves self-motion control, so that the coordinate p restarts from zero.

    Otherwise p would depend on the cell's past, which a preview and a saved file do not share.
    """
    return {
        "name": "anchor p",
        "arm": arm,
        "wait": 0.1,
        "redundancy": {"scheme": "configuration", "avoidance": 0},
    }


def has_steps(scenario: str) -> bool:
    return bool(table(parse_toml(scenario)).get("step"))


def as_steps(waypoints: Sequence[Step]) -> list[Step]:
    steps = []
    for waypoint in waypoints:
        if "self_motion" in waypoint.get("move", {}):
            steps.append(reanchor(waypoint["arm"]))
        steps.append(waypoint)
    return steps


def summary(step: Step) -> str:
    if "gripper" in step:
        return f"{step['arm']}: gripper to {numbers(step['gripper']['width'], MM, ' mm', 0)}"
    move = step["move"]
    where = numbers(move["position"], MM, " mm", 0) if "position" in move else "joint angles"
    elbow = "".join(
        f", {label} {numbers(move[key], DEG, '°', 0)}"
        for key, label in (("arm_angle", "arm angle"), ("self_motion", "p"))
        if key in move
    )
    way = ", by any free way" if "profile" in move else ", planned" * ("plan" in step)
    return f"{step['arm']}: {where}{elbow}{way}"


@dataclass
class Program:
    waypoints: list[Step] = field(default_factory=list)
    postures: list[Array] = field(default_factory=list)  # an estimate of the joints after each
    done: int = 0  # how many have been executed
    starts: dict[str, Array] = field(default_factory=dict)  # the arms when the first was stacked

    def add(self, waypoint: Step, posture: Array, arms: Mapping[str, Array]) -> None:
        if not self.waypoints:
            self.starts = dict(arms)
        self.waypoints.append(waypoint)
        self.postures.append(posture)

    def keep(self, count: int) -> None:
        del self.waypoints[count:], self.postures[count:]
        self.done = min(self.done, len(self.waypoints))

    def posture_ahead(self, arm: str) -> Array | None:
        """Where the waypoints that are still to run leave an arm, if they move it."""
        ahead = list(zip(self.waypoints, self.postures, strict=True))[self.done :]
        return next((q for step, q in reversed(ahead) if step["arm"] == arm), None)

    def scenario(
        self,
        description: Mapping[str, Any],
        models: Mapping[str, Model],
        obstacles: Sequence[Obstacle],
    ) -> str:
        """The cell's scenario, in its own units, with these steps and the present obstacles."""
        given = table(parse_toml(description["scenario"]))
        units = decode(given.get("units", {}), UnitNames).units()
        folder, arms = Path(description["scenario_file"]).parent, arm_tables(given)
        for name, arm in arms.items():
            _make_absolute(arm, "model", folder)
            if name in self.starts:
                inside = np.clip(self.starts[name], models[name].lower, models[name].upper)
                arm["start"] = _joints(inside, models[name], units)
        given["function"] = tables(given, "function")
        for function in given["function"]:
            _make_absolute(function, "file", folder)
        steps = [_in_units(step, units) for step in as_steps(self.waypoints)]
        for step in steps:
            if "joints" in step.get("move", {}):
                step["move"]["joints"] = _joints(step["move"]["joints"], models[step["arm"]], units)
        given |= {
            "description": f"Waypoints taught on the cell {description['name']}",
            "arm": list(arms.values()),
            "obstacle": [_declared(o, units) for o in obstacles if not o.solid],
            "object": [_declared(o, units) for o in obstacles if o.solid],
            "step": steps,
        }
        return toml({"version": 1, **given})


def _declared(obstacle: Obstacle, units: Units) -> dict[str, Any]:
    """A mesh goes with its pieces, so the saved file does not need the mesh's."""
    return _in_units(msgspec.to_builtins(msgspec.structs.replace(obstacle, solid=False)), units)


def _make_absolute(keys: dict[str, Any], key: str, folder: Path) -> None:
    """The saved file may be put anywhere."""
    if (path := folder / keys[key].replace("\\", "/")).is_file():
        keys[key] = str(path)


def _joints(q: Any, model: Model, units: Units) -> list[float]:
    scaled = np.divide(q, np.where(model.prismatic, units.length, units.angle))
    return [float(f"{value:.11g}") for value in scaled.round(10)]


def _in_units(keys: Mapping[str, Any], units: Units) -> dict[str, Any]:
    result = dict(keys)
    for key, value in keys.items():
        if key in ("move", "gripper"):
            result[key] = _in_units(value, units)
        elif key in _LENGTHS or key in _ANGLES:
            factor = units.length if key in _LENGTHS else units.angle
            digits = 6 + math.floor(math.log10(factor))  # to a micrometre or a microradian
            result[key] = (np.divide(value, factor).round(digits) + 0.0).tolist()
    return result


def toml(document: Mapping[str, Any]) -> str:
    """Tables and lists of tables at the top get headers; all below them is written inline."""
    plain, sections = [], []
    for key, value in document.items():
        if isinstance(value, dict):
            sections += ["", f"[{_key(key)}]", *_pairs(value)]
        elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
            for item in value:
                sections += ["", f"[[{_key(key)}]]", *_pairs(item)]
        else:
            plain += _pairs({key: value})
    return "\n".join([*plain, *sections, ""])


def _pairs(keys: Mapping[str, Any]) -> list[str]:
    return [f"{_key(key)} = {_value(value)}" for key, value in keys.items()]


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_pairs(value)) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, float):
        return repr(float(value))  # which, unlike JSON, spells infinity as TOML does
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
