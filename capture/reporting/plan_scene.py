"""What stands in the cell, seen from above. Whatever has moved by the end is outlined there too."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from ulna.capture.reading.loading import Capture
from ulna.capture.reporting.panels import MM
from ulna.collision.obstacles import Obstacle, pack_obstacles
from ulna.collision.shapes import CYLINDER, HULL, PLANE
from ulna.common.errors import printable
from ulna.common.jit import Record
from ulna.common.poses import Array, Placement, pose
from ulna.common.schema import decode

_ANGLES = np.radians(np.arange(0.01, 360, 5))
_AROUND = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES])
_OBSTACLE, _FIXED, _LOOSE, _UNDECLARED = "#c8281e", "#8a7348", "#3a7ca5", "#6f8f6f"
_MAX_LABELS = 30
_BELOW_PATHS = 1.8  # and above the grid
_VAST = 3.0  # m: something as wide as this, such as a floor, does not widen the view

Drawn = tuple[Obstacle, str]  # with its colour


def draw_scene(axes: Axes, capture: Capture) -> None:
    with suppress(ValueError, KeyError, TypeError, IndexError):  # a damaged capture still reports
        first, last = (list(_scene(capture, at_end)) for at_end in (False, True))
        labels = set() if len(first) > _MAX_LABELS else {each.name for each, _ in first + last}
        for drawn in sorted(first, key=lambda drawn: drawn[0].frame()[2, 3]):
            _draw(axes, *drawn, labels, alpha=0.25)
        for obstacle, colour in last:
            if not any(_same(obstacle, other) for other, _ in first):
                _draw(axes, obstacle, colour, labels, fill=False, linestyle="--")


def _same(a: Obstacle, b: Obstacle) -> bool:
    if (a.name, a.size, a.radius) != (b.name, b.size, b.radius):
        return False
    return np.allclose(a.frame(), b.frame(), atol=2e-3)


def _scene(capture: Capture, at_end: bool) -> Iterator[Drawn]:
    changes = [(note.t, note.value) for note in capture.notes if note.kind == "obstacles"]
    since, tables = [(0.0, capture.extras.get("obstacles", [])), *changes][-at_end]
    scenery = capture.extras.get("scenery", [])
    loose = {thing["name"]: thing for thing in scenery if thing["kind"] == "loose"}
    for obstacle in decode(tables, tuple[Obstacle, ...]):
        if at_end and obstacle.name in loose:
            obstacle = obstacle.at(_last_pose(capture, loose[obstacle.name]))
        colour = _LOOSE if obstacle.mass else _FIXED if obstacle.solid else _OBSTACLE
        yield obstacle.after(at_end * (capture.t[-1] - since)), colour
    for thing in scenery:
        frame = _last_pose(capture, thing) if at_end else np.array(thing["pose"])
        for shape in thing["shapes"] if thing["kind"] != "fingers" else ():
            x, _, z = size = shape["size"]
            keys = {"box": {"size": size}, "cylinder": {"radius": x / 2, "length": z}}
            table = {"name": thing["name"], "center": (0, 0, 0)} | keys.get(
                shape["shape"], {"radius": x / 2}
            )
            yield decode(table, Obstacle).at(frame @ shape["pose"]), _UNDECLARED


def _last_pose(capture: Capture, thing: Any) -> Array:
    start = np.array(thing["pose"])
    if (
        thing["kind"] not in ("loose", "object", "door")
        or not np.isfinite(last := capture[thing["follows"]][-1]).all()
    ):
        return start
    if thing["kind"] == "door":
        return start @ pose(rpy=(0.0, 0.0, last))
    return Placement(tuple(last[:3]), quaternion_xyzw=tuple(last[3:])).matrix()


def _draw(axes: Axes, obstacle: Obstacle, colour: str, labels: set[str], **style: Any) -> None:
    pieces = pack_obstacles([obstacle])
    if pieces["shape"][0] == PLANE:
        _draw_wall(axes, pieces[0], colour)
        return
    outlines = [_outline(piece) * MM for piece in pieces]
    corners = np.concatenate(outlines)
    add = axes.add_artist if np.ptp(corners, axis=0).max() > _VAST * MM else axes.add_patch
    width = 0.0 if obstacle.pieces and "fill" not in style else 0.8  # a mesh's cuts are no edges
    for outline in outlines:
        add(Polygon(outline, color=colour, linewidth=width, zorder=_BELOW_PATHS, **style))
    if obstacle.name in labels:
        labels.remove(obstacle.name)
        corner = corners[(corners @ (-1, 1)).argmax()]
        axes.annotate(
            printable(obstacle.name), corner, (0, 2), textcoords="offset points", color=colour
        )


def _draw_wall(axes: Axes, plane: Record, colour: str) -> None:
    """A plane is drawn if it stands nearly upright, as the line through its given point."""
    x, y, z = plane["rotation"][:, 2]
    if abs(z) < 0.5:
        point = (plane["center"][:2] + plane["radius"] * np.array([x, y])) * MM
        axes.axline(
            point,
            point + np.array([-y, x]),
            color=colour,
            linewidth=2,
            alpha=0.5,
            zorder=_BELOW_PATHS,
        )


def _outline(piece: Record) -> Array:
    """The x and y of its farthest points in all level directions."""
    directions, extent = _AROUND @ piece["rotation"], piece["extent"]
    points = np.sign(directions) * extent
    if piece["shape"] == HULL:
        corners = piece["points"].T
        points = corners[(directions @ corners.T).argmax(axis=1)]
    elif piece["shape"] == CYLINDER:
        across = directions[:, :2]
        points[:, :2] = extent[0] * across / (np.linalg.norm(across, axis=1)[:, None] + 1e-12)
    return (points @ piece["rotation"].T + piece["center"] + piece["radius"] * _AROUND)[:, :2]
