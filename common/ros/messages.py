"""The ROS 2 messages that Ulna uses, with the fields, order and names of ROS's own definitions."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypeVar, dataclass_transform

from cyclonedds.idl import make_idl_struct
from cyclonedds.idl.types import int32, sequence, uint8, uint32

Floats = Annotated[Sequence[float], sequence(float)]
Strings = Annotated[Sequence[str], sequence(str)]
T = TypeVar("T")


@dataclass_transform()
def message(package: str) -> Callable[[type[T]], type[T]]:
    """Makes a class a dataclass that DDS can send, under ROS's name for it in `package`."""

    def define(cls: Any) -> Any:
        name = f"{package}::msg::dds_::{cls.__name__}_"
        return make_idl_struct(cls.__name__, name, cls.__annotations__)

    return define


@message("builtin_interfaces")
class Time:
    sec: int32
    nanosec: uint32


@message("builtin_interfaces")
class Duration:
    sec: int32
    nanosec: uint32


@message("std_msgs")
class Header:
    stamp: Time
    frame_id: str


@message("std_msgs")
class Empty:
    structure_needs_at_least_one_member: uint8


@message("std_msgs")
class String:
    data: str


@message("std_msgs")
class MultiArrayDimension:
    label: str
    size: uint32
    stride: uint32


@message("std_msgs")
class MultiArrayLayout:
    dim: Annotated[Sequence[MultiArrayDimension], sequence(MultiArrayDimension)]
    data_offset: uint32


@message("std_msgs")
class Float64MultiArray:
    layout: MultiArrayLayout
    data: Floats


@message("sensor_msgs")
class JointState:
    header: Header
    name: Strings
    position: Floats
    velocity: Floats
    effort: Floats


def stamp(seconds: float) -> Time:
    """A time in s since 1970, as ROS writes it."""
    return Time(*divmod(round(seconds * 1e9), 1_000_000_000))


def seconds(time: Time | Duration) -> float:
    """A stamp or a duration in s."""
    return time.sec + time.nanosec * 1e-9
