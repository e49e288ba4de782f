"""The simulated world's settings: a scenario's `[sim]` table, and each arm's `[arm.sim]`."""

import math
import re
from typing import Annotated, Literal

from msgspec import Meta

from ulna.common.errors import InputError
from ulna.common.poses import Array, Placement, pose
from ulna.common.schema import Angle, EachJoint, Length, Point, Spec, Vector
from ulna.kinematics.dynamics import ROTOR_INERTIA
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Frame

MAX_THINGS = 64  # of each kind
LEAF_THICKNESS = 0.02  # m, of a door

Size = Annotated[Length, Meta(ge=0.001, le=100)]
Mass = Annotated[float, Meta(ge=0.001, le=1000)]
Friction = Annotated[float, Meta(ge=0, le=5)]
Amount = Annotated[float, Meta(ge=0, le=1000)]
Stiffness = Annotated[float, Meta(gt=0, le=1e7)]
_Share = Annotated[float, Meta(ge=-0.9, le=1)]
_FEW = Meta(max_length=MAX_THINGS)
BAR_RADIUS = 0.015  # m


class Failure(Spec, frozen=True):
    """A joint whose brake comes on, and stays on."""

    joint: Annotated[int, Meta(ge=1)]
    time: Annotated[float, Meta(ge=0, le=1e9)] = 0.0  # s since the run began


class Push(Spec, frozen=True, kw_only=True):
    """A force and a torque on one link, in world axes."""

    link: Annotated[int, Meta(ge=1)] | str = "tip"  # the joint that moves it, or a frame's name
    point: Point | None = None  # in that frame; by default, the middle of the link or the origin
    force: Vector = (0.0, 0.0, 0.0)
    torque: Vector = (0.0, 0.0, 0.0)
    time: Annotated[float, Meta(ge=0, le=1e9)] = 0.0  # s since the run began
    duration: Annotated[float, Meta(gt=0, le=1e9)]
    ramp: Amount = 0.0  # s in which it rises, and in which it falls, within its duration

    def frame(self, model: Model) -> Frame:
        if isinstance(self.link, str):
            return model.frame(self.link)
        if self.link > model.n:
            raise InputError(f"is {self.link}", f"Give a number from 1 to {model.n}, or a name.")
        index = [link.joint for link in model.links].index(self.link - 1)
        return Frame(index, pose((0, 0, 0) if self.point else model.links[index].com))


class ArmSimSpec(Spec, frozen=True):
    """How the simulated arm differs from what the controller has been told."""

    lag: Annotated[float, Meta(ge=0, le=10)] = 0.0  # s, the servos' time constant
    failures: Annotated[tuple[Failure, ...], _FEW] = ()
    mount_error: Placement | None = None  # in world axes, turning about the base's origin
    tool_mass: Amount | None = None
    tool_com: Point | None = None  # in the flange frame
    force_bias: Vector = (0.0, 0.0, 0.0)
    torque_bias: Vector = (0.0, 0.0, 0.0)
    force_noise: Amount = 0.1  # N, standard deviation
    torque_noise: Amount = 0.003
    range_limit: Size = 2.0
    mass_error: _Share | Annotated[tuple[_Share, ...], "per joint"] = 0.0  # 0.1: a tenth heavier
    friction: EachJoint = 0.0  # N m, dry
    viscous_friction: EachJoint = 0.0  # N m s/rad
    rotor_inertia: EachJoint = ROTOR_INERTIA  # in torque mode
    max_torque: EachJoint | None = None  # in torque mode; by default the model's efforts
    pushes: Annotated[tuple[Push, ...], _FEW] = ()


class Surface(Placement, frozen=True):
    """A fixed slab. Its placement is the middle of its working face, with z pointing out."""

    size: tuple[Size, Size, Size] = (0.4, 0.4, 0.05)
    stiffness: Stiffness = 10_000.0  # N/m
    damping: Amount = 20.0  # N s/m
    friction: Friction = 0.3

    def middle(self) -> Array:
        """The pose of the slab's centre."""
        return self.matrix() @ pose((0, 0, -self.size[2] / 2))


class Object(Placement, frozen=True):
    """A free body that a gripper can pick up. Its placement is its centre."""

    name: str = "object"
    shape: Literal["box", "cylinder", "sphere"] = "box"
    size: tuple[Size, Size, Size] = (0.04, 0.04, 0.04)  # overall; a cylinder's axis is z
    mass: Mass = 0.2
    friction: Friction = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        round_sides = {"box": 1, "cylinder": 2, "sphere": 3}[self.shape]
        if len(set(self.size[:round_sides])) > 1:
            cure = f"Give the diameter as each of the first {round_sides} values."
            raise InputError(f"is not that of a {self.shape}", cure, key="size")


class Door(Placement, frozen=True):
    """Its placement is the middle of the hinge, with z along it and x along the closed leaf."""

    name: str = "door"
    width: Size = 0.5
    height: Size = 0.6
    mass: Mass = 5.0
    handle: Point = (0.45, 0.08, 0.0)  # the middle of a bar parallel to the hinge
    handle_radius: Size = 0.012
    handle_length: Size = 0.15
    handle_stiffness: Stiffness = 5000.0  # N/m, of its mounting on the leaf
    swing: tuple[Angle, Angle] = (0.0, math.radians(120))  # its stops, about z
    damping: Amount = 1.0  # N m s/rad
    friction: Amount = 0.2  # N m
    spring: Amount = 0.0  # N m/rad, closing it

    def __post_init__(self) -> None:
        super().__post_init__()
        low, high = self.swing
        if not low <= 0 <= high or low == high:
            cure = "Give the lower stop, then the upper, with the closed door (0) between them."
            raise InputError("is not a range that holds zero", cure, key="swing")


class Bar(Spec, frozen=True):
    """A bar clamped in two hands, unstressed where the controller believes that they start."""

    arms: tuple[str, str]
    mass: Amount = 1.0
    stiffness: Stiffness = 20_000.0  # N/m
    angular_stiffness: Annotated[float, Meta(ge=0, le=1e5)] = 200.0  # N m/rad


class SimSpec(Spec, frozen=True):
    seed: Annotated[int, Meta(ge=0)] = 0  # of the sensors' noise
    surface: Annotated[tuple[Surface, ...], _FEW] = ()
    object: Annotated[tuple[Object, ...], _FEW] = ()
    door: Annotated[tuple[Door, ...], _FEW] = ()
    bar: Annotated[tuple[Bar, ...], _FEW] = ()

    def __post_init__(self) -> None:
        taken = set()
        for key, name in self.names():
            if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,31}", name):
                cure = "Use a letter, then up to 31 letters, digits or underscores."
                raise InputError("cannot name a column", cure, key=key)
            if name in taken:
                raise InputError(f"'{name}' is used twice", "Give each its own name.", key=key)
            taken.add(name)

    def names(self) -> list[tuple[str, str]]:
        """The key and the name of everything that has a channel of its own."""
        return [
            (f"{kind}[{i + 1}].name", thing.name)
            for kind in ("object", "door")
            for i, thing in enumerate(getattr(self, kind))
        ]
