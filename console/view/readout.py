"""The numbers beside the 3D view, as HTML. All text from the cell is escaped here."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from ulna.client.state import ArmState
from ulna.common.poses import Array, rpy_of
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Joint

MM, DEG = 1e3, 180 / math.pi
NEAR_LIMIT, AT_LIMIT = 0.05, 0.005  # of a joint's range
LEGEND = """<div class="ulna legend">
<h4>The view</h4>
<p><i style="background:#d4d7dc"></i>The arm, as measured
<p><i style="background:#f09614"></i>The ghost: the target, or the preview and its hand's path
<p><i style="background:#1c6fd1"></i>Where the hand has been
<p><i style="background:#14965a"></i>The force on the hand: 10 mm for each newton
<p><i style="background:#d63c32"></i>An obstacle. The chosen one shows its pale zone of influence.
<p><i style="background:#c4b294"></i>A solid object
<p><i style="background:#5a96be"></i>A loose one
<h4>The mouse</h4>
<p>Drag to turn the view, right-drag to shift it, and scroll to zoom.
<p>At the hand, an arrow moves the target along its own axis, and an arc turns it.
</div>"""


def block(*parts: str) -> str:
    return f'<div class="ulna">{"".join(parts)}</div>'


def remark(text: str, level: str = "") -> str:
    return f'<div class="{escape(level)}">{escape(text)}</div>'


def numbers(values: Any, scale: float = 1.0, unit: str = "", digits: int = 1) -> str:
    values = np.atleast_1d(values) * scale
    if not values.size or not np.isfinite(values).all():
        return "\N{EN DASH}"
    return ", ".join(f"{round(value, digits) + 0.0:.{digits}f}" for value in values) + unit


def unit_of(joint: Joint) -> tuple[float, str]:
    return (MM, " mm") if joint.prismatic else (DEG, "°")


def _table(title: str, rows: Iterable[tuple[str, str]]) -> str:
    columns = "".join(f"<tr><td>{escape(key)}<td>{escape(value)}" for key, value in rows)
    return f"<h4>{escape(title)}</h4><table>{columns}</table>"


def _joint(number: int, joint: Joint, q: float, failed: bool) -> str:
    scale, unit = unit_of(joint)
    if math.isfinite(span := joint.upper - joint.lower):
        share, limits = (q - joint.lower) / span, numbers([joint.lower, joint.upper], scale, unit)
        margin = min(share, 1 - share)
    else:
        share, limits, margin = (q / math.tau + 0.5) % 1, "no limits", 1.0
    level = "fault" if failed or margin < AT_LIMIT else "warning" if margin < NEAR_LIMIT else ""
    mark = f'<i class="{level}" style="left:{100 * min(max(share, 0), 1):.1f}%"></i>'
    return (
        f'<tr title="{escape(joint.name)}: {limits}"><td>{number}{" failed" * failed}'
        f'<td><div class="range">{mark}</div><td class="{level}">{numbers(q, scale, unit)}'
    )


def arm(name: str, model: Model, state: ArmState, force: Array | None) -> str:
    values = state.values
    failed = int(np.nan_to_num(values.get("failed_joints", 0)))
    joints = "".join(
        _joint(j + 1, joint, state.q[j], bool(failed >> j & 1))
        for j, joint in enumerate(model.joints)
    )
    hand = [
        ("position", numbers(state.position, MM, " mm")),
        ("roll, pitch, yaw", numbers(rpy_of(state.pose), DEG, "°")),
        ("arm angle", numbers(state.arm_angle, DEG, "°")),
    ]
    if force is not None:
        hand.append(("force", numbers(force, 1, " N", 0)))
    if "gripper_width" in values:
        holding = ", holding" if values["gripper_holding"] == 1 else ""
        hand.append(("gripper", numbers(values["gripper_width"], MM, " mm") + holding))
    scheme = str(values.get("scheme", ""))
    control = [
        ("scheme", scheme.replace("_", " ")),
        ("manipulability", numbers(values.get("manipulability", math.nan), digits=3)),
        ("time left", numbers(values.get("time_left", math.nan), 1, " s")),
    ]
    # The clearance is not updated while the arm is at rest.
    if values.get("time_left", 0) > 0 and math.isfinite(values["clearance"]):
        control.append(("clearance", numbers(values["clearance"], MM, " mm", 0)))
    if scheme == "self_motion":
        control.insert(1, ("self-motion", numbers(values["p"], DEG, "°")))
    title = f'<h4>{escape(name)}: joints</h4><table class="joints">{joints}</table>'
    return title + _table("Hand", hand) + _table("Control", control)


def health(processes: Sequence[Mapping[str, Any]]) -> str:
    """Each loop's rate, its lateness at the 99th percentile, and the ticks that it has missed."""
    rows = []
    for p in processes:
        slow = p["rate"] < 0.95 * p["nominal_rate"] or p["late"] * p["nominal_rate"] > 1
        columns = f"<td>{p['rate']:.0f}<td>{1e3 * p['late']:.2f}<td>{p['missed']}"
        level = "warning" * slow
        if p["condition"] != "running":
            columns, level = f'<td colspan="3">{escape(p["condition"])}', "fault"
        rows.append(f'<tr class="{level}"><td>{escape(p["name"])}{columns}')
    head = '<tr><th>Loops<th>Hz<th title="At the 99th percentile">late, ms<th>missed'
    return f'<table class="loops">{head}{"".join(rows)}</table>'


def events(recent: Iterable[tuple[float, str, str]]) -> str:
    """List events, each given as (time, level, text), with the newest first."""
    lines = [remark(f"{t:.1f} s  {text}", level) for t, level, text in recent]
    return "<h4>Events</h4>" + "".join(reversed(lines)) if lines else ""
