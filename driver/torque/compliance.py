"""A `compliance` table: how the arm gives way in torque mode, and its packed form for the tick."""

from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from ulna.common.errors import InputError
from ulna.common.jit import Record
from ulna.common.poses import pose
from ulna.common.records import blank
from ulna.common.schema import POSITIVE, Angle, EachJoint, Length, NonNegative, Positive, Spec
from ulna.common.sizes import MAX_JOINTS
from ulna.shm.layouts import Field, layout

AXES = 7  # x, y, z, rx, ry, rz and the arm angle
ELBOW = 6
GROUPS = slice(0, 3), slice(3, 6), slice(ELBOW, AXES)
_USUAL = 2000.0, 100.0, 100.0  # N/m, N m/rad and N m/rad
_Amounts = NonNegative | tuple[NonNegative, NonNegative, NonNegative]

GAINS = np.dtype(
    [
        ("in_tool", "i8"),
        ("axes", "f8", (3, 3)),  # in the world, or in the tool
        # `ratio` is 0 where the damping is given outright
        *((name, "f8", AXES) for name in ("stiffness", "damping", "ratio")),
        *((f"joint_{name}", "f8", MAX_JOINTS) for name in ("stiffness", "damping")),
        ("joint_ratio", "f8"),
        ("by_joints", "i8"),
        *((name, "f8") for name in ("integral", "max_force", "max_torque")),
        *((name, "f8") for name in ("tolerance", "angular_tolerance")),
        ("feed_forward", "f8"),  # 1 if the reference's acceleration is fed forward, or 0
    ],
    align=True,
)
COMPLIANCE = layout("compliance", Field("gains", GAINS))  # the master writes it


class Compliance(Spec, frozen=True):
    """Gains are one number or one for each axis, always in SI units."""

    stiffness: _Amounts | None = None
    angular_stiffness: _Amounts | None = None
    arm_stiffness: NonNegative | None = None  # of the arm angle
    joint_stiffness: EachJoint | None = None  # with it, the three above are 0 unless given
    damping_ratio: Annotated[float, Meta(ge=0.1, le=3)] = 1.0  # where no damping is given
    damping: _Amounts | None = None
    angular_damping: _Amounts | None = None
    arm_damping: NonNegative | None = None
    joint_damping: EachJoint | None = None
    frame: Literal["world", "tool"] = "world"
    rpy: tuple[Angle, Angle, Angle] = (0.0, 0.0, 0.0)  # turns the axes within that frame
    integral: Annotated[float, Meta(ge=0, le=20)] = 0.0  # 1/s
    max_force: Positive = 80.0  # N, of the spring
    max_torque: Positive = 20.0  # N m, of the springs that turn the hand, the elbow or a joint
    tolerance: Annotated[Length, POSITIVE] = 0.02  # a move that ends farther from its goal fails
    angular_tolerance: Annotated[Angle, POSITIVE] = 0.1

    def __post_init__(self) -> None:
        if self.joint_damping is not None and self.joint_stiffness is None:
            raise InputError("goes with joint_stiffness", "Add that.", key="joint_damping")

    def pack(self, joints: int, usual: tuple[float, float, float] = _USUAL) -> Record:
        """A GAINS record. `usual` is the stiffness of each group of axes that has none given."""
        gains = blank(GAINS)
        gains["in_tool"], gains["axes"] = self.frame == "tool", pose(rpy=self.rpy)[:3, :3]
        gains["by_joints"] = by_joints = self.joint_stiffness is not None
        stiffnesses = self.stiffness, self.angular_stiffness, self.arm_stiffness
        dampings = self.damping, self.angular_damping, self.arm_damping
        for axes, k, d, default in zip(GROUPS, stiffnesses, dampings, usual, strict=True):
            gains["stiffness"][axes] = default * (not by_joints) if k is None else k
            gains["damping"][axes] = d or 0.0
            gains["ratio"][axes] = self.damping_ratio * (d is None)
        gains["joint_stiffness"][:joints] = self.joint_stiffness or 0.0
        gains["joint_damping"][:joints] = self.joint_damping or 0.0
        gains["joint_ratio"] = self.damping_ratio * (self.joint_damping is None)
        for name in ("integral", "max_force", "max_torque", "tolerance", "angular_tolerance"):
            gains[name] = getattr(self, name)
        gains["feed_forward"] = 1.0
        return gains
