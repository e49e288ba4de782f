"""What the spare joints do: the settings that users write, and their packed form for the tick."""

import hashlib
import math
from collections.abc import Mapping
from functools import reduce
from operator import or_
from typing import Annotated, Any, Literal, get_args

from msgspec import Meta

from ulna.common import schema
from ulna.common.errors import InputError, located
from ulna.common.jit import Record
from ulna.common.poses import Placement
from ulna.common.records import blank
from ulna.common.schema import POSITIVE, Angle, Length, NonNegative, PerJoint, Positive, Spec
from ulna.kinematics.freedom import AXES, Axis
from ulna.kinematics.goals.arm_angle import ArmAngle
from ulna.kinematics.goals.base import Functions, Goal, Weight, each_joint
from ulna.kinematics.goals.table import GOALS, KINDS
from ulna.kinematics.model import Model
from ulna.kinematics.solver.settings import MAX_GOALS, SETTINGS

__all__ = ["SCHEMES", "SETTINGS", "Redundancy", "pack"]

Scheme = Literal["configuration", "resolved_rate", "pseudoinverse", "self_motion"]
SCHEMES = get_args(Scheme)
RESOLVED_SPEED, RESOLVED_ANGULAR_SPEED = 0.25, 0.5  # m/s and rad/s, unless others are given

AnyGoal: Any = reduce(or_, GOALS, ArmAngle)


class Redundancy(Spec, frozen=True):
    """What the spare joints do, in SI units. See docs/redundancy.md.

    A dict of the same keys serves wherever one is asked for.
    """

    scheme: Scheme = "configuration"  # how the spare joints are resolved
    goals: Annotated[tuple[AnyGoal, ...], Meta(max_length=MAX_GOALS)] = ()  # what they serve
    free: tuple[Axis, ...] = ()  # axes of the hand that are not controlled: x, y, z, rx, ry, rz
    # Of those six axes, for when the hand cannot have them all
    hand_weights: tuple[Weight, Weight, Weight, Weight, Weight, Weight] = (1.0,) * 6
    hand_axes: Literal["world", "tool"] = "world"  # those that `free` and `hand_weights` refer to
    hand_priority: bool = True  # false: the hand competes with the goals, by weight
    # The cost of each one's speed
    joint_weights: PerJoint | Literal["centre", "center"] | None = None
    point: Placement | None = None  # the point of resolution, in the tip's frame
    speed: Annotated[Length, POSITIVE] | None = None  # m/s, towards a far goal
    angular_speed: Annotated[Angle, POSITIVE] | None = None  # rad/s, likewise
    # The share of the speed limits that goals may use
    spare_speed: Annotated[float, Meta(gt=0, le=1)] | None = None
    gain: Positive = 1.0  # 1/s, on the pseudoinverse's null-space gradient
    avoidance: Weight = 1.0  # scales avoidance; at 0 the arm only stops short of obstacles
    blend: NonNegative = 0.5  # s that a change to these settings takes

    def __post_init__(self) -> None:
        if self.scheme == "self_motion":
            whole = not self.free and all(self.hand_weights) and self.hand_priority
            if self.goals or not whole:
                problem = "self-motion coordinates fix the hand and every spare joint"
                raise InputError(problem, "Leave out goals, freed axes and hand_priority.")
        if self.scheme == "pseudoinverse" and self.joint_weights is not None:
            cure = 'Use scheme = "resolved_rate" for weights.'
            raise InputError("the plain pseudoinverse has none", cure, key="joint_weights")
        if self.scheme != "configuration" and not self.hand_priority:
            cure = 'Use scheme = "configuration".'
            raise InputError("this scheme always puts the hand first", cure, key="hand_priority")


def pack(
    redundancy: Redundancy | Mapping[str, Any] | None,
    model: Model,
    functions: Functions | None = None,
) -> Record:
    """Check the settings, or a table of them in SI units, against `model`, as a SETTINGS record."""
    spec: Redundancy = Redundancy() if redundancy is None else schema.decode(redundancy, Redundancy)
    if spec.scheme == "self_motion" and model.n <= 6:
        cure = "Choose another scheme."
        raise InputError(f"{model.name} has no spare joint for self-motion", cure, key="scheme")
    record = blank(SETTINGS)
    record["scheme"] = SCHEMES.index(spec.scheme)
    record["hand_priority"], record["tool_axes"] = spec.hand_priority, spec.hand_axes == "tool"
    record["hand_weights"] = spec.hand_weights
    record["hand_weights"][[AXES.index(axis) for axis in spec.free]] = 0.0
    record["link_T_point"] = (model.link_T_tip @ (spec.point or Placement()).matrix())[:3]

    record["centre_weights"] = isinstance(spec.joint_weights, str)
    given = None if record["centre_weights"] else spec.joint_weights
    weights = each_joint(given, model, "joint_weights", 1.0)
    if min(weights) <= 1e-6 * max(weights) or min(weights) <= 0.0:
        cure = "Give positive numbers within a factor of a million of each other."
        raise InputError("is out of range", cure, key="joint_weights")
    record["joint_weights"][: model.n] = [weight / max(weights) for weight in weights]

    limited = spec.scheme == "resolved_rate"
    for key, default in (("speed", RESOLVED_SPEED), ("angular_speed", RESOLVED_ANGULAR_SPEED)):
        record[key] = getattr(spec, key) or (default if limited else math.inf)
    record["spare_speed"] = spec.spare_speed or (0.5 if spec.goals else 1.0)
    record["gain"], record["avoidance"], record["blend"] = spec.gain, spec.avoidance, spec.blend
    record["angle_weight"] = spec.scheme == "configuration" and not spec.goals
    record["angle_value"] = math.nan
    for i, goal in enumerate(spec.goals):
        with located(f"goals[{i + 1}]"):
            _add_goal(record, goal, model, functions or {})
    return record


def _add_goal(settings: Record, goal: Goal, model: Model, functions: Functions) -> None:
    if isinstance(goal, ArmAngle):
        if settings["angle_weight"]:
            raise InputError("the arm angle is listed twice", "Remove one.")
        settings["angle_weight"] = goal.weight
        if goal.value is not None and goal.weight:
            settings["angle_value"] = goal.value
        return
    record = settings["goals"][settings["goal_count"]]
    settings["goal_count"] += 1
    record["value"] = record["target"] = math.nan
    record["kind"] = KINDS.index(GOALS[type(goal)])
    goal.fill(record, model, functions)
    names = ("kind", "link", "address", "value", "point", "direction", "target")
    digest = hashlib.sha256(b"".join(record[name].tobytes() for name in names)).digest()
    heaviest = max(record["gains"].max(), 1.0)  # goes into the weight, which is what fades in
    record["key"], record["weight"] = int.from_bytes(digest[:7]), goal.weight * heaviest
    record["gains"] /= heaviest
