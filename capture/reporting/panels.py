"""What there is to show of a run: one panel for each quantity that applies to it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ulna.capture.format.manifest import JointInfo
from ulna.capture.reading.loading import Capture, Table
from ulna.capture.reading.tracking import due, wrap

DEG = 180 / math.pi
MM = 1000.0
_STICK = ("x", "y", "z", "rx", "ry", "rz", "arm_angle")
_SETPOINTS = {f"wrench_{kind}{axis}": f"setpoint_{kind}{axis}" for kind in "ft" for axis in "xyz"}
_SETPOINTS["squeeze"] = "setpoint_squeeze"


@dataclass(frozen=True, eq=False)
class Panel:
    owner: str  # an arm or a group; empty for the cell as a whole
    section: str
    name: str
    unit: str
    t: Any
    values: Any
    asked: tuple[Any, Any] | None = None  # the times and values that were desired or commanded
    limits: tuple[float | None, float | None] = (None, None)


class Track(NamedTuple):
    t: Any
    position: Any  # m, three columns

    def speed(self) -> tuple[Any, Any]:
        """The times midway between the samples, and the speed in mm/s at each."""
        steps = np.linalg.norm(np.diff(self.position, axis=0), axis=1)
        return (self.t[1:] + self.t[:-1]) / 2, steps / np.diff(self.t) * MM


def tracks(capture: Capture, owner: str) -> tuple[Track | None, Track | None]:
    """Where the hand was measured, and where it was to be. A group has only the second."""
    state, tracking = (capture.channels.get(f"{owner}.{name}") for name in ("aState", "tracking"))
    measured = asked = None
    if state:
        measured = _track(state.t, state[f"{owner}.hand"])
    if tracking:
        asked = _track(due(capture, tracking.t), tracking[f"{owner}.desired"])
    return measured, asked


def _track(t: Any, poses: Any) -> Track | None:
    """A group has no pose, not even a rotation, before its first step."""
    known = poses[:, 3:].any(axis=1) & (abs(poses) < 1e12).all(axis=1)
    return Track(t[known], poses[known, :3]) if known.any() else None


def _has_values(values: Any) -> bool:
    return bool((np.isfinite(values) & (values != 0)).any())


def _unwrapped(angle: Any) -> Any:
    result, known = angle.copy(), np.isfinite(angle)
    result[known] = np.unwrap(angle[known])
    return result


def _optional(
    capture: Capture, owner: str, section: str, *columns: tuple[str, str, str, float]
) -> Iterator[Panel]:
    """A panel for each (column, name, unit, scale) that was captured and is not always zero."""
    for column, name, unit, scale in columns:
        curve = _curve(capture, f"{owner}.{column}")
        if curve and _has_values(curve[1]):
            asked = (
                _curve(capture, f"{owner}.{_SETPOINTS[column]}") if column in _SETPOINTS else None
            )
            yield Panel(owner, section, name, unit, curve[0], curve[1] * scale, asked)


def _curve(capture: Capture, key: str) -> tuple[Any, Any] | None:
    table = next((c for c in capture.channels.values() if key in c.columns), None)
    return (table.t, table[key]) if table and np.isfinite(table[key]).any() else None


def _hand(capture: Capture, owner: str) -> Iterator[Panel]:
    curves = [
        [*((track.t, along * MM) for along in track.position.T), track.speed()]
        for track in tracks(capture, owner)
        if track
    ]
    section = "Hand" if f"{owner}.aState" in capture.channels else "Desired position"
    names = ("x", "mm"), ("y", "mm"), ("z", "mm"), ("speed", "mm/s")
    for (name, unit), shown, *asked in zip(names, *curves, strict=True) if curves else ():
        yield Panel(owner, section, name, unit, *shown, *asked)
    if all(f"{owner}.{name}" in capture.channels for name in ("aState", "tracking")):
        error = capture.tracking_error(owner)
        for i, axis in enumerate("xyz"):
            yield Panel(owner, "Tracking error", axis, "mm", error.t, error.position[:, i] * MM)
        for i, axis in enumerate("xyz"):
            values = error.orientation[:, i] * DEG
            yield Panel(owner, "Tracking error", f"about {axis}", "deg", error.t, values)
        yield Panel(owner, "Tracking error", "arm angle", "deg", error.t, error.arm_angle * DEG)


def _scaled(limit: float | None, scale: float) -> float | None:
    return None if limit is None else limit * scale


def _joints(state: Table, arm: str, joints: tuple[JointInfo, ...]) -> Iterator[Panel]:
    for section, measured, commanded in (("Joints", "q", "cmd"), ("Joint rates", "qd", "cmd_qd")):
        for j, joint in enumerate(joints, 1):
            unit, scale = ("mm", MM) if joint.prismatic else ("deg", DEG)
            limits = _scaled(joint.lower, scale), _scaled(joint.upper, scale)
            if measured == "qd":
                unit += "/s"
                limits = _scaled(joint.velocity, -scale), _scaled(joint.velocity, scale)
            name = joint.name if str(j) in joint.name else f"{j}: {joint.name}"
            asked = state.t, state[f"{arm}.{commanded}{j}"] * scale
            values = state[f"{arm}.{measured}{j}"] * scale
            yield Panel(arm, section, name, unit, state.t, values, asked, limits)


def _redundancy(capture: Capture, arm: str, spare: int) -> Iterator[Panel]:
    state, tracking = capture.channels[f"{arm}.aState"], capture.channels.get(f"{arm}.tracking")
    if spare > 0:
        measured, asked = _unwrapped(state[f"{arm}.arm_angle"]), None
        if tracking and len(state.t):  # drawn on the same turn as the measured angle
            desired = tracking[f"{arm}.desired_arm_angle"]
            near = np.interp(tracking.t, state.t, measured)
            asked = tracking.t, (near + wrap(desired - near)) * DEG
        yield Panel(arm, "Redundancy", "arm angle", "deg", state.t, measured * DEG, asked)
    numbers = [(i, str(i) if spare > 1 else "") for i in range(1, spare + 1)]
    yield from _optional(
        capture, arm, "Redundancy",
        *((f"p{i}", f"self-motion p{n}", "deg", DEG) for i, n in numbers),
        *((f"path_q{i}", f"path integral q{n}", "deg", DEG) for i, n in numbers),
        ("cos_mu", "cos \N{GREEK SMALL LETTER MU}", "", 1.0),
        ("sigma", "second smallest singular value", "", 1.0),
        ("manipulability", "manipulability", "", 1.0),
    )  # fmt: skip


def _owner(capture: Capture, owner: str) -> Iterator[Panel]:
    yield from _hand(capture, owner)
    if state := capture.channels.get(f"{owner}.aState"):
        joints = capture.manifest.arms.get(owner, ())
        yield from _joints(state, owner, joints)
        yield from _redundancy(capture, owner, len(joints) - 6)
    yield from _optional(
        capture, owner, "Obstacles",
        ("clearance", "distance to the nearest", "mm", MM),
        ("obstacle_weight", "avoidance weight", "", 1.0),
    )  # fmt: skip
    for field, section in (("wrench", "Forces in the motion frame"), ("sensor", "Force sensor")):
        parts = [(f"f{a}", f"force {a}", "N") for a in "xyz"]
        parts += [(f"t{a}", f"torque {a}", "N m") for a in "xyz"]
        columns = ((f"{field}_{part}", name, unit, 1.0) for part, name, unit in parts)
        if found := list(_optional(capture, owner, section, *columns)):
            yield from found
            break
    yield from _optional(
        capture, owner, "Dual-arm error",
        ("stretch", "stretch, measured", "mm", MM),
        ("twist", "twist, measured", "deg", DEG),
        ("stretch_cmd", "stretch, commanded", "mm", MM),
        ("twist_cmd", "twist, commanded", "deg", DEG),
        ("squeeze", "squeeze", "N", 1.0),
    )  # fmt: skip
    yield from _optional(
        capture, owner, "Devices",
        ("gripper_width", "gripper width", "mm", MM),
        ("rail_position", "rail position", "mm", MM),
        ("range", "range", "mm", MM),
        *((f"stick_{axis}", f"stick {axis}", "%", 100.0) for axis in _STICK),
    )  # fmt: skip
    yield from _optional(
        capture, owner, "Simulated world",
        ("door_angle", "door angle", "deg", DEG),
        *((f"pose_{axis}", f"position {axis}", "mm", MM) for axis in "xyz"),
    )  # fmt: skip
    tracking = capture.channels.get(f"{owner}.tracking")
    if tracking and ((scale := tracking[f"{owner}.time_scale"]) < 0.999).any() and scale.any():
        yield Panel(owner, "Slowing", "share of the speed asked for", "%", tracking.t, scale * 100)


def panels(capture: Capture) -> list[Panel]:
    infos = capture.manifest.channels
    owners = dict.fromkeys([*capture.arms, *(i.owner for i in infos if i.layout != "heartbeat")])
    with np.errstate(all="ignore"):
        found = [panel for owner in owners for panel in _owner(capture, owner)]
    for info in infos:
        if info.layout == "heartbeat":
            beats = capture.channels[info.name]
            worst = beats[f"{info.owner}.worst_late"] * 1000
            found.append(Panel("", "Worst tick lateness", info.owner, "ms", beats.t, worst))
    return [panel for panel in found if np.isfinite(panel.values).any()]


def step_times(capture: Capture, owner: str) -> Any:
    """When the owner went on to another step."""
    tracking = capture.channels.get(f"{owner}.tracking")
    return tracking.t[1:][np.diff(tracking[f"{owner}.step"]) != 0] if tracking else np.empty(0)
