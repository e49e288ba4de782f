"""What all behaviours have in common: their settings' base class, and their `Definition`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, get_args

import numpy as np
from msgspec import Meta

from ulna.common.errors import InputError
from ulna.common.jit import Record, inline
from ulna.common.schema import POSITIVE, Angle, Length, Spec
from ulna.kinematics.arm import Arm
from ulna.shm.layouts import FORCE, JOYSTICK, RANGE, Layout
from ulna.trajectory.behaviours.state import floats, record

Axis = Literal["x", "y", "z", "rx", "ry", "rz", "arm_angle"]
AXES: tuple[Axis, ...] = get_args(Axis)
Axes = Annotated[tuple[Axis, ...], Meta(min_length=1, max_length=len(AXES))]
Distance = Annotated[Length, POSITIVE]  # a length, or a speed
Turn = Annotated[Angle, POSITIVE]
Gain = Annotated[float, Meta(ge=0, le=100)]  # 1/s

# The seconds between an arm's samples of a kind, or None if the arm has no such device
Periods = Callable[[str, Layout], float | None]

DEVICES = {
    FORCE.name: ("force sensor", "[arm.force_sensor]"),
    JOYSTICK.name: ("joystick", "[arm.joystick]"),
    RANGE.name: (
        "range sensor",
        "range_sensor = true (or { period = 0.1 }, for a client's)",
    ),
}


@dataclass(frozen=True)
class Unit:
    """The arm, or the arms on one object, that the settings are for."""

    arms: Sequence[Arm]
    periods: Periods
    cell: Sequence[str] = ()  # the names of all the cell's arms

    def period(self, layout: Layout) -> float:
        """Seconds between a device's samples. A force sensor must be on every arm of a group."""
        found = {arm.name: self.periods(arm.name, layout) for arm in self.arms}
        lacking = [name for name, period in found.items() if period is None]
        if lacking and (layout is FORCE or len(lacking) == len(found)):
            device, setting = DEVICES[layout.name]
            raise InputError(f"{lacking[0]} has no {device}", f"Add {setting} to the arm.")
        return max(period for period in found.values() if period is not None)


class BehaviourSpec(Spec, frozen=True, kw_only=True):
    needs: ClassVar[Layout | None] = None
    axes: Axes = AXES  # of the MOTION frame, on which it acts

    def fill(self, part: Record, unit: Unit) -> None:
        """Write the settings to the behaviour's record; by default, field by field."""
        for name in part.dtype.names:
            if name not in ("on", "axes") and (value := getattr(self, name, None)) is not None:
                part[name] = value


@dataclass(frozen=True)
class Definition:
    """All that table.py needs to know of a behaviour. See "Adding a behaviour" in the manual."""

    settings: type[BehaviourSpec]
    part: np.dtype  # the record that the settings fill
    add_input: Callable[..., None] | None  # (m, p): called in each tick while the behaviour is on
    per_arm: bool = False  # it is called for each arm instead, as (m, p, arm, scene, hand)

    @property
    def tag(self) -> str:
        return str(self.settings.__struct_config__.tag)


def behaviour(settings: type[BehaviourSpec], part: np.dtype, per_arm: bool = False) -> Any:
    """Marks a behaviour's `add_input`, which is compiled, and makes its `Definition`."""
    return lambda add_input: Definition(settings, part, inline(add_input), per_arm)


def part(*fields: Any) -> np.dtype:
    """The record of a behaviour's settings: `on`, `axes`, and these fields."""
    return record(("on", "i8"), floats("axes", len(AXES)), *fields)


def mask(axes: Sequence[str]) -> list[bool]:
    return [axis in axes for axis in AXES]
