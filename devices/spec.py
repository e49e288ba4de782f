"""The devices of an `[[arm]]` table. One without a `port` or an `address` is emulated."""

import math
import re
from itertools import pairwise
from typing import Annotated, ClassVar, Literal

from msgspec import Meta

from ulna.common.errors import InputError, located
from ulna.common.poses import Placement
from ulna.common.schema import POSITIVE, Length, NonNegative, Positive, Spec, Vector
from ulna.devices.mapping import AXES, controls
from ulna.kinematics.parts import Joint

Size = Annotated[Length, POSITIVE]
Name = Annotated[str, Meta(min_length=1, max_length=1024)]
Byte = Annotated[int, Meta(ge=0, le=255)]
Deflection = Annotated[float, Meta(ge=-1, le=1)]
_ADDRESS = re.compile(r"[\w-]{1,63}(\.[\w-]{1,63})*(:\d{1,5})?")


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
        return bool(getattr(self, "port", None) or getattr(self, "address", None))

    def __post_init__(self) -> None:
        if "\0" in "".join(getattr(self, "port", None) or ""):
            raise InputError("is not a path", "Remove its control characters.", key="port")
        if self.misbehave and self.real:
            cure = "Remove it, or leave out the device's port or address to emulate the device."
            raise InputError("only an emulator can be told to misbehave", cure, key="misbehave")

    def _cannot(self, *types: str) -> None:
        for wrong in self.misbehave:
            if wrong.type in types:
                problem = f"this device has no way to show '{wrong.type}'"
                raise InputError(problem, "Choose another type.", key="misbehave")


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
        if self.address and not _ADDRESS.fullmatch(self.address):
            raise InputError("is not an address", 'Write "host" or "host:port".', key="address")
        if self.address and int(self.address.partition(":")[2] or 1) not in range(1, 65536):
            raise InputError("has no such port", "Give one from 1 to 65535.", key="address")
        self._cannot("alarm" if self.type == "ft300" else "")


class Gripper(_Device, frozen=True, kw_only=True, tag_field="type", tag="robotiq"):
    """A Robotiq 2F. The defaults are the 2F-85's."""

    is_default: ClassVar = True  # if the table gives no type
    port: Name | None = None
    baud: Annotated[int, Meta(ge=1200, le=4_000_000)] = 115200
    slave_id: Annotated[int, Meta(ge=1, le=247)] = 9
    stroke: Size = 0.085
    min_speed: Size = 0.02
    max_speed: Size = 0.15
    min_force: Positive = 20.0
    max_force: Positive = 235.0
    counts: tuple[Byte, Byte] = (3, 230)  # the positions that it reports when open and when shut

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("speed", "force"):
            if getattr(self, f"min_{name}") >= getattr(self, f"max_{name}"):
                raise InputError(f"is not below max_{name}", "Lower it.", key=f"min_{name}")
        if self.counts[0] >= self.counts[1]:
            raise InputError("does not rise", "Give the open count first.", key="counts")


class FrankaHand(_Device, frozen=True, kw_only=True, tag_field="type", tag="franka_hand"):
    address: Name | None = None  # the control unit's
    home: bool = False  # sweep the fingers over their stroke before the run, to calibrate them

    stroke: ClassVar = 0.08
    min_speed: ClassVar = 0.005
    max_speed: ClassVar = 0.1  # 50 mm/s for each finger
    min_force: ClassVar = 30.0
    max_force: ClassVar = 70.0  # what it can keep up

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.address and (":" in self.address or not _ADDRESS.fullmatch(self.address)):
            cure = "Give the control unit's, with no port."
            raise InputError("is not an address", cure, key="address")
        self._cannot("torn", "bad_checksum", "delay", "frozen", "jump", "alarm")


class Rail(_Device, frozen=True, kw_only=True):
    """One axis of a GRBL 1.1 controller, which carries the arm."""

    travel: tuple[Length, Length]
    axis: Vector = (1.0, 0.0, 0.0)  # in the world frame
    speed: Size = 0.15
    acceleration: Size = 0.5
    port: Name | None = None
    baud: Annotated[int, Meta(ge=38400, le=4_000_000)] = 115200
    grbl_axis: Literal["X", "Y", "Z"] = "X"
    zero: Length | None = None  # the joint's value at the home switch; by default travel[1]
    home: bool = False  # run the homing cycle at the start if GRBL is locked

    @property
    def home_switch(self) -> float:
        """The joint's value at the switch, which cannot be inside the travel."""
        inside = self.zero is not None and self.travel[0] < self.zero < self.travel[1]
        return self.travel[1] if self.zero is None or inside else self.zero

    @property
    def machine_zero(self) -> float:
        """The joint's value at stock GRBL's machine zero, if $130 just covers the travel."""
        return max(self.home_switch, self.travel[1])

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

    def values(self) -> dict[str, float]:
        """The value of each control, by its name in the mapping table."""
        held = {name: float(getattr(self, name)) for name in (*AXES, "dead_man")}
        return held | {f"button{number}": 1.0 for number in self.buttons}


class Joystick(_Device, frozen=True, kw_only=True):
    type: Literal["gamepad", "spacemouse", "two_sticks", "keyboard"] = "gamepad"
    port: Name | tuple[Name, ...] | None = None  # under /dev/input; two for two sticks
    mapping: dict[str, Name] = {}  # noqa: RUF012 (msgspec copies it)
    script: tuple[Input, ...] = ()
    feedback: Positive | None = None  # N that the first device plays at its full strength

    @property
    def ports(self) -> tuple[str, ...]:
        return (self.port,) if isinstance(self.port, str) else self.port or ()

    @property
    def period(self) -> float:
        return 0.01

    @property
    def sticks(self) -> int:
        return len(self.ports) or 1 + (self.type == "two_sticks")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._cannot("bad_checksum", "delay", "frozen", "alarm")
        if self.type == "two_sticks" and self.sticks != 2:
            raise InputError("does not name two devices", "List both.", key="port")
        if self.script and self.real:
            raise InputError("has both a port and a script", "Keep one of them.")
        for i, (first, second) in enumerate(pairwise(self.script)):
            if second.at <= first.at:
                cure = "List the inputs in the order of their times."
                raise InputError("is not after the one before", cure, key=f"script[{i + 2}].at")
        with located("mapping"):
            table = controls(self.type, self.mapping, self.sticks)
        for i, held in enumerate(self.script):
            for name, value in held.values().items():
                if value and name not in table:
                    problem = f"uses {name}, which is not mapped"
                    raise InputError(problem, "Add it to `mapping`.", key=f"script[{i + 1}]")


class StreamedRange(Spec, frozen=True):
    """A range sensor whose readings a client sends."""

    period: Annotated[float, Meta(ge=0.001, le=5)] = 0.1  # s, the longest gap between two


class Devices(Spec, frozen=True, kw_only=True):
    force_sensor: ForceSensor | None = None
    gripper: Gripper | FrankaHand | None = None
    rail: Rail | None = None
    joystick: Joystick | None = None
    range_sensor: bool | StreamedRange = False  # true: the simulator's

    @property
    def streams_range(self) -> bool:
        return isinstance(self.range_sensor, StreamedRange)

    @property
    def moves_hardware(self) -> bool:
        """Whether a run would move a real gripper or a real rail."""
        return any(device and device.real for device in (self.gripper, self.rail))
