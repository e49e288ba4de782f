"""An arm, a line and the simulator's scenery, as nodes of the 3D view."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from viser import SceneApi

from ulna.client.state import State
from ulna.collision.shapes import Hull
from ulna.common import spatial
from ulna.common.poses import Array, Placement, matrix, pose
from ulna.console.view import shapes
from ulna.kinematics.model import Model

Colour = tuple[int, int, int]
STEEL, DARK, BLUE = (205, 210, 218), (96, 106, 120), (28, 111, 209)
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
    colour: Colour,
    opacity: float | None = None,
    side: Any = "front",
) -> Any:
    return scene.add_mesh_simple(
        name, shape.vertices, shape.faces, color=colour, opacity=opacity, side=side,
        cast_shadow=False, receive_shadow=False,
    )  # fmt: skip


class ArmShapes(NamedTuple):
    links: list[shapes.Shape]  # a rail's bed is on the first
    hand: dict[spatial.Vec, shapes.Shape]  # on the last, by how each slides as the gripper opens


class ArmNode:
    def __init__(
        self, scene: SceneApi, name: str, model: Model, drawn: ArmShapes, ghost: bool
    ) -> None:
        self._model, self._q = model, np.full(model.n, np.inf)
        self.root = scene.add_frame(name, show_axes=False, visible=not ghost)
        colours, opacity = ((AMBER, AMBER), 0.35) if ghost else ((DARK, STEEL), None)
        self._links = {
            i: add_shape(scene, f"{name}/{i}", shape, colours[i % 2], opacity)
            for i, shape in enumerate(drawn.links)
            if len(shape.faces) and (i or not ghost)
        }
        self._links[-1] = scene.add_frame(f"{name}/hand", show_axes=False)
        self._hand = {
            slide: add_shape(scene, f"{name}/hand/{i}", shape, colours[any(slide)], opacity)
            for i, (slide, shape) in enumerate(drawn.hand.items())
        }
        self.tip = scene.add_frame(f"{name}/tip", axes_length=0.12, axes_radius=0.004)

    def show(self, q: Array) -> None:
        if np.isfinite(q).all() and np.abs(q - self._q).max() > 5e-5:
            self._q, poses = np.array(q), self._model.link_poses(q)
            for i, node in self._links.items():
                place(node, poses[i])
            place(self.tip, poses[-1] @ self._model.link_T_tip)

    def open_fingers(self, width: float) -> None:
        for slide, node in self._hand.items():
            place(node, matrix(position=np.multiply(slide, width)))


def arm_shapes(model: Model, hand: Mapping[str, Any] | None = None) -> ArmShapes:
    """A link with no mesh is drawn as its hulls. `hand` is the arm's in the scenery, if any."""
    hulls = (
        [Hull(np.array(h["points"]), h["radius"], slide=tuple(h["slide"])) for h in hand["hulls"]]
        if hand
        else _bare_tool(model)
    )
    links = []
    for link in model.links:
        if (shape := shapes.link_shape(link)) is None:
            hulls += [hull for hull in link.shapes if any(hull.slide)]
            shape = shapes.merged(shapes.convex(h) for h in link.shapes if not any(h.slide))
        links.append(shape)
    if model.links[0].name == "bed":
        rail, ends = model.joints[0], np.zeros((2, model.n))
        ends[:, 0] = rail.lower, rail.upper
        first, last = (model.link_poses(q)[1] for q in ends)
        below = np.array([0.0, 0.0, _lowest(links[1], first) - first[2, 3]])
        links[0] = shapes.capsule(first[:3, 3] + below, last[:3, 3] + below, 0.04)
    slides = dict.fromkeys(hull.slide for hull in hulls)
    sliding = {s: shapes.merged(shapes.convex(h) for h in hulls if h.slide == s) for s in slides}
    return ArmShapes(links, sliding)


def _bare_tool(model: Model) -> list[Hull]:
    """For a capture that does not give the hand. It ends short, to leave room for fingers."""
    flange, tip = model.frame("flange").link_T_frame[:3, 3], model.link_T_tip[:3, 3]
    if (length := np.linalg.norm(tip - flange)) <= 0.06:
        return []
    return [Hull(np.array([flange, tip - 0.05 * (tip - flange) / length]), 0.018)]


def _lowest(shape: shapes.Shape, transform: Array) -> float:
    return float(shape.moved(transform).vertices[:, 2].min(initial=transform[2, 3]))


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
