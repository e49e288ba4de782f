"""The few numbers that sum a run up."""

from typing import Any

import numpy as np

from ulna.capture.reading.loading import Capture
from ulna.capture.reporting.panels import DEG, MM


def key_figures(capture: Capture) -> dict[str, str]:
    """Taken from the samples: only a lossless capture cannot miss a peak between two of them."""
    summary = capture.note("summary")
    summary = summary if isinstance(summary, dict) else {}
    faults = [event.text for event in capture.events if event.level == "fault"]
    figures = {
        "Scenario": capture.name,
        "Status": str(summary.get("status") or ("fault" if faults else "not recorded")),
        "Reason": str(summary.get("reason") or "".join(faults[:1])),
        "Run": "preview" if capture.manifest.preview else f"real time, {capture.manifest.started}",
        "Samples": f"{len(capture.t)} at {capture.rate:.4g} Hz",
    }

    def add(name: str, values: Any, unit: str, pick: Any = np.max) -> None:
        if len(values := values[np.isfinite(values)]):
            value = pick(values)
            figures[name] = f"{value:{'.0f' if abs(value) >= 100 else '.3g'}} {unit}"

    if isinstance(contacts := summary.get("contacts"), list) and contacts:
        figures["Contacts"] = "; ".join(map(_contact, contacts[:20]))
    add("Duration", capture.t[-1:] - capture.t[:1], "s")
    for info in capture.manifest.channels:
        owner, table = info.owner, capture.channels[info.name]
        if info.layout == "aState":
            speeds = [joint.velocity or np.inf for joint in capture.manifest.arms[owner]]
            share = abs(table[f"{owner}.cmd_qd"]) / speeds * 100
            add(f"{owner}: fastest joint", share, "% of its limit")
        elif info.layout == "tracking":
            if f"{owner}.aState" in capture.channels:
                error = capture.tracking_error(owner)
                add(f"{owner}: worst position error", error.distance * MM, "mm")
                add(f"{owner}: worst orientation error", error.angle * DEG, "deg")
            if (clearance := table[f"{owner}.clearance"]).any():
                add(f"{owner}: least clearance", clearance * MM, "mm", np.min)
        elif info.layout == "contact" and (force := table[f"{owner}.wrench"][:, :3]).any():
            add(f"{owner}: greatest force", np.linalg.norm(force, axis=1), "N")
        elif info.layout == "grasp":
            add(f"{owner}: worst stretch", abs(table[f"{owner}.stretch"]) * MM, "mm")
            add(f"{owner}: worst twist", abs(table[f"{owner}.twist"]) * DEG, "deg")
        elif info.layout == "heartbeat" and owner.startswith(("driver", "trajectory")):
            add(f"{owner}: worst lateness", table[f"{owner}.worst_late"] * 1000, "ms")
            add(f"{owner}: missed", table[f"{owner}.missed"], "ticks")
    return {name: text for name, text in figures.items() if text}


def _contact(contact: dict[str, Any]) -> str:
    words = f"{contact['part']} on {contact['other']}, {round(contact['force'], 1):g} N"
    return words if contact["allowed"] else f"{words}, NOT ALLOWED"
