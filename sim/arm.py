"""A simulated arm: its true mount and tool, which may differ from what the controller is told."""

from dataclasses import dataclass

import numpy as np

from ulna.common.poses import Array
from ulna.kinematics.arm import Arm
from ulna.sim.spec import ArmSimSpec

FINGER = (0.008, 0.02, 0.06)  # thickness, breadth and length; fingers close along the tip's x
FINGER_REACH = 0.015  # how far their ends stand out beyond the tip


@dataclass(frozen=True, eq=False)
class SimArm:
    arm: Arm
    spec: ArmSimSpec
    gripper_stroke: float | None = None  # the widest opening, if it has a gripper
    range_sensor: bool = False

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
