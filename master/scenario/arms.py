"""A scenario's `[[arm]]` table, and the arm that it describes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import structs

from ulna.common.endpoints import checked_name
from ulna.common.errors import InputError, located
from ulna.common.poses import Array, Placement
from ulna.common.schema import POSITIVE, Angle, Joints, Length, Spec, Units, decode, table
from ulna.devices.spec import Devices, FrankaHand
from ulna.driver.spec import DriverSpec
from ulna.driver.torque.compliance import Compliance
from ulna.kinematics.arm import Arm, Tool
from ulna.kinematics.gripper import HAND_COM, HAND_LENGTH, HAND_MASS, HAND_RPY
from ulna.kinematics.loading import load_model
from ulna.kinematics.model import Model
from ulna.kinematics.redundancy import Redundancy
from ulna.sim.arm import SimArm
from ulna.sim.spec import ArmSimSpec
from ulna.trajectory.arm import ArmSetup

_RESERVED = {"cell", "master", "trajectory", "driver", "sim", "capture", "world"}
_LOAD_OPTIONS = ("shoulder", "elbow", "wrist", "args", "srdf", "locked", "joint_limits", "visuals")
_MODEL_KEYS = ("model", "base", "tip", *_LOAD_OPTIONS, "rail", "mount", "tool", "gripper", "floor")
_OUTSIDE_LIMIT = 0.1  # rad or m past a limit that a start may lie; more is taken for a mistake


class Limits(Spec, frozen=True):
    """Narrower limits than the model's. One number stands for every joint."""

    lower: Joints | None = None
    upper: Joints | None = None
    velocity: Annotated[Angle, POSITIVE] | Joints | None = None
    acceleration: Annotated[Angle, POSITIVE] | Joints | None = None
    jerk: Annotated[Angle, POSITIVE] | Joints | None = None


class ArmSpec(Devices, frozen=True, kw_only=True):
    name: str = "arm"
    model: str
    base: str | None = None
    tip: str | None = None
    shoulder: str | int | None = None
    elbow: str | int | None = None
    wrist: str | int | None = None
    args: dict[str, str | bool | float] | None = None  # for xacro
    srdf: str | bool = True  # true: one beside the model, if there is one
    locked: dict[str, float] | None = None  # rad or m, as in the URDF
    visuals: str | None = None  # a description of the same arm, for its looks
    joint_limits: str | bool | None = None  # MoveIt's file; false: do not mention one that is near
    start: Joints | None = None
    mount: Placement = Placement()
    tool: Tool = Tool()
    floor: Length | bool = True  # its height in the world; true: the model's; false: none
    limits: Limits = Limits()
    self_collision: bool = True
    redundancy: Redundancy = Redundancy()
    driver: DriverSpec = DriverSpec()
    sim: ArmSimSpec = ArmSimSpec()
    compliance: Compliance | None = None  # in torque mode, for the steps that give none


@dataclass(frozen=True)
class CellArm(ArmSetup):
    spec: ArmSpec
    _simulated: dict[int, SimArm] = field(default_factory=dict, init=False, compare=False)

    def simulated(self, bit: int) -> SimArm:
        """As the cell's arm number `bit`. It is kept, so that a cell restarts quickly."""
        stroke, sees = self.arm.gripper_stroke, self.spec.range_sensor is True
        new = SimArm(self.arm, self.spec.sim, stroke, sees, self.self_collision, bit)
        return self._simulated.setdefault(bit, new)


def checked_unit_name(name: str) -> str:
    if checked_name(name).lower() in _RESERVED:
        raise InputError(f"'{name}' is Ulna's own", "Choose another name.", key="name")
    return name


def read_arm(
    raw: Any, units: Units, folder: Path, known: Mapping[str, Model], other_arms: Sequence[str] = ()
) -> CellArm:
    """`known` has finished models by arm name, for a cell whose files are on another machine."""
    given = table(raw)
    # Joint values take their units from the model, so that is read first.
    head = decode({k: given[k] for k in ("name", *_MODEL_KEYS) if k in given}, ArmSpec, units)
    checked_unit_name(head.name)
    check_angles("mount.rpy", *(head.mount.rpy or ()))
    check_angles("tool.rpy", *(head.tool.rpy or ()))
    if known and head.name not in known:
        raise InputError("is no arm of the cell", "Restart the cell.", key="name")
    model = known.get(head.name) or _mounted_model(head, folder, other_arms)
    spec = decode(given, ArmSpec, units.for_joints(model.prismatic))
    franka_hand = isinstance(spec.gripper, FrankaHand)
    if franka_hand and not any(any(hull.slide) for hull in model.links[-1].hulls):
        spec = structs.replace(
            spec, tool=_as_franka_hand(spec.tool, table(given.get("tool") or {}))
        )
        model = model.with_tool(spec.tool.matrix())
    with located("limits"):
        model = _narrowed(model, spec.limits)
    with located("start"):
        start = _start(model, spec, units)
    stroke = spec.gripper.stroke if spec.gripper else None
    arm = Arm(spec.name, model, start, spec.tool, spec.rail is not None, stroke, franka_hand)
    return CellArm(arm, spec.self_collision, spec)


def check_apart(new: CellArm, other: CellArm) -> None:
    """Their first moving links must differ in place. Arms from one file may share their base."""
    ours, theirs = (each.arm.model.link_poses(each.arm.start)[1, :3, 3] for each in (new, other))
    if np.linalg.norm(ours - theirs) >= 1e-3:
        return
    own, others = ([link.name for link in each.arm.model.links] for each in (new, other))
    shared = [name for name in own[1:] if name in others]
    if new.spec.model == other.spec.model and shared and shared[-1] not in (own[-1], others[-1]):
        cure = f"Start both arms beyond it, with base = '{shared[-1]}', and hold it still."
        raise InputError(f"shares a moving joint with {other.arm.name}", cure)
    cure = "Give each arm its own, such as { position = [1, 0, 0] }."
    raise InputError(f"puts it where {other.arm.name} stands", cure, key="mount")


def held_twins(own: CellArm, arms: Iterable[CellArm]) -> list[str]:
    """The first links of those `arms` that `own`, as a limb of the same robot, has on its base.

    Each of them would otherwise have to keep clear of a motionless copy of itself.
    """
    model, found = own.arm.model, []
    for other in (each.arm.model for each in arms if each is not own and not each.spec.rail):
        base, first = (link.name for link in other.links[:2])
        if other.name == model.name and {base, first} <= model.frames.keys() and not own.spec.rail:
            ours, theirs = (
                m.links[0].parent_T_link @ m.frames[base].link_T_frame for m in (model, other)
            )
            if model.frames[first].link == 0 and np.allclose(ours, theirs, rtol=0, atol=1e-3):
                found.append(first)
    return found


def _as_franka_hand(tool: Tool, given: Mapping[str, Any]) -> Tool:
    """The Hand's own values for whatever the `tool` table leaves out."""
    own: dict[str, Any] = {"position": (0.0, 0.0, HAND_LENGTH), "mass": HAND_MASS, "com": HAND_COM}
    if tool.rotation() is None:
        own["rpy"] = HAND_RPY
    return structs.replace(tool, **{key: value for key, value in own.items() if key not in given})


def _mounted_model(spec: ArmSpec, folder: Path, other_arms: Sequence[str]) -> Model:
    options = {key: getattr(spec, key) for key in _LOAD_OPTIONS} | {"other_arms": other_arms}
    try:
        model = load_model(spec.model, spec.base, spec.tip, folder=folder, **options)
    except InputError as error:
        raise InputError(str(error), key="model") from None
    model = model.mounted(spec.mount.matrix()).with_tool(spec.tool.matrix())
    if spec.rail is not None:
        model = model.on_rail(spec.rail.joint(), spec.rail.axis)
    if spec.floor is not True:
        model = replace(model, floor=None if spec.floor is False else spec.floor)
    return model


def check_new(name: str, taken: list[str]) -> None:
    if name.lower() in map(str.lower, taken):
        raise InputError(f"'{name}' is used twice", "Give each its own name.", key="name")


def beside(folder: Path, name: str) -> Path:
    """A file that a scenario names, which may have been written on Windows."""
    path = folder / Path(name).expanduser() if name.startswith("~/") else folder / name
    return path if "\\" not in name else folder / name.replace("\\", "/")


def _narrowed(model: Model, limits: Limits) -> Model:
    joints = list(model.joints)
    for key in limits.__struct_fields__:
        if (value := getattr(limits, key)) is None:
            continue
        for j, joint in enumerate(joints):
            if isinstance(value, float) and joint.prismatic:
                continue  # a single number is an angle, so it cannot limit a sliding joint
            wanted, own = value if isinstance(value, float) else value[j], getattr(joint, key)
            if key not in ("lower", "upper") and wanted <= 0:
                raise InputError(f"is not positive for joint {j + 1}", "Raise it.", key=key)
            joints[j] = replace(joint, **{key: (max if key == "lower" else min)(wanted, own)})
    for j, joint in enumerate(joints):
        if joint.lower >= joint.upper:
            raise InputError(f"leave joint {j + 1} no range", "Put lower below upper.")
    return replace(model, joints=tuple(joints))


def _start(model: Model, spec: ArmSpec, units: Units) -> Array:
    if spec.start is None:
        return np.clip(model.home or np.zeros(model.n), model.lower, model.upper)
    check_range(model, np.array(spec.start), units, slack=_OUTSIDE_LIMIT)
    return np.array(spec.start)


def check_angles(key: str, *angles: float) -> None:
    """Refuse what can only be degrees that were read as radians."""
    if (largest := max(map(abs, angles), default=0.0)) > 4 * math.pi:
        cure = 'If you meant degrees, convert them, or set angle = "deg" under [units].'
        raise InputError(f"{largest:.6g} rad is more than two turns", cure, key=key)


def check_range(model: Model, q: Array, units: Units, slack: float = 1e-9) -> None:
    for j, joint in enumerate(model.joints):
        if not joint.lower - slack <= q[j] <= joint.upper + slack:
            unit = units.length if joint.prismatic else units.angle
            cure = f"Keep it between {joint.lower / unit:.6g} and {joint.upper / unit:.6g}"
            if unit == 1 and not joint.prismatic and abs(q[j]) > 2 * math.pi:
                cure += '. If you meant degrees, convert them, or set angle = "deg" under [units]'
            raise InputError(f"joint {j + 1} at {q[j] / unit:.6g} is outside its range", cure + ".")
