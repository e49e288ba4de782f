"""A run at a glance, as one picture."""

import os
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ulna.capture.reading.loading import Capture, load_capture
from ulna.capture.reporting import drawing
from ulna.capture.reporting.export import select
from ulna.capture.reporting.output import replacing
from ulna.capture.reporting.panels import Panel, panels
from ulna.common.errors import InputError, choose_from, printable

FORMATS = ("png", "svg", "pdf")
_COLUMNS = 3
_LEFT_TO_THE_REPORT = {
    ("Redundancy", ""),
    ("Obstacles", ""),
    ("Forces in the motion frame", "N m"),
    ("Force sensor", "N m"),
    ("Slowing", "%"),
    ("Devices", "%"),
}


def _overview(capture: Capture) -> list[list[Panel]]:
    """Panels that can share axes: those of one owner, section and unit."""
    groups: dict[tuple[str, str, str], list[Panel]] = {}
    for panel in panels(capture):
        if (panel.section, panel.unit) not in _LEFT_TO_THE_REPORT:
            groups.setdefault((panel.owner, panel.section, panel.unit), []).append(panel)
    return list(groups.values())


def _chosen(capture: Capture, names: Sequence[str]) -> list[list[Panel]]:
    groups = {name: select(capture.manifest, [name]) for name in names}
    if not all(groups.values()):
        raise InputError("nothing to plot", "Name a column other than t.", key="--channel")
    return [
        [Panel("", name, column, "", capture.t, capture[column]) for column in columns]
        for name, columns in groups.items()
    ]


def _draw(axes: Axes, capture: Capture, group: list[Panel]) -> None:
    lines = []
    for panel in group:
        (line,) = axes.plot(*drawing.thinned(panel.t, panel.values))
        lines.append(line)
        if panel.asked is not None:
            axes.plot(*drawing.thinned(*panel.asked), "--", color=line.get_color(), linewidth=0.8)
    first = group[0]
    title = first.section if len(group) > 1 else f"{first.section}: {first.name}"
    if first.owner and len(capture.arms) > 1:
        title = f"{first.owner} \N{MIDDLE DOT} {title}"
    drawing.mark_events(axes, capture, first.owner)
    drawing.label(axes, title, first.unit, [capture])
    if 1 < len(group) <= 16:
        names = [printable(p.name if len(p.name) <= 20 else "..." + p.name[-17:]) for p in group]
        axes.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1), fontsize=7.5,
                    handlelength=1, handletextpad=0.4, borderaxespad=0.1)  # fmt: skip


def plot(
    capture: Capture | str | os.PathLike[str],
    picture: str | os.PathLike[str],
    channels: Sequence[str] = (),
) -> None:
    """Draw what applies to the run, or one chart for each of `channels`."""
    kind = Path(picture).suffix[1:].lower() or "png"
    if kind not in FORMATS:
        raise InputError(f"cannot draw a .{kind}", choose_from(kind, FORMATS), file=picture)
    if not isinstance(capture, Capture):
        capture = load_capture(capture)
    groups = _chosen(capture, channels) if channels else _overview(capture)
    if not groups:
        raise InputError("has no samples to plot", "Use a longer run.", file=capture.path)
    columns = 1 if channels else min(_COLUMNS, len(groups))
    rows = -(-len(groups) // columns)
    height = 0.7 + 2.9 * rows
    with drawing.styled(), replacing(picture) as stream:
        figure = Figure((15, height))
        figure.subplots_adjust(0.055, 0.55 / height, 0.91, 1 - 0.85 / height, 0.58, 0.36)
        figure.text(0.055, 1 - 0.35 / height, printable(capture.name[:100]), size=14)
        figure.text(
            0.91, 1 - 0.35 / height, "dashed: desired or commanded", ha="right", c="#555555"
        )
        for i, group in enumerate(groups):
            axes = figure.add_subplot(rows, columns, i + 1)
            _draw(axes, capture, group)
            if i + columns >= len(groups):
                axes.set_xlabel("time (s)")
        figure.savefig(stream, format=kind, dpi=110)
