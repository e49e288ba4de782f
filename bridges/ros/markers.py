"""The cell's obstacles and the simulator's scenery, as RViz markers that follow frames in tf."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from ulna.bridges.ros import messages as ros
from ulna.bridges.ros.frames import row_of
from ulna.client.state import State
from ulna.collision import polytopes, shapes
from ulna.collision.obstacles import Obstacle, pack_obstacles
from ulna.common.jit import Record
from ulna.common.poses import Array, Placement, matrix, pose
from ulna.common.ros.messages import Duration, Header, Time
from ulna.common.schema import decode
from ulna.kinematics.frame_tree import Scenery, unique

_TYPES = {"box": 1, "sphere": 2, "cylinder": 3, "triangles": 11}
_ADD, _DELETE_ALL = 0, 3
_SOLID, _KEEP_OUT = ros.ColorRGBA(0.76, 0.62, 0.42, 1.0), ros.ColorRGBA(0.85, 0.25, 0.2, 0.5)
_PLANE = (2.0, 2.0, 0.004)  # m: the part of an endless plane that is drawn
_Part = tuple[str, Array, Sequence[float], Any]  # its type, pose, overall size and triangles


class Markers:
    def __init__(self, scenery: Scenery) -> None:
        self._things = [thing for thing in scenery if thing["shapes"]]
        self._drawn: Any = None
        self.message: Any = None  # all the markers, as of the last update

    def update(
        self, tables: Sequence[Mapping[str, Any]], state: State
    ) -> tuple[dict[str, Array], bool]:
        """The pose of each thing's frame, and whether a shape has changed."""
        taken: set[str] = set()
        things = {unique(f"scene/{thing['name']}", taken): thing for thing in self._things}
        obstacles = {
            unique(f"scene/{table.get('name') or f'obstacle{i}'}", taken): decode(table, Obstacle)
            for i, table in enumerate(tables, 1)
        }
        poses = {frame: _pose_of(thing, state) for frame, thing in things.items()}
        poses |= {frame: obstacle.frame() for frame, obstacle in obstacles.items()}
        forms = {frame: obstacle.at(np.eye(4)) for frame, obstacle in obstacles.items()}
        if forms == self._drawn:
            return poses, False
        self._drawn = forms
        markers = [_marker("", 0, ("box", np.eye(4), (1, 1, 1), ()), _SOLID, _DELETE_ALL)]
        for frame, thing in things.items():
            for i, shape in enumerate(thing["shapes"]):
                part = shape["shape"], np.array(shape["pose"]), shape["size"], ()
                markers.append(_marker(frame, i, part, _SOLID))
        for frame, form in forms.items():
            colour = _SOLID if form.solid or form.mass else _KEEP_OUT
            parts = (part for piece in pack_obstacles([form]) for part in _parts(piece))
            markers += (_marker(frame, i, part, colour) for i, part in enumerate(parts))
        self.message = ros.MarkerArray(markers)
        self.message.serialize = cache(self.message.serialize)  # slow for a mesh, and sent again
        return poses, True


def _pose_of(thing: Mapping[str, Any], state: State) -> Array:
    owner, _, field = thing.get("follows", "").rpartition(".")
    value = state.others.get(owner, {}).get(field)
    if value is None or not np.isfinite(value).all():
        return np.array(thing["pose"])
    if thing["kind"] == "door":
        return thing["pose"] @ pose(rpy=(0.0, 0.0, value))
    return Placement(tuple(value[:3]), quaternion_xyzw=tuple(value[3:])).matrix()


def _parts(piece: Record) -> Iterator[_Part]:
    """A convex piece of an obstacle, with its radius. Rounded edges are drawn square."""
    at, kind = matrix(piece["rotation"].T, piece["center"]), piece["shape"]
    radius, extent = piece["radius"], piece["extent"]
    if kind == shapes.PLANE:
        yield "box", at @ pose((0, 0, radius - _PLANE[2] / 2)), _PLANE, ()
    elif kind == shapes.HULL:
        hull = shapes.Hull(piece["points"].T[: piece["count"]], radius)
        yield "triangles", at, (1, 1, 1), polytopes.faces(polytopes.grown(hull)).reshape(-1, 3)
    elif kind in (shapes.SPHERE, shapes.CAPSULE):
        for z in sorted({-extent[2], extent[2]}):
            yield "sphere", at @ pose((0, 0, z)), [2 * radius] * 3, ()
        if extent[2]:
            yield "cylinder", at, (2 * radius, 2 * radius, 2 * extent[2]), ()
    elif kind == shapes.CYLINDER:
        yield "cylinder", at, 2 * extent, ()
    else:
        yield "box", at, 2 * (extent + radius), ()


def _marker(
    frame: str, number: int, part: _Part, colour: ros.ColorRGBA, action: int = _ADD
) -> ros.Marker:
    kind, at, size, corners = part
    header, row = Header(Time(0, 0), frame or "world"), row_of(at)
    return ros.Marker(
        header, ns=frame, id=number, type=_TYPES[kind], action=action,
        pose=ros.Pose(ros.Point(*row[:3]), ros.Quaternion(*row[3:])), scale=ros.Vector3(*size),
        color=colour, lifetime=Duration(0, 0), frame_locked=True,
        points=[ros.Point(*corner) for corner in corners], colors=[],
        texture_resource="", texture=ros.CompressedImage(header, "", []), uv_coordinates=[],
        text="", mesh_resource="", mesh_file=ros.MeshFile("", []),
        mesh_use_embedded_materials=False,
    )  # fmt: skip
