"""Reads the pairs of links that an SRDF file, as MoveIt writes it, frees from collision checks."""

import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from ulna.common import markup
from ulna.common.errors import InputError, located
from ulna.common.text import read_bytes
from ulna.kinematics.formats import macros
from ulna.kinematics.formats.estimates import WARNING
from ulna.kinematics.model import Model

MAX_BYTES = 4 << 20


def with_one_beside(model: Model, description: Path) -> Model:
    """Look for one that is named like the description or its robot, where ROS packages keep it."""
    here = description.absolute().parent
    for name in (description.stem, description.name.partition(".")[0], Path(model.name).name):
        for folder in (here, here.parent / "srdf", here.parent / "config"):
            if os.path.isfile(path := folder / f"{name}.srdf"):
                try:
                    return with_srdf(model, path, {})
                except InputError as error:
                    note = f"{WARNING}{path.name} is not used: {error.problem}."
                    return replace(model, notes=(*model.notes, note))
    return model


def with_srdf(model: Model, path: Path, args: Mapping[str, Any]) -> Model:
    parts = {hull.part or link.name: link for link in model.links for hull in link.shapes}
    with located(file=path):
        robot = markup.parse(markup.xml_text(read_bytes(path, MAX_BYTES)))
        if any(element.tag.startswith("xacro:") for element in robot.iter()):
            robot = markup.parse(macros.expand(path, args))
        if robot.tag != "robot" or robot.find("link") is not None:
            raise InputError(
                "is not an SRDF", "Give the .srdf file from the robot's MoveIt set-up."
            )
        disabled = _disabled(robot, parts)
        if disabled and not any(name in model.frames for pair in disabled for name in pair):
            raise InputError(f"names no link of {model.name}", "Give this robot's own SRDF.")
    pairs = tuple(
        (a, b, f"SRDF: {why}" if why else "SRDF")
        for (a, b), why in disabled.items()
        if a in parts and b in parts and parts[a] is not parts[b]
    )
    notes = [f"Read: {len(pairs)} pairs not to watch, from {path.name}."]
    pairs = (*model.disabled_pairs, *pairs)
    return replace(model, disabled_pairs=pairs, notes=(*model.notes, *notes))


def _disabled(robot: Element, parts: Collection[str]) -> dict[tuple[str, str], str]:
    def pair(*names: str) -> tuple[str, str]:
        return min(names), max(names)

    def named(element: Element) -> tuple[str, str]:
        if not all(names := [element.get(key, "").strip() for key in ("link1", "link2")]):
            raise InputError("lacks a link", "Give link1 and link2.", key=element.tag)
        return pair(*names)

    free = {
        element.get("link", "").strip() for element in robot.findall("disable_default_collisions")
    }
    disabled = {pair(link, other): "" for link in parts if link in free for other in parts}
    for element in robot.findall("enable_collisions"):
        disabled.pop(named(element), None)
    for element in robot.findall("disable_collisions"):
        disabled[named(element)] = element.get("reason", "").strip().lower()[:40]
    return disabled
