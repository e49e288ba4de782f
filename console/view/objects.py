"""The controller's scene in 3D: its obstacles and objects, and their zones of influence."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from viser import SceneApi

from ulna.client.state import State
from ulna.collision.obstacles import Obstacle
from ulna.common.poses import Array, Placement
from ulna.console.view import nodes, shapes

_GONE = -100.0  # m: the simulator keeps a loose object below this while it has no part in the scene


class _Node:
    def __init__(self, scene: SceneApi, name: str, form: Obstacle) -> None:
        self.form, self.root = form, scene.add_frame(name, show_axes=False)
        self._scene, self._name = scene, name
        self._zone: Any = None
        colour = nodes.LOOSE if form.mass else nodes.WOOD if form.solid else nodes.RED
        opacity = 0.2 if form.normal and not form.solid else None
        nodes.add_shape(scene, f"{name}/solid", shapes.obstacle_shape(form), colour, opacity)

    def show_zone(self, shown: bool) -> None:
        """Only its far side is drawn, so it tints nothing that stands inside it."""
        if shown and not self._zone:
            zone = shapes.influence_shape(self.form)
            self._zone = nodes.add_shape(
                self._scene, f"{self._name}/influence", zone, nodes.RED, 0.1, "back"
            )
        elif self._zone and self._zone.visible != shown:
            self._zone.visible = shown


class ObjectsView:
    def __init__(self, scene: SceneApi, scenery: Sequence[Mapping[str, Any]]) -> None:
        self._scene = scene
        self._nodes: list[_Node] = []
        loose = (thing for thing in scenery if thing["kind"] == "loose")
        self._owners = {thing["name"]: thing["follows"].rpartition(".")[0] for thing in loose}
        self.chosen, self._all_zones = "", False  # whose zones of influence are drawn
        self.outdated = False

    def show_zones(self, all_of_them: bool) -> None:
        """Any thread may call this. It takes effect at the next `show`."""
        self._all_zones, self.outdated = all_of_them, True

    def show(self, state: State, obstacles: Sequence[Obstacle]) -> None:
        drawn, self.outdated = self._nodes, False
        while len(drawn) > len(obstacles):
            drawn.pop().root.remove()
        for i, obstacle in enumerate(obstacles):
            form = obstacle.at(np.eye(4))
            if i == len(drawn) or drawn[i].form != form:
                for old in drawn[i : i + 1]:
                    old.root.remove()
                drawn[i : i + 1] = [_Node(self._scene, f"/obstacle{i}", form)]
            nodes.place(drawn[i].root, self._pose(state, obstacle))
            drawn[i].show_zone(self._all_zones or obstacle.name == self.chosen != "")

    def _pose(self, state: State, obstacle: Obstacle) -> Array:
        """Where the simulator has a loose object, and otherwise where the controller does."""
        true = state.others.get(self._owners.get(obstacle.name, ""), {}).get("pose")
        if true is None or not true[2] > _GONE or not np.any(true[3:]):
            return obstacle.frame()
        return Placement(tuple(true[:3]), quaternion_xyzw=tuple(true[3:])).matrix()
