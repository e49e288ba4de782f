"""A step's `behaviours`, `impedance` and `bounds`, and their packed form for the tick."""

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Annotated, Any

from msgspec import Meta

from ulna.common.errors import InputError, located
from ulna.common.jit import Record
from ulna.common.records import blank
from ulna.kinematics.arm import Arm
from ulna.shm.layouts import FORCE, Field, Layout, layout
from ulna.trajectory.behaviours.base import DEVICES, Periods, Unit, mask
from ulna.trajectory.behaviours.bounds import BOUND, MAX_BOUNDS, Bound
from ulna.trajectory.behaviours.impedance import IMPEDANCE, Impedance
from ulna.trajectory.behaviours.state import record
from ulna.trajectory.behaviours.table import TABLE
from ulna.trajectory.behaviours.teleoperation import REMOTE_STICK
from ulna.trajectory.behaviours.visual import TARGET
from ulna.trajectory.behaviours.watchdog import GRACE

Behaviour: Any = reduce(or_, (each.settings for each in TABLE.values()))
Behaviours = Annotated[tuple[Behaviour, ...], Meta(max_length=16)]
Bounds = Annotated[tuple[Bound, ...], Meta(max_length=MAX_BOUNDS)]

FLAGS = (
    "active",  # the behaviours' tick has to run
    "moves",  # and it has more to do than to watch the bounds
    "per_arm",  # a behaviour that is on has an input from each arm
    "in_joints",  # the joystick drives the joints
    "spring",  # the step is a spring trajectory
    "feels",  # a behaviour or a bound uses the arms' measured state
)
_SENSORS = (*DEVICES, TARGET.name, REMOTE_STICK.name)
PARAMETERS = record(
    *((flag, "?") for flag in FLAGS),
    ("patience", record(*_SENSORS)),  # s of silence that make each late; 0 if unused
    ("impedance", IMPEDANCE),
    *((tag, each.part) for tag, each in TABLE.items()),
    ("bound_count", "i8"),
    ("bounds", BOUND, MAX_BOUNDS),
)

BEHAVIOURS = layout("behaviours", Field("parameters", PARAMETERS))  # the master writes it


def pack(
    behaviours: Sequence[Behaviour],
    impedance: Impedance | None,
    bounds: Sequence[Bound],
    arms: Sequence[Arm],
    periods: Periods,
    motion: str = "hold",
    cell: Sequence[str] = (),
) -> Record:
    """Check the settings against the unit's arms and devices, and make a PARAMETERS record.

    `motion` is what gives the step its reference: "hold", "spring", "joints", or any other word
    for a moving pose. `cell` names all the arms.
    """
    p, unit = blank(PARAMETERS), Unit(arms, periods, cell)

    def need(device: Layout | None) -> None:
        if device is not None:
            p["patience"][device.name] = unit.period(device) + GRACE

    p["spring"] = motion == "spring"
    p["moves"] = bool(behaviours) or motion == "spring"
    impedance = impedance or Impedance()
    impedance.fill(p["impedance"], spring=motion == "spring")
    for i, behaviour in enumerate(behaviours):
        with located(f"behaviours[{i + 1}]"):
            tag = behaviour.__struct_config__.tag
            if p[tag]["on"]:
                raise InputError(f"{tag} is listed twice", "Merge the two.")
            p[tag]["on"], p[tag]["axes"] = True, mask(behaviour.axes)
            behaviour.fill(p[tag], unit)
            p["per_arm"] |= TABLE[tag].per_arm
            if getattr(behaviour, "remote", False):
                p["patience"][REMOTE_STICK.name] = behaviour.timeout
            else:
                need(behaviour.needs)
    if p["visual"]["on"] and not p["visual"]["scripted"]:
        p["patience"][TARGET.name] = p["visual"]["timeout"]
    p["bound_count"] = len(bounds)
    for i, bound in enumerate(bounds):
        with located(f"bounds[{i + 1}]"):
            bound.fill(p["bounds"][i])
            need(bound.needs)
    if impedance.tare:
        with located("impedance.tare"):
            need(FORCE)

    p["active"] = bool(p["moves"] or bounds or impedance.tare)
    p["feels"] = p["guide"]["on"] or any(bound.external_torque for bound in bounds)
    p["in_joints"] = p["teleoperation"]["in_joints"]
    with located("behaviours"):
        if behaviours and motion == "joints":
            raise InputError("do not go with a move of the joints", "Move to a pose instead.")
        if p["in_joints"] and (len(behaviours) > 1 or motion != "hold"):
            problem = "teleoperation of the joints cannot be combined with a move or a behaviour"
            raise InputError(problem, "Give it a step of its own.")
    return p
