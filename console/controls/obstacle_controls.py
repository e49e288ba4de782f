"""The controls that add, move, reshape and remove obstacles. Changes reach the cell at once."""

import re
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec
import numpy as np
from viser import ViserServer

from ulna.client import Client
from ulna.collision import pieces
from ulna.collision.obstacles import DEFAULT_BAND, DEFAULT_THICKNESS, SHAPES, Obstacle
from ulna.common.poses import Array, pose, rpy_of
from ulna.common.schema import decode, unit_factor
from ulna.console.view.nodes import place
from ulna.console.view.objects import ObjectsView
from ulna.console.view.readout import DEG, MM
from ulna.console.view.shapes import obstacle_shape
from ulna.console.web.inbox import Gui, Inbox

NONE = "(none)"
_ORIGIN = (0.0, 0.0, 0.0)
_NEW: dict[str, dict[str, Any]] = {
    "sphere": {"center": _ORIGIN, "radius": 0.08, "influence": 0.25},
    "capsule": {"start": _ORIGIN, "end": (0, 0, 0.2), "radius": 0.04},
    "box": {"center": _ORIGIN, "size": (0.2, 0.2, 0.1)},
    "plane": {"center": _ORIGIN, "normal": (0, 0, 1)},
    "cylinder": {"center": _ORIGIN, "radius": 0.05, "length": 0.2},
    "bin": {"type": "bin", "center": _ORIGIN, "size": (0.3, 0.2, 0.1)},
}
_FIELDS = {  # each key's label, and the shapes that have it
    "size": ("Size, mm", ("box", "bin")),
    "radius": ("Radius, mm", SHAPES),
    "length": ("Length, mm", ("capsule", "cylinder")),
    "thickness": ("Walls, mm", ("bin",)),
    "scale": ("File's unit, mm", ("mesh",)),
    "influence": ("Influence, mm", SHAPES),
}


def _value(obstacle: Obstacle, key: str) -> Any:
    """A size, or what it is by default."""
    radius, end = obstacle.radius or 0.0, obstacle.at(np.eye(4)).end or _ORIGIN
    defaults = {"radius": 0.0, "influence": radius + DEFAULT_BAND, "length": 2 * end[2]}
    defaults |= {"thickness": DEFAULT_THICKNESS, "scale": 1.0}
    return defaults.get(key) if getattr(obstacle, key) is None else getattr(obstacle, key)


def resized(obstacle: Obstacle, key: str, value: Any) -> Obstacle:
    table = msgspec.to_builtins(obstacle.at(np.eye(4))) | {key: value}
    if key == "length" and obstacle.shape == "capsule":
        table |= {"length": None, "start": (0, 0, -value / 2), "end": (0, 0, value / 2)}
    if key == "scale":
        factor = value / _value(obstacle, key)
        table["pieces"] = pieces.scaled(table["pieces"], factor)
        table["fit_error"] = obstacle.fit_error and factor * obstacle.fit_error
    if "influence" in table:
        table["influence"] = max(table["influence"], table.get("radius", 0.0))
    return decode(table, Obstacle).at(obstacle.frame())


def _read_mesh(name: str, content: bytes, scale: float) -> dict[str, Any]:
    with TemporaryDirectory() as folder:
        path = Path(folder, re.sub(r"[^\w.-]|^\.|^$", "_", name[-60:]))
        path.write_bytes(content)
        found, error = pieces.read_pieces(path, scale)
    return {"center": _ORIGIN, "file": name, "scale": scale, "pieces": found, "fit_error": error}


class ObstacleControls:
    def __init__(
        self, server: ViserServer, inbox: Inbox, client: Client, view: ObjectsView,
        free_spot: Callable[[], Array], say: Callable[[str], None],
    ) -> None:  # fmt: skip
        gui: Gui = server.gui
        self._client, self._view, self._free_spot, self._say = client, view, free_spot, say
        self._inbox, self._fitter = inbox, ThreadPoolExecutor(1)
        self._obstacles: dict[str, Obstacle] = {}
        self._shown: Obstacle | None = None
        self._edited, self._editing = NONE, 0  # refreshes to skip, while the operator edits
        self._choice = gui.add_dropdown("Obstacle", [NONE])
        self._centre = gui.add_vector3("Centre, mm", _ORIGIN, step=1.0)
        self._turn = gui.add_vector3("Roll, pitch, yaw", _ORIGIN, step=1.0)
        self._fields = {
            key: gui.add_vector3(label, _ORIGIN, step=1.0)
            if key == "size"
            else gui.add_number(label, 0.0, min=0.0, step=0.1)
            for key, (label, _) in _FIELDS.items()
        }
        self._solid = gui.add_checkbox(
            "Solid", False, hint="In the simulator. Once solid, it stays so."
        )
        self._remove = inbox.button(
            "Remove obstacle", lambda: client.remove_obstacle(self._choice.value), color="gray"
        )
        self._kind = gui.add_dropdown("New shape", SHAPES)
        self._offered = "sphere"  # what the button says: the list may already show another shape
        self._add_button = inbox.button("Add a sphere", lambda: self._add(_NEW[self._offered]))
        self._unit = gui.add_dropdown("File's unit", ("mm", "m", "cm", "in"), visible=False)
        self._upload = gui.add_upload_button(
            "Add a mesh", mime_type=".stl,.obj,.dae", visible=False
        )
        self._handle = server.scene.add_transform_controls(
            "/obstacle-handle", 0.3, depth_test=False
        )
        inbox.on_drag(self._handle, lambda to: self._change(lambda chosen: chosen.at(to)))
        inbox.on_change(self._centre, partial(self._move, "position"))
        inbox.on_change(self._turn, partial(self._move, "rpy"))
        inbox.on_change(self._solid, partial(self._resize, "solid"))
        inbox.on_change(self._kind, self._offer)
        inbox.on_upload(self._upload, self._fit)
        for key, field in self._fields.items():
            inbox.on_change(field, partial(self._resize, key))

    def show(self, obstacles: Sequence[Obstacle]) -> None:
        self._obstacles = {obstacle.name: obstacle for obstacle in obstacles if obstacle.name}
        if self._choice.options != (options := (NONE, *self._obstacles)):
            self._choice.options = options
        chosen = self._obstacles.get(self._choice.value)
        self._view.chosen, shape = (chosen.name, chosen.shape) if chosen else ("", "")
        for control in (self._centre, self._solid, self._remove, self._handle):
            control.visible = chosen is not None
        self._turn.visible = shape not in ("", "sphere")
        for key, field in self._fields.items():
            field.visible = shape in _FIELDS[key][1]
        self._editing = max(self._editing - 1, 0)
        settled = not self._editing or self._choice.value != self._edited
        if chosen and chosen != self._shown and settled:
            self._fill_in(chosen)

    def _fill_in(self, chosen: Obstacle) -> None:
        self._shown, frame = chosen, chosen.frame()
        self._handle.position = frame[:3, 3]
        place(self._handle, frame)
        self._centre.value = tuple((frame[:3, 3] * MM).round().tolist())
        self._turn.value = tuple(np.multiply(rpy_of(frame), DEG).round(1).tolist())
        self._solid.value = self._solid.disabled = bool(chosen.solid or chosen.mass)
        for key, field in self._fields.items():
            if field.visible:
                value = np.multiply(_value(chosen, key), MM).round(1).tolist()
                field.value = tuple(value) if key == "size" else value

    def _move(self, key: str, value: Any) -> None:
        def moved(chosen: Obstacle) -> Obstacle:
            frame = chosen.frame()
            if key == "rpy":
                return chosen.at(pose(frame[:3, 3], np.divide(value, DEG)))
            frame[:3, 3] = np.divide(value, MM)
            return chosen.at(frame)

        self._change(moved)

    def _resize(self, key: str, value: Any) -> None:
        value = np.divide(value, MM).tolist() if key in _FIELDS else value
        self._change(lambda chosen: resized(chosen, key, value))

    def _change(self, edit: Callable[[Obstacle], Obstacle]) -> None:
        if chosen := self._obstacles.get(self._choice.value):
            # If the cell refuses, the controls go back to what is true.
            self._shown, self._edited, self._editing = None, self._choice.value, 25
            self._obstacles[chosen.name] = edited = edit(chosen)
            self._client.set_obstacle(**msgspec.to_builtins(edited))

    def _offer(self, shape: str) -> None:
        self._add_button.visible = shape != "mesh"
        if shape != "mesh":
            self._offered, self._add_button.label = shape, f"Add a {shape}"
        self._unit.visible = self._upload.visible = shape == "mesh"

    def _fit(self, name: str, content: bytes) -> None:
        """Fitting takes seconds, for which the console must go on."""

        def fitted(reading: Future[dict[str, Any]]) -> None:
            keys = reading.result()
            self._say(" ".join([f"{name} is ready.", *decode(keys, Obstacle).warnings]))
            self._add(keys)

        self._say(f"Fitting {name} ...")
        reading = self._fitter.submit(
            _read_mesh, name, content, unit_factor(self._unit.value, "length")
        )
        reading.add_done_callback(lambda done: self._inbox.post(partial(fitted, done)))

    def _add(self, keys: dict[str, Any]) -> None:
        """It goes where it pushes no arm: above them all, and a plane faces down on them."""
        new = decode(keys, Obstacle)
        name = next(name for n in count(1) if (name := f"{new.shape}{n}") not in self._obstacles)
        frame = pose(self._free_spot(), (np.pi * (new.shape == "plane"), 0.0, 0.0))
        frame[2, 3] -= obstacle_shape(new).vertices[:, 2].min() if new.shape == "mesh" else 0.0
        self._client.set_obstacle(name, **msgspec.to_builtins(new.at(frame)))
        self._choice.options = (*self._choice.options, name)
        self._choice.value = name
