"""Dither, against friction in a tight fit:  v = d/dt (amplitude triangle(t / period)).

The wave starts at its middle, and is differenced over the tick, so it leaves no drift.
"""

from typing import Annotated, Literal

from msgspec import Meta

from ulna.common.errors import InputError
from ulna.common.jit import Record, inline
from ulna.common.schema import Angle, Point
from ulna.common.spatial import IDENTITY, rotate, rotation_of, vec
from ulna.common.stack import zero_vector
from ulna.trajectory.behaviours.base import BehaviourSpec, Unit, behaviour, part
from ulna.trajectory.behaviours.state import add_motion, angular, floats

_FRAMES = ("motion", "tool", "world")
_MOTION, _TOOL, _WORLD = range(3)
Period = Annotated[float, Meta(ge=0.01)]

PART = part(floats("reach", 6), floats("period", 6), ("along", "i8"))


class Dither(BehaviourSpec, frozen=True, kw_only=True, tag="dither"):
    amplitude: Point = (0.0, 0.0, 0.0)
    angular_amplitude: tuple[Angle, Angle, Angle] = (0.0, 0.0, 0.0)
    period: Period | tuple[Period, Period, Period, Period, Period, Period] = 0.5
    frame: Literal["motion", "tool", "world"] = "motion"  # whose axes the amplitudes are along

    def __post_init__(self) -> None:
        if not any(self.amplitude + self.angular_amplitude):
            raise InputError("has no amplitude", "Give amplitude or angular_amplitude.")

    def fill(self, part: Record, unit: Unit) -> None:
        super().fill(part, unit)
        part["reach"] = self.amplitude + self.angular_amplitude
        part["along"] = _FRAMES.index(self.frame)


@inline
def _triangle(phase: float) -> float:
    return 1.0 - 4.0 * abs((phase + 0.25) % 1.0 - 0.5)


@behaviour(Dither, PART)
def dither(m: Record, p: Record) -> None:
    rates = zero_vector()
    for i in range(6):
        rise = _triangle(m.phase[i] + m.dt / p.period[i]) - _triangle(m.phase[i])
        rates[i] = p.reach[i] * rise / m.dt
    axes = rotation_of(m.pose) if p.along == _TOOL else rotation_of(m.axes)
    if p.along == _WORLD:
        axes = IDENTITY
    add_motion(m, p.axes, rotate(axes, vec(rates)), rotate(axes, angular(rates)), 0.0)


@inline
def advance_dither(m: Record, p: Record) -> None:
    for i in range(6):
        m.phase[i] += m.dt / p.period[i]
