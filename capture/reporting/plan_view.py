"""The cell from above: its scene, and the path of each hand and carried object."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ulna.capture.reading.loading import Capture
from ulna.capture.reporting import drawing
from ulna.capture.reporting.panels import MM, Track, tracks
from ulna.capture.reporting.plan_scene import draw_scene
from ulna.common.errors import printable

_LEAST_SPAN = 20.0  # mm: a hand that only goes up and down should look like a point


def has_plan_view(captures: Sequence[Capture]) -> bool:
    return any(any(tracks(capture, owner)) for capture in captures for owner in _owners(capture))


def draw_plan_view(axes: Axes, captures: Sequence[Capture]) -> None:
    """The axes are in mm. Whatever stands in the cell goes under the paths, at a lower zorder."""
    draw_scene(axes, captures[0])
    for run, capture in enumerate(captures):
        asked_colour = drawing.COLOURS[run] if len(captures) > 1 else "#222222"
        for owner in _owners(capture):
            measured, asked = tracks(capture, owner)
            if measured:
                axes.plot(*_from_above(measured), color=drawing.COLOURS[run])
            if asked:
                axes.plot(*_from_above(asked), "--", color=asked_colour, linewidth=0.8)
            if track := measured or asked:
                _mark_start(axes, track, owner, drawing.COLOURS[run])
    axes.margins(0.08)
    axes.set_aspect("equal", "datalim")
    axes.grid(axis="x")
    axes.set(xlabel="x (mm)", ylabel="y (mm)", title="from above; a dot marks each start")


def _owners(capture: Capture) -> list[str]:
    return [info.owner for info in capture.manifest.channels if info.layout == "tracking"]


def _from_above(track: Track) -> np.ndarray:
    """The x and y of each sample that either coordinate's own chart would keep."""
    index = np.arange(len(track.t))
    kept = np.union1d(*(drawing.thinned(index, track.position[:, i])[0] for i in (0, 1)))
    return track.position[kept, :2].T * MM


def _mark_start(axes: Axes, track: Track, owner: str, colour: str) -> None:
    x, y = track.position[0, :2] * MM
    axes.plot(x, y, "o", color=colour, markersize=4)
    axes.annotate(printable(owner[:20]), (x, y), (5, 5), textcoords="offset points", color=colour)
    axes.update_datalim([(x + side, y + side) for side in (-_LEAST_SPAN / 2, _LEAST_SPAN / 2)])
