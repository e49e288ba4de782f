"""Draws a plan's map with matplotlib."""

from textwrap import fill
from typing import Any

import numpy as np

from ulna.planning.maps.data import FIRST_CAUSE, FREE, NO_POSTURE, Map, Route

_LIMITS = ("#a9c7e8", "#c9b8e4", "#9fd6cf", "#7fa8d6", "#d9d2f0", "#bfe3b4", "#a193c9", "#cfe6f5")
_COLLISIONS = ("#f4a582", "#f7d08a", "#e58a9b", "#d9b38c", "#f3bfd4", "#e0a030")


def map_figure(chart: Map, executed: Route | None = None, title: str = "") -> Any:
    """The map as a figure of its own. Needs no display: call `savefig` on it."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 5), dpi=110, layout="constrained")
    axes = figure.subplots()
    draw_map(axes, chart, executed)
    axes.set_title(title, loc="left", parse_math=False)
    return figure


def draw_map(axes: Any, chart: Map, executed: Route | None = None) -> None:
    """Blocked regions by cause, the planned route, the local scheme's, and that of a run."""
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    palette, labels = np.tile(to_rgb("#dddddd"), (256, 1)), {NO_POSTURE: "not on this self-motion"}
    palette[FREE], used = 1.0, {_LIMITS: 0, _COLLISIONS: 0}
    for i in sorted(range(len(chart.causes)), key=chart.causes.__getitem__):
        family: Any = _LIMITS if chart.causes[i].startswith("the limit") else _COLLISIONS
        palette[FIRST_CAUSE + i] = to_rgb(family[used[family] % len(family)])
        used[family] += 1
        labels[FIRST_CAUSE + i] = chart.causes[i].removeprefix("the ")
    picture, extent = palette[chart.cells.T], (0, 100, -180, 180)
    axes.imshow(picture, origin="lower", extent=extent, aspect="auto", interpolation="nearest")

    if executed is not None:
        _line(axes, executed, color="#2ca25f", linewidth=6, alpha=0.45, label="executed")
    if local := chart.local:
        label = f"local scheme ({local.scheme})" if local.scheme else "local scheme"
        label = fill(f"{label}: {local.stop}" if local.stop else label, 30)
        _line(axes, local, color="#b2182b", linestyle="--", label=label)
        if local.stop:
            end = 100 * local.progress[-1], np.degrees(local.arm_angle[-1])
            axes.plot(*end, "X", color="#b2182b", markersize=9, clip_on=False)
    for i, leg in enumerate(chart.legs):
        _line(axes, leg, color="black", linewidth=2, label=None if i else "planned")
        if i:
            label = "reconfiguration" if i == 1 else ""
            axes.axvline(100 * leg.progress[0], color="black", linestyle=":", label=label)
    if chart.failure is not None:
        axes.axvline(100 * chart.failure, color="#b2182b", linewidth=2, label="no way through")

    axes.set(xlim=(0, 100), ylim=(-180, 180), yticks=range(-180, 181, 90))
    axes.set(xlabel="progress along the path (%)", ylabel="arm angle (deg)")
    axes.grid(False)
    areas = np.bincount(chart.cells.ravel(), minlength=256)
    largest = sorted((code for code in labels if areas[code]), key=lambda code: -areas[code])[:12]
    patches = [Patch(color=palette[c], label=labels[c]) for c in labels if c in largest]
    handles = axes.get_legend_handles_labels()[0] + patches
    legend = axes.legend(
        handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _line(axes: Any, route: Route, **style: Any) -> None:
    """Broken where the angle wraps."""
    wraps = np.flatnonzero(np.abs(np.diff(route.arm_angle)) > np.pi) + 1
    x, y = np.insert([100 * route.progress, np.degrees(route.arm_angle)], wraps, np.nan, axis=1)
    axes.plot(x, y, **style)
