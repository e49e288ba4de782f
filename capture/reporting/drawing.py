"""The look that plots and reports share."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.rcsetup import cycler
from matplotlib.ticker import MaxNLocator

from ulna.capture.reading.loading import Capture
from ulna.capture.reporting.panels import step_times
from ulna.common.errors import printable

# Readers who confuse red and green can tell these apart. Red is kept for limits and faults.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#5d3a9b", "#444444", "#a39a00")
ALARM = "#c8281e"
MAX_POINTS = 1600
_MAX_MARKS = 60
_LEAST_SPAN = 0.002  # of a vertical axis: rounding noise should look flat

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.edgecolor": "#999999",
    "axes.formatter.limits": (-7, 7),
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.xmargin": 0,
    "font.size": 8.5,
    "grid.color": "#ebebeb",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "svg.fonttype": "none",
    "svg.hashsalt": "ulna",
    "text.parse_math": False,  # users' names may hold a dollar sign
    "xtick.color": "#555555",
    "ytick.color": "#555555",
}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        yield


def thinned(t: Any, values: Any) -> tuple[Any, Any]:
    """At most about MAX_POINTS of a curve, among them every peak that could be seen."""
    values = np.where(abs(values) < 1e15, values, np.nan)
    if len(t) <= MAX_POINTS:
        return t, values
    size = -(-2 * len(t) // MAX_POINTS)
    buckets = np.pad(values, (0, -len(t) % size), "edge").reshape(-1, size)
    gaps = np.isnan(buckets)
    low, high = np.where(gaps, np.inf, buckets), np.where(gaps, -np.inf, buckets)
    extremes = np.stack((low.argmin(axis=1), high.argmax(axis=1))) + size * np.arange(len(buckets))
    index = np.unique(np.append(extremes.clip(max=len(t) - 1), (0, len(t) - 1)))
    return t[index], values[index]


def label(axes: Axes, name: str, unit: str, captures: Sequence[Capture]) -> None:
    title = printable(name if len(name) <= 48 else name[:45] + "...")
    axes.set_title(f"{title} ({unit})" if unit else title, y=1.03)
    ends = [t for capture in captures for t in (*capture.t[:1], *capture.t[-1:])] or [0.0]
    axes.set_xlim(min(ends), max(*ends, min(ends) + 1e-3))
    low, high = axes.get_ylim()
    if high - low < _LEAST_SPAN:
        axes.set_ylim((low + high - _LEAST_SPAN) / 2, (low + high + _LEAST_SPAN) / 2)
    axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))


def mark_events(axes: Axes, capture: Capture, owner: str) -> None:
    """A grey line where a step begins, and a red one at a fault."""
    steps = step_times(capture, owner)
    faults = [event.t for event in capture.events if event.level == "fault"]
    for times, colour in ((steps if len(steps) <= _MAX_MARKS else (), "#d4d4d4"), (faults, ALARM)):
        for t in times[:_MAX_MARKS]:
            axes.axvline(t, color=colour, linewidth=0.8, zorder=1)
