"""Makes the keys of a `trajectory` step. A file is read here, since the cell may be elsewhere."""

import warnings
from collections.abc import Mapping
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np

from ulna.common.errors import InputError, choose_from, located
from ulna.common.schema import SI, decode
from ulna.master.scenario.trajectories import Trajectory

_FOR_READING = ("source", "measured", "start", "end")


def trajectory_step(
    description: Mapping[str, Any], recording: Any, joints: Any, gripper: Any, keys: dict[str, Any]
) -> dict[str, Any]:
    table = {key: keys.pop(key) for key in Trajectory.__struct_fields__ if key in keys}
    table = {key: value for key, value in table.items() if value is not None}
    table["gripper"], widths = gripper is not False, None if isinstance(gripper, bool) else gripper
    recording = getattr(recording, "path", recording)  # of a `Capture`
    if isinstance(recording, str | PathLike):
        if joints is not None or widths is not None:
            raise InputError("has a file as well as joints or widths", "Give one or the other.")
        with located("trajectory"):
            given = decode({**table, "file": fspath(recording)}, Trajectory)
            recording, notes = given.read(_sliding(description, keys.get("arm")), Path(), SI)
        for note in notes:
            warnings.warn(note, stacklevel=3)
        table = {key: value for key, value in table.items() if key not in _FOR_READING}
    try:
        samples = np.column_stack(
            [each for each in (recording, joints, widths) if each is not None]
        )
    except ValueError:
        cure = "Give the joints, and any widths, a row for each time."
        raise InputError("has arrays of different lengths", cure, key="trajectory") from None
    return {**keys, "trajectory": {**table, "samples": samples}}


def _sliding(description: Mapping[str, Any], unit: str | None) -> dict[str, list[bool]]:
    """For each arm of the unit, which of its joints slide."""
    models = description["models"]
    units = {**{name: [name] for name in models}, **description["groups"]}
    arms = {name.lower(): units[name] for name in units}.get((unit or "").strip().lower())
    if arms is None and (unit or len(units) > 1):
        raise InputError("is missing or not known", choose_from(unit or "", units), key="arm")
    return {a: [j.get("prismatic", False) for j in models[a]["joints"]] for a in arms or models}
