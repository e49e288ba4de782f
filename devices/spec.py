"""The devices of an `[[arm]]` table. One without a `port` or an `address` is emulated."""

import math
from typing import Annotated, Literal

from msgspec import Meta

from ulna.common.errors import InputError
from ulna.common.schema import POSITIVE, Length, NonNegative, Positive, Spec, Vector
from ulna.kinematics.parts import Joint
from ulna.kinematics.poses import Placement

Size = Annotated[Length, POSITIVE]
Name = Annotated[str, Meta(min_length=1, max_length=1024)]
Deflection = Annotated[float, Meta(ge=-1, le=1)]

STICK = ("x", "y", "z", "rx", "ry", "rz", "arm_angle")


class Misbehaviour(Spec, frozen=True):
    """What an emulated device does wrong, from `at` for `duration` seconds."""

    type: Literal["silence", "torn", "bad_checksum", "unplug", "delay", "frozen", "jump", "alarm"]
    at: NonNegative = 0.0
    duration: Positive = 1e6
    delay: Positive = 0.1  # s before each answer, for the type "delay"


class _Device(Spec, frozen=True, kw_only=True):
    misbehave: tuple[Misbehaviour, ...] = ()

    @property
    def real(self) -> bool:
        raise NotImplementedError

    def __post_init__(self) -> None:
        if self.misbehave and self.real:
            cure = "Remove it, or leave out the device's port or address to emulate the device."
            raise InputError("only an emulator can be told to misbehave", cure, key="misbehave")


class ForceSensor(_Device, frozen=True, kw_only=True):
    type: Literal["ft300", "netft"] = "ft300"
    port: Name | None = None  # the FT 300's serial port
    address: Name | None = None  # the Net F/T's "host" or "host:port"
    mount: Placement = Placement()  # the sensor's frame in the flange frame
    counts_per_force: Positive | None = None  # per N; by default the Net F/T is asked
    counts_per_torque: Positive | None = None  # per N m
    max_force_step: Positive = 300.0  # N between two samples; more is taken for a glitch
    max_torque_step: Positive = 30.0

    @property
    def real(self) -> bool:
        return bool(self.port or self.address)

    @property
    def period(self) -> float:
        """The longest that a healthy sensor leaves between samples, in s."""
        return 0.01 if self.type == "ft300" else 0.0025

    def __post_init__(self) -> None:
        super().__post_init__()
        net = ("address", "counts_per_force", "counts_per_torque")
        for key in net if self.type == "ft300" else ("port",):
            if getattr(self, key) is not None:
                cure = 'An "ft300" takes a serial `port`; a "netft" takes an `address`.'
                raise InputError(f"does not apply to the type {self.type}", cure, key=key)
        if (self.counts_per_force is None) != (self.counts_per_torque is None):
            raise InputError("has only one of its two scales", "Give both counts, or neither.")


class Gripper(_Device, frozen=True, kw_only=True):
    """A Robotiq 2F. The defaults are the 2F-85's."""

    port: Name | None = None
    baud: Annotated[int, Meta(ge=1200, le=4_000_000)] = 115200
    slave_id: Annotated[int, Meta(ge=1, le=247)] = 9
    stroke: Size = 0.085
    min_speed: Size = 0.02
    max_speed: Size = 0.15
    min_force: Positive = 20.0
    max_force: Positive = 235.0

    @property
    def real(self) -> bool:
        return bool(self.port)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("speed", "force"):
            if getattr(self, f"min_{name}") >= getattr(self, f"max_{name}"):
                raise InputError(f"is not below max_{name}", "Lower it.", key=f"min_{name}")


class Rail(_Device, frozen=True, kw_only=True):
    """One axis of a GRBL 1.1 controller, which carries the arm."""

    travel: tuple[Length, Length]
    axis: Vector = (1.0, 0.0, 0.0)  # in the world frame
    speed: Size = 0.15
    acceleration: Size = 0.5
    port: Name | None = None
    baud: Annotated[int, Meta(ge=38400, le=4_000_000)] = 115200
    grbl_axis: Literal["X", "Y", "Z"] = "X"
    zero: Length | None = None  # the joint at GRBL's machine zero; by default the top of `travel`
    home: bool = False  # run the homing cycle at the start if GRBL is locked

    @property
    def real(self) -> bool:
        return bool(self.port)

    @property
    def machine_zero(self) -> float:
        return self.travel[1] if self.zero is None else self.zero

    def joint(self) -> Joint:
        limits = self.speed, self.acceleration, 100 * self.acceleration
        return Joint("rail", *self.travel, *limits, prismatic=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.travel[0] >= self.travel[1]:
            raise InputError("is empty", "Give the lower end first.", key="travel")
        if math.hypot(*self.axis) < 1e-6:
            raise InputError("has no direction", "Give one, such as [1, 0, 0].", key="axis")


class Input(Spec, frozen=True):
    """What a scripted operator holds from `at` seconds until the next input."""

    at: NonNegative
    x: Deflection = 0.0
    y: Deflection = 0.0
    z: Deflection = 0.0
    rx: Deflection = 0.0
    ry: Deflection = 0.0
    rz: Deflection = 0.0
    arm_angle: Deflection = 0.0
    dead_man: bool = True
    buttons: tuple[Annotated[int, Meta(ge=1, le=32)], ...] = ()


class Joystick(_Device, frozen=True, kw_only=True):
    type: Literal["gamepad", "spacemouse", "two_sticks", "keyboard"] = "gamepad"
    port: Name | tuple[Name, ...] | None = None  # under /dev/input; two for two sticks
    mapping: dict[str, Name] = {}  # noqa: RUF012 (msgspec copies it)
    script: tuple[Input, ...] = ()

    @property
    def ports(self) -> tuple[str, ...]:
        return (self.port,) if isinstance(self.port, str) else self.port or ()

    @property
    def real(self) -> bool:
        return bool(self.ports)

    @property
    def period(self) -> float:
        return 0.01


class Devices(Spec, frozen=True, kw_only=True):
    force_sensor: ForceSensor | None = None
    gripper: Gripper | None = None
    rail: Rail | None = None
    joystick: Joystick | None = None
    range_sensor: bool = False

    @property
    def moves_hardware(self) -> bool:
        """Whether a run would move a real gripper or a real rail."""
        return any(device and device.real for device in (self.gripper, self.rail))
