"""The controls that add, move, resize and remove obstacles. Changes reach the cell at once."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import msgspec
import numpy as np
from viser import ViserServer

from ulna.client import Client
from ulna.collision.obstacles import DEFAULT_BAND, Obstacle
from ulna.common.poses import Array
from ulna.console.view.readout import MM
from ulna.console.view.shapes import obstacle_centre
from ulna.console.web.inbox import Gui, Inbox

NONE = "(none)"


class ObstacleControls:
    def __init__(
        self, server: ViserServer, inbox: Inbox, client: Client, free_spot: Callable[[], Array]
    ) -> None:
        gui: Gui = server.gui
        self._client, self._free_spot = client, free_spot
        self._obstacles: dict[str, Obstacle] = {}
        self._shown: Obstacle | None = None
        self._choice = gui.add_dropdown("Obstacle", [NONE])
        self._centre = gui.add_vector3("Centre, mm", (0, 0, 0), step=1.0)
        self._radius = gui.add_number("Radius, mm", 0.0, min=0.0, step=1.0)
        self._influence = gui.add_number("Influence, mm", 0.0, min=0.0, step=1.0)
        self._remove = inbox.button(
            "Remove obstacle", lambda: client.remove_obstacle(self._choice.value), color="gray"
        )
        inbox.button("Add a sphere", self._add)
        self._handle = server.scene.add_transform_controls(
            "/obstacle-handle", 0.3, disable_rotations=True, depth_test=False
        )
        inbox.on_drag(self._handle, lambda to: self._change(to[:3, 3]))
        inbox.on_change(self._centre, lambda centre: self._change(np.divide(centre, MM)))
        for field in (self._radius, self._influence):
            inbox.on_change(field, self._resize)
        self._edited, self._editing = NONE, 0  # refreshes to skip, while the operator edits

    def show(self, obstacles: Sequence[Obstacle]) -> None:
        self._obstacles = {obstacle.name: obstacle for obstacle in obstacles if obstacle.name}
        if self._choice.options != (options := (NONE, *self._obstacles)):
            self._choice.options = options
        chosen = self._obstacles.get(self._choice.value)
        for control in (self._centre, self._radius, self._influence, self._remove, self._handle):
            control.visible = chosen is not None
        self._editing = max(self._editing - 1, 0)
        settled = not self._editing or self._choice.value != self._edited
        if chosen and chosen != self._shown and settled:
            self._shown, radius = chosen, chosen.radius or 0.0
            self._handle.position = centre = obstacle_centre(chosen)
            self._centre.value = tuple((centre * MM).round().tolist())
            self._radius.value = round(radius * MM, 1)
            reach = radius + DEFAULT_BAND if chosen.influence is None else chosen.influence
            self._influence.value = round(reach * MM, 1)

    def _resize(self, _: float) -> None:
        radius = self._radius.value / MM
        self._change(None, radius=radius, influence=max(self._influence.value / MM, radius))

    def _change(self, centre: Any, **sizes: float) -> None:
        if chosen := self._obstacles.get(self._choice.value):
            table = {**msgspec.to_builtins(chosen), **sizes, "name": self._choice.value}
            for key in ("center", "start", "end") if centre is not None else ():
                if key in table:
                    table[key] = table[key] + (centre - obstacle_centre(chosen))
            # If the cell refuses, the controls go back to what is true.
            self._shown, self._edited, self._editing = None, self._choice.value, 25
            self._client.set_obstacle(**table)

    def _add(self) -> None:
        name = next(name for n in count(1) if (name := f"sphere{n}") not in self._obstacles)
        self._client.set_obstacle(name, center=self._free_spot(), radius=0.08, influence=0.25)
        self._choice.options = (*self._choice.options, name)
        self._choice.value = name
