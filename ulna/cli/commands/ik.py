"""`ulna ik`: the joints for one pose."""

import json
import math
from typing import Annotated

import typer

from ulna.cli.commands import option
from ulna.cli.commands.describe import Base, JointLimits, Tip
from ulna.common.errors import InputError, UlnaError

_Three = tuple[float, float, float]
_Four = tuple[float, float, float, float]


def ik(
    model: Annotated[
        str, typer.Argument(help="A shipped model, or a DH, URDF, xacro or MJCF file.")
    ],
    position: Annotated[_Three, option("Of the tip, in metres.", "X Y Z")],
    rpy: Annotated[_Three | None, option("By default, that at --near.", "R P Y")] = None,
    quaternion_wxyz: Annotated[_Four | None, typer.Option(metavar="W X Y Z")] = None,
    quaternion_xyzw: Annotated[_Four | None, typer.Option(metavar="X Y Z W")] = None,
    arm_angle: Annotated[float | None, option("Free, if left out.")] = None,
    near: Annotated[str | None, option("Stay near these joints, not home.", "Q1,Q2,...")] = None,
    degrees: Annotated[
        bool, typer.Option("--degrees", "--deg", help="Read and print angles in degrees.")
    ] = False,
    base: Base = None,
    tip: Tip = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one object.")] = False,
    free: Annotated[str, option("World axes to leave free, of x y z rx ry rz.", "AXIS,...")] = "",
    joint_limits: JointLimits = None,
) -> None:
    """Find joints for a pose and an arm angle. The list suits a scenario's `start`."""
    import numpy as np

    from ulna.common.poses import Placement
    from ulna.common.schema import decode
    from ulna.kinematics.ik import Unreachable, inverse_kinematics
    from ulna.kinematics.loading import load_model

    arm = load_model(model, base, tip, joint_limits=joint_limits)
    unit = math.radians(1) if degrees else 1.0
    units = np.where(arm.prismatic, 1.0, unit)
    start = np.array(arm.home or [0.0] * arm.n)
    if near is not None:
        start = arm.checked(_numbers(near), "--near") * units
    given = {
        "position": position,
        "rpy": rpy and [unit * angle for angle in rpy],
        "quaternion_wxyz": quaternion_wxyz,
        "quaternion_xyzw": quaternion_xyzw,
    }
    placement = decode({key: value for key, value in given.items() if value}, Placement)
    pose = placement.matrix()
    if placement.rotation() is None:
        pose[:3, :3] = arm.fk(start)[:3, :3]
    elbow, axes = None if arm_angle is None else unit * arm_angle, free.replace(",", " ").split()
    try:
        q = inverse_kinematics(arm, pose, elbow, near=start, free=axes)
    except Unreachable as error:
        cure = f". Give --free {','.join(error.free)}" if error.free else ""
        raise UlnaError(error.problem + cure) from None
    if as_json:
        names, angle = [joint.name for joint in arm.joints], arm.arm_angle(q) / unit
        print(json.dumps({"joints": names, "q": (q / units).tolist(), "arm_angle": angle}))
    else:
        print((np.round(q / units, 6) + 0.0).tolist())


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.strip("[]() ").replace(",", " ").split()]
    except ValueError:
        raise InputError("is not a list of numbers", "Write Q1,Q2,...", key="--near") from None
