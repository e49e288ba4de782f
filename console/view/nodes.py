"""A shape, a line and the simulator's scenery, as nodes of the 3D view."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from viser import SceneApi

from ulna.client.state import State
from ulna.common import spatial
from ulna.common.poses import Array, Placement, matrix, pose
from ulna.console.view import shapes

Colour = tuple[int, int, int]
DARK, BLUE = (96, 106, 120), (28, 111, 209)
AMBER, RED, GREEN = (240, 150, 20), (214, 60, 50), (20, 150, 90)
WOOD, LOOSE = (196, 178, 148), (90, 150, 190)
_SCENERY: dict[str, Colour] = {"surface": (176, 190, 176), "door": (190, 150, 105), "fingers": DARK}


def place(node: Any, transform: Array) -> None:
    """Move a node, unless the eye could not tell: each change costs the browser a frame."""
    x, y, z, w = spatial.quaternion(spatial.rotation_of(transform))
    if np.abs(node.position - transform[:3, 3]).max() > 5e-5:
        node.position = transform[:3, 3]
    if abs(np.dot(node.wxyz, (w, x, y, z))) < 1 - 1e-9:
        node.wxyz = (w, x, y, z)


def pose_of(node: Any) -> Array:
    return Placement(tuple(node.position), quaternion_wxyz=tuple(node.wxyz)).matrix()


def add_shape(
    scene: SceneApi,
    name: str,
    shape: shapes.Shape,
    colour: Any,
    opacity: float | None = None,
    side: Any = "front",
) -> Any:
    return scene.add_mesh_simple(
        name, shape.vertices, shape.faces, color=colour, opacity=opacity, side=side,
        cast_shadow=False, receive_shadow=False,
    )  # fmt: skip


class Line:
    def __init__(self, scene: SceneApi, name: str, colour: Colour) -> None:
        points = np.zeros((1, 2, 3))
        self._node = scene.add_line_segments(
            name, points, colour, thickness=2.5, thickness_units="screen", visible=False
        )

    def show(self, points: Any) -> None:
        if len(points) > 1:
            path = np.asarray(points, np.float32)
            self._node.points = np.stack([path[:-1], path[1:]], axis=1)
        self._node.visible = len(points) > 1


class SceneryNode:
    """A thing in the simulator's scenery."""

    def __init__(self, scene: SceneApi, name: str, thing: Mapping[str, Any]) -> None:
        self._thing, self._pose = thing, np.array(thing["pose"])
        self._root = scene.add_frame(name, show_axes=False)
        colour = _SCENERY.get(thing["kind"], LOOSE)
        parts = [
            shapes.solid(s["shape"], s["size"]).moved(np.array(s["pose"])) for s in thing["shapes"]
        ]
        if thing["kind"] == "bar":
            parts = [shapes.solid("cylinder", (2 * thing["radius"], 0, 1))]
        self._parts = [add_shape(scene, f"{name}/{i}", s, colour) for i, s in enumerate(parts)]
        place(self._root, self._pose)

    def show(self, state: State) -> None:
        kind, follows = self._thing["kind"], self._thing.get("follows", "")
        if kind == "bar":
            start, end = (state.arms[arm].position for arm in follows)
            place(self._root, shapes.along(end - start, (start + end) / 2))
            self._parts[0].scale = (1.0, 1.0, round(float(np.linalg.norm(end - start)), 3))
            return
        owner, _, field = follows.rpartition(".")
        values = state.arms[owner].values if owner in state.arms else state.others.get(owner, {})
        if kind == "fingers":
            place(self._root, state.arms[owner].pose @ self._pose)
        if (value := values.get(field)) is None or not np.isfinite(value).all():
            return
        if kind == "fingers":
            for part, side in zip(self._parts, (0.5, -0.5), strict=True):
                place(part, matrix(position=(side * value, 0, 0)))
        elif kind == "door":
            place(self._root, self._pose @ pose(rpy=(0.0, 0.0, value)))
        else:
            place(self._root, matrix(spatial.from_quaternion(*value[3:]), value[:3]))
