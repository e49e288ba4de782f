"""Takes joints' limits from a `joint_limits.yaml`, as MoveIt and ros2_control read it."""

import math
import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ulna.common.errors import InputError, located
from ulna.common.text import read_text
from ulna.kinematics.formats.estimates import WARNING, listed
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Joint

MAX_BYTES = 1 << 20
_NAMES = ("joint_limits.yaml", "joint_limits.yml")
_KEYS = {  # and the limit that each one sets
    "min_position": "lower",
    "max_position": "upper",
    "max_velocity": "velocity",
    "max_acceleration": "acceleration",
    "max_deceleration": "acceleration",
    "max_jerk": "jerk",
    "max_effort": "effort",
}
_FLAGS = {key: f"has_{key[4:]}_limits" for key in _KEYS}
_UNUSED = ("angle_wraparound", "has_soft_limits", r"(k|soft)_\w+")  # ros2_control's
_KNOWN = re.compile("|".join((*_KEYS, *_FLAGS.values(), *_UNUSED)))
_TRUTH = dict.fromkeys(("true", "yes", "on", "1"), True)
_TRUTH |= dict.fromkeys(("false", "no", "off", "0"), False)
_PREFIX = re.compile(r"^\$(\(.*\)|\{.*\})")  # that a launch file would fill in
_TOO_FAST = {"velocity": 30.0, "acceleration": 100.0}  # rad/s and rad/s^2: likelier in degrees


def with_hint(model: Model, description: Path) -> Model:
    """Warn if accelerations had to be assumed although a file that may give them lies near."""
    if not any(note.startswith("Assumed: the acceleration limit") for note in model.notes):
        return model
    if not (found := _files_near(description.absolute())):
        return model
    note = (
        f"{WARNING}acceleration limits are assumed, but may be in {listed(map(str, found))}. "
        "Set joint_limits to this robot's file, or to false."
    )
    return replace(model, notes=(*model.notes, note))


def _files_near(description: Path) -> list[Path]:
    """Those in its folder or its package, and in the nearest MoveIt packages."""
    here, *above = description.parents[:4]
    folders = [here, here / "config", here.parent / "config"]
    for folder in (here, *above):
        with suppress(OSError):
            if packages := sorted(folder.glob("*moveit*config")):
                # One repository may hold the packages of dozens of arms.
                way = str(description.relative_to(folder))
                named = [p for p in packages if p.name.partition("_moveit")[0] in way]
                folders += [package / "config" for package in named or packages]
                break
    folders += [folder / description.name.partition(".")[0] for folder in folders]  # config/xarm7
    return [folder / name for folder in folders for name in _NAMES if os.path.isfile(folder / name)]


def applied(path: Path, joints: Sequence[Joint], notes: list[str]) -> list[Joint]:
    """The joints with the file's limits, where those are the tighter or the joint's own are NaN."""
    from ulna.common import yaml_text

    with located(file=path):
        section = _section(yaml_text.parse(read_text(path, MAX_BYTES)))
        entries = {_PREFIX.sub("", name): entry for name, entry in section["joint_limits"].items()}
        names = _matched([joint.name for joint in joints], list(entries), notes)
        result, given = {joint.name: joint for joint in joints}, {}
        for joint, entry in names.items():
            with located(f"joint_limits.{entry:.80}"):
                given[joint] = _limits(entries[entry])
                result[joint] = _narrowed(result[joint], given[joint])
    values = [(j, key, value) for j, limits in given.items() for key, value in limits.items()]
    kept = [(j, key) for j, key, value in values if abs(value - getattr(result[j], key)) > 1e-3]
    keys = [key for entry in names.values() for key in entries[entry]]
    fast = [j for j, key, value in values if value > _TOO_FAST.get(key, math.inf)]
    assumed = [j for j in given if math.isnan(result[j].acceleration)]
    remarks = {
        "Read: {} limits, from {}.": [key for j, key, _ in values if (j, key) not in kept],
        "Kept: {}, which {} would loosen.": [f"{j}'s {key} limit" for j, key in kept],
        "Not on the chain: {}, in {}.": [name for name in entries if name not in names.values()],
        "Not applied: {}, in {}.": [key for key in section if key.endswith("_scaling_factor")],
        WARNING + "there is no entry for {} in {}.": [j for j in result if j not in names],
        WARNING + "{} in {} is not known.": [key for key in keys if not _KNOWN.fullmatch(key)],
        WARNING + "{1} may give the limits of {0} in degrees.": fast,
        WARNING + "{1} gives no acceleration for {0}, so it is assumed.": assumed,
    }
    notes += [text.format(listed(items), path.name) for text, items in remarks.items() if items]
    return list(result.values())


def _narrowed(joint: Joint, limits: dict[str, float]) -> Joint:
    for key, value in limits.items():  # given NaN second, min and max keep the first
        joint = replace(
            joint, **{key: (max if key == "lower" else min)(value, getattr(joint, key))}
        )
    if limits.keys() & {"lower", "upper"} and joint.lower >= joint.upper:
        cure = "Put min_position below max_position, and within the model's range."
        raise InputError("leaves the joint no range", cure)
    if math.isinf(joint.lower) != math.isinf(joint.upper):
        raise InputError("bounds one end of an endless joint", "Give min_ and max_position.")
    return joint


def _section(document: Any) -> dict[str, Any]:
    """The table that holds `joint_limits`, which ROS 2 puts under `ros__parameters`."""
    tables = [document] if isinstance(document, dict) else []
    seen, found = set[int](), []
    for table in tables:
        for key, value in table.items():
            if isinstance(value, dict) and id(value) not in seen:
                seen.add(id(value))
                if key.rpartition(".")[2] == "joint_limits":
                    found.append(table | {"joint_limits": value})
                else:
                    tables.append(value)
    if len(found) != 1:
        problem = f"has {len(found) or 'no'} tables named joint_limits"
        raise InputError(
            problem, "Give MoveIt's file, which has one, with an entry for each joint."
        )
    return found[0]


def _matched(joints: list[str], entries: list[str], notes: list[str]) -> dict[str, str]:
    """Each joint's entry. Either side's names may have a prefix that the other's lack."""
    prefixes = Counter(
        (joint.removesuffix(entry), "")
        if joint.endswith(entry)
        else ("", entry.removesuffix(joint))
        for joint in joints
        for entry in entries
        if entry and (joint.endswith(entry) or entry.endswith(joint))
    )
    if not prefixes:
        cure = f"It names {listed(entries) or 'none'}, and the model {listed(joints)}."
        raise InputError("names no joint of the model", cure)
    best = [pair for pair, count in prefixes.items() if count == max(prefixes.values())]
    if len(best) > 1 and ("", "") not in best:
        problem = f"fits the model with several prefixes: {listed(map(''.join, best))}"
        raise InputError(problem, "Name the joints as the model does.")
    ours, theirs = min(best)
    if ours or theirs:
        notes.append(f"Assumed: the limits' joints are the model's, but for '{ours or theirs}'.")
    names = {joint: theirs + joint[len(ours) :] for joint in joints if joint.startswith(ours)}
    names |= {joint: joint for joint in joints if joint in entries}
    return {joint: entry for joint, entry in names.items() if entry in entries}


def _limits(entry: Any) -> dict[str, float]:
    """A value counts unless its flag is false."""
    if not isinstance(entry, dict):
        raise InputError("is not a table", "Indent its keys, such as max_velocity, under it.")
    limits: dict[str, float] = {}
    for key, name in _KEYS.items():
        flag, end = _FLAGS[key], key.endswith("position")
        if (wanted := _TRUTH.get(_word(entry.get(flag, "true")))) is None:
            raise InputError("is neither true nor false", "Write one of them.", key=flag)
        if not wanted or (key not in entry and (end or flag not in entry)):
            continue
        value = _number(_word(entry.get(key)))
        value = abs(value) if key == "max_deceleration" else value  # Pilz's planner wants it < 0
        if not (math.isfinite(value) and (end or value > 0)):
            cure = f"Give one in SI units, with a decimal point, or set {flag} to false."
            raise InputError(f"is not a {'finite' if end else 'positive'} number", cure, key=key)
        limits[name] = min(value, limits.get(name, value))
    return limits


def _word(value: Any) -> str:
    return value.strip().lower() if isinstance(value, str) else ""


def _number(text: str) -> float:
    """NaN if it is none. xacro's files mark degrees with a tag, and rosparam's as deg(90)."""
    degrees = re.fullmatch(r"!degrees (.*)|deg\((.*)\)", text)
    try:
        if degrees:
            return math.radians(float(degrees[1] or degrees[2] or ""))
        return float(re.sub(r"^!(radians|meters) ", "", text))
    except ValueError:
        return math.nan
