"""Keeps the scene true to a gripper: what it closes on is held, and what it opens on is let go.

It goes by the gripper's own readings and the declared scene, so a real arm does the same.
"""

from dataclasses import dataclass

import numpy as np

from ulna.collision.casting import cast
from ulna.collision.geometry import part_name
from ulna.collision.obstacles import Obstacle, pack_obstacles
from ulna.common.errors import UlnaError
from ulna.common.poses import Array, pose
from ulna.kinematics.arm import Arm
from ulna.master.program.commander import ArmPorts
from ulna.master.program.scene import CellScene
from ulna.shm.bus import Log

_MOVED = 0.002  # m that the fingers must open by to count
_CLEAR = 0.006  # m of opening by which streamed fingers stop short of an obstacle
_FITS = 0.01  # m by which the fingers' opening may differ from an object's width across them


@dataclass(frozen=True)
class _Reading:
    goal: int
    width: float
    holding: bool


class Grasping:
    """For one arm's gripper."""

    def __init__(self, arm: Arm, ports: ArmPorts, scene: CellScene, log: Log) -> None:
        self._name, self._model, self._stroke = arm.name, arm.equipped, arm.gripper_stroke or 0.0
        self._ports, self._scene, self._log = ports, scene, log
        geometry = self._model.geometry
        slides = geometry["part"]["slide"][: geometry["parts"]]
        self._fingers = [index for index, slide in enumerate(slides) if slide.any()]
        self._settled: _Reading | None = None  # when the fingers last stood still
        self._warned = ""
        ports.before_grip = self._before_grip

    def watch(self, now: int) -> None:
        data = self._ports.gripper.latest()
        if not data["seq"]:
            return
        moving = data["gripper_moving"]
        new = _Reading(data["goal_seq"], data["gripper_width"], data["gripper_holding"])
        old = self._settled or new
        if new.holding and not old.holding:
            self._grasp(now, new.width)
        opened = new.width > old.width + _MOVED
        # Or they have lost their object, or were told to open when they were open already.
        emptied = old.holding or (new.goal > old.goal and new.width > old.width - _MOVED)
        if not new.holding and (opened or (emptied and not moving)):
            self._release(now)
        if opened or not moving:
            self._settled = new

    def _grasp(self, now: int, width: float) -> None:
        between = self._scene.in_hand(now, self._name)
        for each in filter(self._scene.is_loose, between):
            try:
                if self._name not in each.held_by:
                    self._scene.attach(now, each.name, [self._name], self._centring(each, width))
            except UlnaError as error:
                self._log.warn(now, f"{each.name} is not taken as held: {error}")
            return
        if not between and any(each.mass for each in self._scene.at(now)):
            problem = f"the fingers of {self._name} hold something where the scene has nothing"
            self._log.warn(now, f"{problem}, so its shape and weight are not known")

    def _centring(self, loose: Obstacle, width: float) -> Array:
        """How closing fingers have pushed an object: to their middle, if they span all of it."""
        if not self._fingers:
            return np.zeros(3)
        shapes, tip = pack_obstacles([loose]), self._scene.measured_tip(self._name)
        axis = self._slide(self._fingers[0])[1]
        axis /= np.linalg.norm(axis)
        middles = (shapes["center"] - tip[:3, 3]) @ axis
        halves = (np.abs(axis @ shapes["rotation"]) * shapes["extent"]).sum(axis=1)
        halves += shapes["radius"]
        low, high = min(middles - halves), max(middles + halves)
        return -axis * (low + high) / 2 * (abs(high - low - width) < _FITS)

    def _release(self, now: int) -> None:
        for each in filter(self._scene.is_loose, self._scene.in_hand(now, self._name)):
            if self._name in each.held_by:
                self._scene.detach(now, each.name, [self._name])

    def _slide(self, finger: int) -> tuple[Array, Array]:
        """The pose of a finger's link, and its way in the world as the gripper opens by 1."""
        part = self._model.geometry["part"][finger]
        world_T_link = self._model.link_poses(self._ports.measured)[part["link"]]
        return world_T_link, world_T_link[:3, :3] @ part["slide"]

    def obstruction(self, now: int, width: float, touch: tuple[str, ...]) -> str:
        """What opening to `width` would drive a finger into, in words, or ""."""
        return self._opening(now, width, touch)[1] if width >= self._ports.width + _MOVED else ""

    def clear_width(self, now: int, width: float) -> tuple[float, str]:
        """`width`, or else the widest that leaves the fingers clear, and what is in their way."""
        if width < self._ports.width + _MOVED:
            return width, ""
        widest, text = self._opening(now, width + _CLEAR, self._scene.touch[self._name])
        return (max(widest - _CLEAR, self._ports.width), text) if text else (width, "")

    def _opening(self, now: int, width: float, touch: tuple[str, ...]) -> tuple[float, str]:
        geometry, present, text = self._model.geometry, self._ports.width, ""
        obstacles = self._scene.solids(now, self._name, (*touch, *self._in_hand(now)))
        room = min(width, self._stroke) - present
        for finger in self._fingers:
            part, (world_T_link, way) = geometry["part"][finger], self._slide(finger)
            shapes = geometry["shapes"][part["first"] : part["end"]]
            room, met = cast(shapes, pose(way * present) @ world_T_link, way, obstacles, room)
            if met >= 0:
                name = obstacles["name"][met].decode(errors="ignore") or "an obstacle"
                text = f"the {part_name(geometry, finger)} of {self._name} would meet {name}"
        return present + room, text and f"{text} at an opening of {1e3 * (present + room):.0f} mm"

    def _in_hand(self, now: int) -> list[str]:
        return [each.name for each in self._scene.in_hand(now, self._name)]

    def _before_grip(self, now: int, width: float) -> None:
        """Fingers that are told to move may touch what is between them."""
        names = tuple(dict.fromkeys((*self._scene.touch[self._name], *self._in_hand(now))))
        self._scene.allow_touch(now, [self._name], names)
        problem = self.obstruction(now, width, names)
        if problem and not self._warned:
            self._log.warn(now, problem)
        self._warned = problem
