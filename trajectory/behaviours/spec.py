"""A step's `behaviours`, `impedance` and `bounds`, and their packed form for the tick."""

from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta

from ulna.common.errors import InputError, located
from ulna.common.jit import Record
from ulna.common.records import blank
from ulna.kinematics.arm import Arm
from ulna.shm.layouts import Field, Layout, layout
from ulna.trajectory.behaviours import (
    dither,
    force,
    joint_limits,
    manipulability,
    obstacles,
    proximity,
    singularity,
    squeeze,
    teleoperation,
    visual,
)
from ulna.trajectory.behaviours.base import DEVICES, Periods, Unit, mask
from ulna.trajectory.behaviours.bounds import BOUND, MAX_BOUNDS, Bound
from ulna.trajectory.behaviours.impedance import IMPEDANCE, Impedance
from ulna.trajectory.behaviours.state import record
from ulna.trajectory.behaviours.visual import TARGET

__all__ = [
    "BEHAVIOURS",
    "TARGET",
    "Behaviour",
    "Behaviours",
    "Bound",
    "Bounds",
    "Impedance",
    "pack",
]

Behaviour = (
    force.Force
    | teleoperation.Teleoperation
    | dither.Dither
    | proximity.Proximity
    | visual.Visual
    | joint_limits.JointLimits
    | singularity.Singularity
    | obstacles.Obstacles
    | manipulability.Manipulability
    | squeeze.Squeeze
)
Behaviours = Annotated[tuple[Behaviour, ...], Meta(max_length=16)]
Bounds = Annotated[tuple[Bound, ...], Meta(max_length=MAX_BOUNDS)]

PARAMETERS = record(
    ("moves", "i8"),  # there is more to do than to watch the bounds
    ("spring", "i8"),
    ("periods", record(*DEVICES)),  # of the devices in use; 0 for the others
    ("impedance", IMPEDANCE),
    ("force", force.PART),
    ("teleoperation", teleoperation.PART),
    ("dither", dither.PART),
    ("proximity", proximity.PART),
    ("visual", visual.PART),
    ("joint_limits", joint_limits.PART),
    ("singularity", singularity.PART),
    ("obstacles", obstacles.PART),
    ("manipulability", manipulability.PART),
    ("squeeze", squeeze.PART),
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
) -> Record:
    """Check the settings against the unit's arms and devices, and make a PARAMETERS record.

    `motion` is what gives the step its reference: "hold", "spring", "joints", or any other word
    for a moving pose.
    """
    p, unit = blank(PARAMETERS), Unit(arms, periods)

    def need(device: Layout | None) -> None:
        if device is not None:
            p["periods"][device.name] = unit.period(device)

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
            need(behaviour.needs)
    p["bound_count"] = len(bounds)
    for i, bound in enumerate(bounds):
        with located(f"bounds[{i + 1}]"):
            bound.fill(p["bounds"][i])
            need(bound.needs)
    if impedance.tare:
        with located("impedance.tare"):
            need(force.Force.needs)

    with located("behaviours"):
        if behaviours and motion == "joints":
            raise InputError("do not go with a move of the joints", "Move to a pose instead.")
        if p["teleoperation"]["in_joints"] and (len(behaviours) > 1 or motion != "hold"):
            problem = "teleoperation of the joints leaves nothing to a move or another behaviour"
            raise InputError(problem, "Give it a step of its own.")
    return p
