"""The requests that carry a stream's targets, and their checks."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from ulna.common.errors import InputError, choose_from, located
from ulna.common.poses import Array
from ulna.common.schema import MAX_MAGNITUDE, SI, Positive, Spec, decode, table
from ulna.master.scenario.arms import check_range
from ulna.master.scenario.loading import Scenario
from ulna.master.scenario.moves import Waypoint
from ulna.master.scenario.steps import Grip, Parameters
from ulna.planning.path.hand_path import checked_poses
from ulna.shm.goals import (
    JOINT_TARGETS,
    MAX_CHUNK,
    POSE_TARGETS,
    SAME_TIME,
    TOOL_TWISTS,
    WORLD_TWISTS,
)

PARAMETERS = ("redundancy", "behaviours", "impedance", "bounds", "touch", "compliance")
_HORIZON = 10.0  # s from now within which a chunk's times lie
_PAST_LIMIT = 0.01  # rad or m: a measured joint may be a little outside its range


@dataclass(frozen=True)
class Targets:
    """A request's targets, one to a row."""

    kind: int
    values: Array  # poses, joints or twists
    arm_angles: Array  # or rates; nan is not given
    grips: list[Grip]  # none, one for each, or one for the first


class Options(Spec, frozen=True):
    arm: str | None = None
    gripper: Any = None
    stamp: float | None = None
    delay: Annotated[float, Meta(ge=0, le=1)] | None = None
    smoothing: Annotated[float, Meta(ge=0.005, le=1)] | None = None
    timeout: Annotated[float, Meta(ge=0.01, le=5)] = 0.3
    speed: Positive = 0.5
    angular_speed: Positive = 1.5
    parameters: Any = None

    def __post_init__(self) -> None:
        if unknown := set(table(self.parameters or {})) - set(PARAMETERS):
            raise InputError("unknown key", choose_from("", PARAMETERS), key=unknown.pop())


class Target(Options, frozen=True):
    pose: Waypoint | None = None
    twist: tuple[float, float, float, float, float, float] | None = None
    joints: Any = None
    axes: Literal["world", "tool"] = "world"
    arm_angle: float | None = None

    def read(self, scenario: Scenario, unit: str) -> Targets:
        if [self.pose, self.twist, self.joints].count(None) != 2:
            raise InputError("a target is a pose, a twist or joints", "Give one of the three.")
        grips = _grips(scenario, unit, self.gripper)
        angle = np.array([math.nan if self.arm_angle is None else self.arm_angle])
        if self.pose:
            self.pose.check_complete()
            return Targets(POSE_TARGETS, self.pose.after(np.eye(4))[None], angle, grips)
        if self.twist:
            linear, angular = self.twist[:3], self.twist[3:]
            twist = [*_at_most(linear, self.speed), *_at_most(angular, self.angular_speed)]
            rate = _at_most((self.arm_angle or 0.0,), self.angular_speed)
            kind = TOOL_TWISTS if self.axes == "tool" else WORLD_TWISTS
            return Targets(kind, np.array([twist]), np.array(rate), grips)
        _refuse_arm_angle(self.arm_angle)
        return Targets(JOINT_TARGETS, _joints(scenario, unit, self.joints, ())[None], angle, grips)


class Chunk(Options, frozen=True, kw_only=True):
    times: Annotated[tuple[float, ...], Meta(min_length=1, max_length=MAX_CHUNK)]
    poses: Any = None
    joints: Any = None
    arm_angles: Any = None

    def read(self, scenario: Scenario, unit: str) -> Targets:
        count = len(self.times)
        if max(map(abs, self.times)) > _HORIZON:
            cure = f"Give seconds from now, at most {_HORIZON:g}."
            raise InputError(f"reach {max(self.times, key=abs):g} s", cure, key="times")
        if (np.diff(self.times) < SAME_TIME).any():
            cure = f"Make each at least {SAME_TIME:g} s later than the one before."
            raise InputError("do not increase", cure, key="times")
        if (self.poses is None) == (self.joints is None):
            raise InputError("a chunk has poses or joints", "Give one of the two.")
        grips = self._grips(scenario, unit)
        angles = np.full(count, math.nan)
        if self.joints is not None:
            _refuse_arm_angle(self.arm_angles)
            joints = _joints(scenario, unit, self.joints, (count,))
            return Targets(JOINT_TARGETS, joints, angles, grips)
        if self.arm_angles is not None:
            angles = _array(self.arm_angles, (count,), "arm_angles")
        poses = checked_poses(_array(self.poses, (count, 4, 4), "poses"))
        return Targets(POSE_TARGETS, poses, angles, grips)

    def _grips(self, scenario: Scenario, unit: str) -> list[Grip]:
        if not isinstance(self.gripper, list):
            return _grips(scenario, unit, self.gripper)
        widths = _array(self.gripper, (len(self.times),), "gripper").tolist()
        for extreme in (min(widths), max(widths)):
            _grips(scenario, unit, extreme)
        return [Grip(width) for width in widths]


def _at_most(vector: tuple[float, ...], most: float) -> list[float]:
    return [x * most / max(math.hypot(*vector), most) for x in vector]


def _array(given: Any, shape: tuple[int, ...], key: str) -> Array:
    cure = f"Give {' x '.join(map(str, shape))} finite numbers."
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError("is not an array of numbers", cure, key=key) from None
    if array.shape != shape:
        raise InputError(f"has the shape {array.shape}", cure, key=key)
    if not (np.abs(array) <= MAX_MAGNITUDE).all():
        raise InputError("has a value that is not finite, or is huge", cure, key=key)
    return array


def _refuse_arm_angle(given: Any) -> None:
    if given is not None:
        raise InputError("joints place the elbow themselves", "Leave out the arm angle.")


def _joints(scenario: Scenario, unit: str, given: Any, rows: tuple[int, ...]) -> Array:
    if unit in scenario.groups:
        raise InputError(f"{unit} is a group, which has no joints", "Stream its pose instead.")
    model = scenario.arms[unit].arm.model
    joints = _array(given, (*rows, model.n), "joints")
    with located("joints"):
        for extreme in (np.atleast_2d(joints).min(axis=0), np.atleast_2d(joints).max(axis=0)):
            check_range(model, extreme, SI, _PAST_LIMIT)
    return np.clip(joints, model.lower, model.upper)


def _grips(scenario: Scenario, unit: str, given: Any) -> list[Grip]:
    """Of a width, or of a step's `gripper` table."""
    if given is None:
        return []
    with located("gripper"):
        grip = decode(given if isinstance(given, dict) else {"width": given}, Grip)
    scenario.check_parameters(unit, Parameters(gripper=grip))
    return [grip]
