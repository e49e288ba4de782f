"""An arm as it stands in a workcell: what every process needs to know about it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from ulna.collision.shapes import MAX_POINTS, Capsule, Hull, axes_along
from ulna.common.poses import Array, Placement
from ulna.common.schema import NON_NEGATIVE, Length, NonNegative, Point, Vector
from ulna.common.spatial import position_of, vec
from ulna.kinematics import primitives
from ulna.kinematics.formats.estimates import combined
from ulna.kinematics.gripper import franka_hand_hulls, gripper_hulls
from ulna.kinematics.gripper_visuals import franka_hand_visuals, gripper_visuals
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Link, Visual

_EDGE = 5e-5  # m: the radius of a flat tool's edge
_GRASP = 0.02  # m: a tip farther than this beyond a model's fingers is on a tool that they hold
_ALIKE = 0.9  # the cosine of the angle between two fingers' ways


class Tool(Placement, frozen=True):
    """What is bolted to the flange. Its placement, in the flange frame, is the arm's tip."""

    mass: NonNegative = 0.0
    com: Point = (0.0, 0.0, 0.0)  # in the flange frame
    radius: Annotated[Length, NON_NEGATIVE] = 0.02  # of a capsule from the flange to the tip
    flat: bool = False  # it is a cylinder, whose flat end is at the tip
    force_bias: Vector = (0.0, 0.0, 0.0)  # the wrist sensor's, in the flange frame
    torque_bias: Vector = (0.0, 0.0, 0.0)

    def hull(self, start: Array, end: Array) -> Hull:
        if not self.flat:
            return Hull(np.array([start, end]), self.radius, "tool")
        x, y, z = axes_along(end - start).T
        edge = min(_EDGE, self.radius / 2)
        angles = np.linspace(0.0, 2 * np.pi, MAX_POINTS // 2, endpoint=False)[:, None]
        rim = (self.radius - edge) * (np.cos(angles) * x + np.sin(angles) * y)
        return Hull(np.vstack([start + rim, end - edge * z + rim]), edge, "tool")

    def visual(self, start: Array, end: Array) -> Visual:
        make = primitives.cylinder if self.flat else primitives.capsule
        return replace(make(start, end, (self.radius, self.radius), primitives.GREY), hand=True)


@dataclass(frozen=True, eq=False)
class Arm:
    name: str
    model: Model  # in the world frame, with the tool's centre point as its tip
    start: Array  # where the simulated arm starts
    tool: Tool
    on_rail: bool = False  # joint 0 of the model is the rail
    gripper_stroke: float | None = None  # the widest opening, if it has a gripper device
    franka_hand: bool = False  # that device is one, and not a Robotiq 2F

    @cached_property
    def equipped(self) -> Model:
        """`model` with the tool's mass and shapes on its last link, for dynamics and clearance."""
        *links, last = self.model.links
        link_T_flange = self.model.frame("flange").link_T_frame
        if self.tool.mass:
            tool_com = (link_T_flange @ (*self.tool.com, 1.0))[:3]
            tool = self.tool.mass, tool_com, np.zeros((3, 3))  # a point mass
            mass, com, inertia = combined([(last.mass, np.array(last.com), last.inertia), tool])
            last = replace(last, mass=mass, com=vec(com.tolist()), inertia=inertia)
        ends = position_of(link_T_flange), position_of(self.model.link_T_tip)
        if self.tool.position and self.tool.radius:
            outline = Capsule(*ends, self.tool.radius, outline=True)
            last = replace(last, capsules=(*last.capsules, outline))
        hulls, tool_visuals = self.tool_shapes
        visuals = with_tool_visuals(last, hulls, tool_visuals) if last.visuals else ()
        last = replace(last, hulls=(*last.hulls, *hulls), visuals=visuals)
        return replace(self.model, links=(*links, last))

    def starting_at(self, q: Array) -> "Arm":
        """The same arm with another start. Its shapes are not worked out again."""
        arm = replace(self, start=q)
        vars(arm)["equipped"] = self.equipped
        return arm

    @cached_property
    def tool_shapes(self) -> tuple[list[Hull], list[Visual]]:
        """A gripper, unless the model has fingers, and a capsule as far as that or the tip."""
        fingers = [hull for hull in self.model.links[-1].hulls if any(hull.slide)]
        link_T_flange, link_T_tip = self.model.frame("flange").link_T_frame, self.model.link_T_tip
        flange, tip = link_T_flange[:3, 3], link_T_tip[:3, 3]
        hulls, visuals, end, length = [], [], tip, float(np.linalg.norm(tip - flange))
        if any(((hull.points - tip) @ (tip - flange)).max() > -_GRASP * length for hull in fingers):
            return [], []  # the tip is between the model's own fingers
        if self.franka_hand and not fingers:
            hulls = [hull.transformed(link_T_flange) for hull in franka_hand_hulls(length)]
            return hulls, [v.transformed(link_T_flange) for v in franka_hand_visuals(length)]
        if self.gripper_stroke is not None and not fingers:
            own = gripper_hulls(self.gripper_stroke, length)
            hulls, back = [hull.transformed(link_T_tip) for hull in own], own[0].points[:, 2].min()
            drawn = gripper_visuals(self.gripper_stroke, length)
            visuals = [visual.transformed(link_T_tip) for visual in drawn]
            end = tip + back * link_T_tip[:3, 2]
        if self.tool.radius and (end - flange) @ (tip - flange) > 1e-9:
            hulls.append(self.tool.hull(flange, end))
            visuals.append(self.tool.visual(flange, end))
        return hulls, visuals


def with_tool_visuals(
    last: Link, hulls: Sequence[Hull], visuals: Sequence[Visual]
) -> tuple[Visual, ...]:
    """The last link's visuals, when it carries a tool that has these `hulls` and `visuals`.

    A model may have taken a hand with its looks. That is drawn only if the arm has one like it.
    """
    if any(any(hull.slide) for hull in last.hulls):
        return *last.visuals, *visuals
    if open_alike(last.visuals, hulls):
        return last.visuals
    return *(visual for visual in last.visuals if not visual.hand), *visuals


def open_alike(visuals: Iterable[Visual], hulls: Sequence[Hull]) -> bool:
    """Whether a finger among `visuals` slides much as one among `hulls` does."""
    return any(
        np.dot(a.slide, b.slide) > _ALIKE * np.linalg.norm(a.slide) * np.linalg.norm(b.slide)
        for a in visuals
        for b in hulls
    )


def envelope(model: Model) -> tuple[Array, float]:
    """The centre and radius of a sphere that the arm never leaves."""
    base_T_first = model.links[1].parent_T_link
    radius = along = 0.0
    for index, link in enumerate(model.links):
        along += float(np.linalg.norm(link.parent_T_link[:3, 3])) if index > 1 else 0.0
        if link.prismatic:
            stroke = max(abs(model.lower[link.joint]), abs(model.upper[link.joint]))
            along += abs(link.multiplier) * stroke + abs(link.offset)
        origin = np.zeros(3) if index else base_T_first[:3, 3]
        for hull in link.shapes:
            farthest = np.linalg.norm(hull.points - origin, axis=1).max()
            radius = max(radius, along + farthest + hull.radius)
    return (model.links[0].parent_T_link @ base_T_first)[:3, 3], radius
