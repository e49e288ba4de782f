"""An arm in the 3D view: its links, its tool and its fingers, each in its colour."""

import os
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from viser import SceneApi

from ulna.collision.shapes import Hull
from ulna.common import spatial
from ulna.common.poses import Array, matrix, pose
from ulna.common.spatial import ZERO, Vec
from ulna.console.view import nodes, shapes
from ulna.console.view.materials import coloured_triangles
from ulna.kinematics.frame_tree import drawn_parts, hand_shapes
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Colour, Visual
from ulna.kinematics.primitives import GREY, WHITE


class Motion(NamedTuple):
    """How a part of a link moves as the gripper opens. See `Visual`."""

    link: int
    slide: Vec = ZERO
    swing: Vec = ZERO
    pivot: Vec = ZERO

    def at(self, width: float) -> Array:
        turn = matrix(spatial.exp(spatial.scale(self.swing, width)), self.pivot)
        return pose(spatial.scale(self.slide, width)) @ turn @ pose(np.negative(self.pivot))


ArmShapes = dict[tuple[Motion, Colour], shapes.Shape]  # each in its link's frame
_Piece = tuple[Motion, Colour, shapes.Shape]


class ArmNode:
    def __init__(
        self, scene: SceneApi, name: str, model: Model, drawn: ArmShapes, ghost: bool
    ) -> None:
        self._model, self._q = model, np.full(model.n, np.inf)
        self.root = scene.add_frame(name, show_axes=False, visible=not ghost)
        self._links = [
            scene.add_frame(f"{name}/{i}", show_axes=False) for i in range(len(model.links))
        ]
        self._fingers = []
        for k, ((motion, (*rgb, alpha)), shape) in enumerate(drawn.items()):
            if ghost and not motion.link:
                continue
            colour = nodes.AMBER if ghost else tuple(round(255 * value) for value in rgb)
            opacity = 0.3 if ghost else alpha if alpha < 1 else None
            node = nodes.add_shape(scene, f"{name}/{motion.link}/{k}", shape, colour, opacity)
            if any(motion.slide + motion.swing):
                self._fingers.append((motion, node))
        self.tip = scene.add_frame(f"{name}/tip", axes_length=0.08, axes_radius=0.002)

    def show(self, q: Array) -> None:
        if np.isfinite(q).all() and np.abs(q - self._q).max() > 5e-5:
            self._q, poses = np.array(q), self._model.link_poses(q)
            for node, at in zip(self._links, poses, strict=True):
                nodes.place(node, at)
            nodes.place(self.tip, poses[-1] @ self._model.link_T_tip)

    def open_fingers(self, width: float) -> None:
        for motion, node in self._fingers:
            nodes.place(node, motion.at(width))


def arm_shapes(model: Model, hand: Mapping[str, Any] | None = None) -> ArmShapes:
    """A link without visuals is drawn as its hulls. `hand` is the arm's in the scenery, if any."""
    pieces: list[_Piece] = []
    for i, link in enumerate(model.links):
        plain = WHITE if i % 2 else GREY
        for part in drawn_parts(link, *(_tool(model, hand) if link is model.links[-1] else ())):
            if isinstance(part, Hull):
                pieces.append((Motion(i, part.slide), plain, shapes.convex(part)))
            else:
                pieces += _visual_pieces(i, part, plain)
    alike = dict.fromkeys(piece[:2] for piece in pieces)
    drawn = {key: shapes.merged(p[2] for p in pieces if p[:2] == key) for key in alike}
    if model.links[0].name == "bed":
        drawn[Motion(0), GREY] = _rail(model, drawn)
    return drawn


def lowest(drawn: ArmShapes, link: int, at: Array) -> float:
    """The height of a link's lowest point, or of its origin, when its pose is `at`."""
    whole = shapes.merged(shape for (motion, _), shape in drawn.items() if motion.link == link)
    return float(whole.moved(at).vertices[:, 2].min(initial=at[2, 3]))


def readable(path: str) -> bool:
    """Whether it is a mesh file. A capture can name anything, and reading a pipe would not end."""
    return os.path.isfile(path) and bool(_mesh_file(path))


@cache
def _mesh_file(path: str) -> list[tuple[shapes.Shape, Colour | None]]:
    return [(shapes.creased(part), colour) for part, colour in coloured_triangles(Path(path))]


def _visual_pieces(link: int, visual: Visual, plain: Colour) -> Iterator[_Piece]:
    pivot = spatial.position_of(visual.link_T_visual) if any(visual.swing) else ZERO
    motion, at = Motion(link, visual.slide, visual.swing, pivot), visual.link_T_visual
    if visual.shape != "mesh":
        yield motion, visual.colour or plain, shapes.primitive(visual).moved(at)
        return
    for shape, own in _mesh_file(visual.path):
        # As in RViz, a COLLADA file's materials come before the description's.
        colour = (own if visual.path.lower().endswith(".dae") else None) or visual.colour or own
        yield motion, colour or plain, shape.scaled(visual.size).moved(at)


def _tool(model: Model, hand: Mapping[str, Any] | None) -> tuple[list[Hull], tuple[Visual, ...]]:
    """The hulls and the visuals of what the arm has on its last link, beyond its model."""
    if hand:
        return hand_shapes(hand)
    # A capture that does not give the hand gets a rod. It ends short, to leave room for fingers.
    flange, tip = model.frame("flange").link_T_frame[:3, 3], model.link_T_tip[:3, 3]
    if (length := np.linalg.norm(tip - flange)) <= 0.06:
        return [], ()
    return [Hull(np.array([flange, tip - 0.05 * (tip - flange) / length]), 0.018)], ()


def _rail(model: Model, drawn: ArmShapes) -> shapes.Shape:
    """A beam under the carriage's whole travel."""
    rail, ends = model.joints[0], np.zeros((2, model.n))
    ends[:, 0] = rail.lower, rail.upper
    first, last = (model.link_poses(q)[1] for q in ends)
    middle = (first[:3, 3] + last[:3, 3]) / 2
    middle[2] += lowest(drawn, 1, first) - first[2, 3] - 0.03
    beam = shapes.rounded_box((0.05, 0.19, rail.upper - rail.lower + 0.3), 0.005)
    return beam.moved(matrix(spatial.rotation_of(first), middle))
