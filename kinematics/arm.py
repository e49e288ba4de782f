"""An arm as it stands in a workcell: what every process needs to know about it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from ulna.collision.shapes import Capsule
from ulna.common.poses import Array, Placement
from ulna.common.schema import NON_NEGATIVE, Length, NonNegative, Point, Vector
from ulna.common.spatial import position_of, vec
from ulna.kinematics.formats.estimates import combined
from ulna.kinematics.model import Model


class Tool(Placement, frozen=True):
    """What is bolted to the flange. Its placement, in the flange frame, is the arm's tip."""

    mass: NonNegative = 0.0
    com: Point = (0.0, 0.0, 0.0)  # in the flange frame
    radius: Annotated[Length, NON_NEGATIVE] = 0.02  # of a capsule from the flange to the tip
    force_bias: Vector = (0.0, 0.0, 0.0)  # the wrist sensor's, in the flange frame
    torque_bias: Vector = (0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Arm:
    name: str
    model: Model  # in the world frame, with the tool's centre point as its tip
    start: Array  # where the simulated arm starts
    tool: Tool
    on_rail: bool = False  # joint 0 of the model is the rail

    @cached_property
    def equipped(self) -> Model:
        """`model` with the tool's mass and capsule on its last link, for dynamics and clearance."""
        *links, last = self.model.links
        link_T_flange = self.model.frame("flange").link_T_frame
        if self.tool.mass:
            tool_com = (link_T_flange @ (*self.tool.com, 1.0))[:3]
            tool = self.tool.mass, tool_com, np.zeros((3, 3))  # a point mass
            mass, com, inertia = combined([(last.mass, np.array(last.com), last.inertia), tool])
            last = replace(last, mass=mass, com=vec(com.tolist()), inertia=inertia)
        if self.tool.position and self.tool.radius:
            ends = position_of(link_T_flange), position_of(self.model.link_T_tip)
            last = replace(last, capsules=(*last.capsules, Capsule(*ends, self.tool.radius)))
        return replace(self.model, links=(*links, last))
