"""Bounded execution: a limit that ends the step as planned, or stops the run."""

import math
from typing import Annotated, Any, Literal

from msgspec import Meta

from ulna.common.errors import InputError
from ulna.common.jit import Record, inline
from ulna.common.schema import Positive, Spec
from ulna.common.spatial import dot, rotation_of, unrotate, vec
from ulna.shm.layouts import FORCE, RANGE, Layout
from ulna.trajectory.behaviours.base import Distance, Turn
from ulna.trajectory.behaviours.state import angular, floats, record

MAX_BOUNDS = 16

# Each key, with its unit in messages and how many of those make the SI unit
_KINDS = {
    "force": ("N", 1.0),
    "torque": ("N m", 1.0),
    "deviation": ("mm", 1000.0),
    "angular_deviation": ("deg", 180 / math.pi),
    "proximity": ("mm", 1000.0),
    "time": ("s", 1.0),
    "external_torque": ("N m", 1.0),
}
_FORCE, _TORQUE, _DEVIATION, _ANGULAR_DEVIATION, _PROXIMITY, _TIME, _EXTERNAL = range(len(_KINDS))

BOUND = record(("kind", "i8"), "limit", floats("axes", 3), ("stops_run", "i8"), ("name", "S64"))


class Bound(Spec, frozen=True):
    """One limit. `proximity` is the least range; each of the others is a greatest magnitude."""

    force: Positive | None = None
    torque: Positive | None = None
    deviation: Distance | None = None  # of the tip from its reference
    angular_deviation: Turn | None = None
    proximity: Distance | None = None
    time: Positive | None = None
    external_torque: Positive | None = None  # on any joint, from contact with any link
    axes: Annotated[tuple[Literal["x", "y", "z"], ...], Meta(min_length=1)] | None = None
    on_trip: Literal["stop_run", "end_step"] = "stop_run"
    name: Annotated[str, Meta(max_length=60)] = ""

    def __post_init__(self) -> None:
        given = [key for key in _KINDS if getattr(self, key) is not None]
        if not given:
            raise InputError("has no limit", f"Give one of: {', '.join(_KINDS)}.")
        if len(given) > 1:
            raise InputError(f"has both {given[0]} and {given[1]}", "Make it two bounds.")
        if self.axes and self.kind in ("proximity", "time", "external_torque"):
            raise InputError(f"does not apply to {self.kind}", "Remove it.", key="axes")

    @property
    def kind(self) -> str:
        return next(key for key in _KINDS if getattr(self, key) is not None)

    @property
    def needs(self) -> Layout | None:
        return {"force": FORCE, "torque": FORCE, "proximity": RANGE}.get(self.kind)

    def fill(self, bound: Record) -> None:
        bound["kind"], bound["limit"] = list(_KINDS).index(self.kind), getattr(self, self.kind)
        bound["axes"] = [axis in (self.axes or "xyz") for axis in "xyz"]
        bound["stops_run"] = self.on_trip == "stop_run"
        bound["name"] = self.name.encode(errors="replace")[:64]


def describe(bound: Record, value: float) -> str:
    kind = list(_KINDS)[bound["kind"]]
    unit, factor = _KINDS[kind]
    name = f" '{bound['name'].decode(errors='ignore')}'" if bound["name"] else ""
    if value == math.inf:
        return f"the external torque bound{name} cannot be kept: the arm measures no joint torques"
    value, limit = value * factor, f"{bound['limit'] * factor:.4g}"
    digits = 7 if f"{value:.4g}" == limit else 4  # or it would seem not to have passed the limit
    figures = f"{value:.{digits}g} {unit} against a limit of {limit} {unit}"
    return f"the {kind.replace('_', ' ')} bound{name} fired at {figures}"


@inline
def _measure(m: Record, bound: Record) -> float:
    if bound.kind == _TIME:
        return m.elapsed
    if bound.kind == _EXTERNAL:
        return m.external_torque
    if bound.kind == _PROXIMITY:
        return m.range
    if bound.kind <= _TORQUE:
        x, y, z = vec(m.wrench) if bound.kind == _FORCE else angular(m.wrench)
    else:
        strayed = vec(m.deviation) if bound.kind == _DEVIATION else angular(m.deviation)
        x, y, z = unrotate(rotation_of(m.axes), strayed)
    return math.sqrt(dot((x * x, y * y, z * z), vec(bound.axes)))


@inline
def tripped(m: Record, bounds: Any, count: int) -> int:
    """Which bound has fired, or -1. One that stops the run is preferred to any other."""
    found = -1
    for i in range(count):
        bound, value = bounds[i], _measure(m, bounds[i])
        beyond = value <= bound.limit if bound.kind == _PROXIMITY else value >= bound.limit
        if beyond and (found < 0 or bound.stops_run > bounds[found].stops_run):
            found, m.tripped_value = i, value
    return found
