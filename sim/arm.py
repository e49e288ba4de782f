"""A simulated arm: its true mount and tool, which may differ from what the controller is told."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ulna.collision.distance import capsule_gap
from ulna.collision.geometry import pack_geometry, set_pairs
from ulna.collision.shapes import Hull
from ulna.common.jit import Record
from ulna.common.poses import Array, inverse
from ulna.common.spatial import ZERO, vec
from ulna.kinematics.arm import Arm
from ulna.sim.spec import ArmSimSpec

_NEAR = 0.001  # m
_JAWS = 0.045  # m round the tip that is cleared for a gripper inside a wrist


@dataclass(frozen=True, eq=False)
class SimArm:
    arm: Arm
    spec: ArmSimSpec
    gripper_stroke: float | None = None  # the widest opening, if it has a gripper
    range_sensor: bool = False
    self_collision: bool = True
    bit: int = 0  # its place among all the cell's arms, as obstacles' `touchable` bits count them

    @cached_property
    def geometry(self) -> Record:
        """The controller's parts and pairs, less whatever would keep the tip from touching things.

        A tool's rounded end stands beyond the tip, and a bare arm's tip may lie inside its wrist.
        """
        model, watched = self.arm.equipped, self.arm.equipped.geometry
        world_T_tip, links = model.fk(self.arm.start), []
        bare = self.arm.model
        buried = any(_holds(hull, bare.link_T_tip) for hull in bare.links[-1].shapes)
        room = _JAWS if buried and self.gripper_stroke is not None else 0.0
        for link, world_T_link in zip(model.links, model.link_poses(self.arm.start), strict=True):
            tip = inverse(world_T_link) @ world_T_tip
            is_tool = link is model.links[-1] and self.gripper_stroke is None
            cut = _ending_at if is_tool else _clear_of
            hulls = [cut(hull, tip) if _holds(hull, tip, room) else hull for hull in link.shapes]
            links.append((link.name, kept := [hull for hull in hulls if hull]))
        if self.gripper_stroke is None and not any(_holds(hull, tip) for hull in kept):
            radius = max(self.arm.tool.radius, 0.002)  # so that the tip can push things
            kept.append(Hull((tip @ (0, 0, -radius, 1))[None, :3], radius, "tool"))
        in_hand = watched["part"]["link"][watched["part"]["in_hand"] > 0]
        geometry = pack_geometry(links, in_hand.min(initial=len(links) - 1))
        known, own = _keys(watched), {key: p for p, key in enumerate(_keys(geometry))}
        pairs = [
            [own.get(known[p]) for p in pair] for pair in watched["pair"][: watched["own_pairs"]]
        ]
        set_pairs(geometry, [pair for pair in pairs if self.self_collision and None not in pair])
        return geometry

    @cached_property
    def opening(self) -> Array:
        """The direction, in the last link's frame, in which finger 0 opens. Finger 1 mirrors it."""
        slides = self.geometry["part"]["slide"]
        widest = slides[np.linalg.norm(slides, axis=1).argmax()]
        return widest / np.linalg.norm(widest) if widest.any() else self.arm.model.link_T_tip[:3, 0]

    def finger_of(self, part: Record) -> int | None:
        """The finger, 0 or 1, that one of its parts moves with."""
        if self.gripper_stroke is None or not part["slide"].any():
            return None
        return int(part["slide"] @ self.opening < 0)

    def slide_of(self, part: Record) -> Array:
        """How a part moves against its finger, per metre that the gripper opens."""
        if (finger := self.finger_of(part)) is None:
            return np.zeros(3)
        return part["slide"] - (0.5 - finger) * self.opening

    @cached_property
    def points(self) -> dict[int | None, Array]:
        """The middle of each finger's end, and for None the tip, in the last link's frame."""
        return {finger: self._point(finger) for finger in (None, 0, 1)}

    def _point(self, finger: int | None) -> Array:
        link_T_tip, side = self.arm.model.link_T_tip, 0 if finger is None else 1 - 2 * finger
        hulls = [h for h in self.arm.equipped.links[-1].shapes if side * self.opening @ h.slide > 0]
        if not hulls:
            return link_T_tip[:3, 3]
        points = np.concatenate([hull.points for hull in hulls])
        ahead = points @ link_T_tip[:3, 2]
        return points[ahead > ahead.max() - _NEAR].mean(axis=0)

    @property
    def world_T_base(self) -> Array:
        result = self.arm.model.links[0].parent_T_link.copy()
        if self.spec.mount_error:
            error = self.spec.mount_error.matrix()
            result[:3, :3] = error[:3, :3] @ result[:3, :3]
            result[:3, 3] += error[:3, 3]
        return result

    @property
    def tool_mass(self) -> float:
        return self.arm.tool.mass if self.spec.tool_mass is None else self.spec.tool_mass

    @property
    def tool_com(self) -> Array:
        return np.array(self.spec.tool_com or self.arm.tool.com)

    def per_link(self, key: str) -> Array:
        """A setting that is given by joint, for each moving link."""
        model = self.arm.model
        if (given := getattr(self.spec, key)) is None:
            return np.array([model.joints[link.joint].effort for link in model.links[1:]])
        return np.broadcast_to(given, model.n)[[link.joint for link in model.links[1:]]]

    def rotor_inertias(self) -> Array:
        """For each moving link, the inertia of its geared motor as seen from the link.

        It is at least all that the joint can ever carry, so the servo's load changes little with
        the posture, and gains in proportion to it are stable on any arm. A virtual 15 kg at the
        tip makes each joint at least 600 kN/m stiff there, however light the arm.
        """
        model = self.arm.model
        to_tip = float(np.linalg.norm(model.link_T_tip[:3, 3]))
        # For each mass that the joint carries: how much, and how far away it can be
        masses = np.array([15.0, self.tool_mass])
        reaches = np.array([to_tip, to_tip + np.linalg.norm(self.tool_com)])
        spin, result = 0.5, []
        for link in model.links[:0:-1]:
            masses = np.append(masses, link.mass)
            reaches = np.append(reaches, np.linalg.norm(link.com))
            spin += abs(np.trace(link.inertia)) / 2
            result.append(masses.sum() if link.prismatic else spin + masses @ reaches**2)
            reaches += np.linalg.norm(link.parent_T_link[:3, 3])
            if link.prismatic:
                joint = model.joints[link.joint]
                travel = min(max(abs(joint.lower), abs(joint.upper)), 10.0)
                reaches += abs(link.multiplier) * travel + abs(link.offset)
        return np.array(result[::-1])


def _keys(geometry: Record) -> list[Any]:
    parts = geometry["part"][: geometry["own_parts"]]
    return [(part["link"], part["name"], *part["slide"]) for part in parts]


def _holds(hull: Hull, link_T_tip: Array, room: float = 0.0) -> bool:
    """Whether the tip is within `room` of a capsule, or of the box round a hull. Fingers aside."""
    points = (hull.points - link_T_tip[:3, 3]) @ link_T_tip[:3, :3]
    if len(points) <= 2:
        gap = capsule_gap.py_func(vec(points[0]), vec(points[-1]), ZERO, ZERO, hull.radius)[0]
    else:
        gap = max(*points.min(axis=0), *-points.max(axis=0)) - hull.radius
    return bool(gap < _NEAR + room) and not any(hull.slide)


def _ending_at(hull: Hull, link_T_tip: Array) -> Hull:
    """A capsule is shortened, so that its rounded end touches the tip."""
    offsets = hull.points - link_T_tip[:3, 3]
    if len(offsets) > 2:
        return hull
    far = max(offsets, key=np.linalg.norm)
    ahead = -far / length if (length := np.linalg.norm(far)) > _NEAR else link_T_tip[:3, 2]
    beyond = (offsets @ ahead + hull.radius).clip(min=0.0)
    return replace(hull, points=hull.points - np.outer(beyond, ahead))


def _clear_of(hull: Hull, link_T_tip: Array) -> Hull | None:
    """A long capsule ends well short of the tip. Anything else is left out."""
    distances = np.linalg.norm(hull.points - link_T_tip[:3, 3], axis=1)
    near, far = hull.points[distances.argmin()], hull.points[distances.argmax()]
    length = np.linalg.norm(far - near)
    if len(hull.points) > 2 or length < 3 * hull.radius:
        return None
    return replace(hull, points=np.array([far, near + (far - near) * 2 * hull.radius / length]))
