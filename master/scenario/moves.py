"""A step's `move`, and the waypoints that it is made of."""

import math
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from ulna.common import spatial
from ulna.common.errors import InputError, located
from ulna.common.poses import Array, Placement, checked_pose, matrix, pose
from ulna.common.schema import Angle, Joints, Length
from ulna.master.scenario.arcs import Arc
from ulna.master.scenario.arms import check_angles
from ulna.shm.goals import MAX_WAYPOINTS

_Row = tuple[float, float, float, Length]
Relative = bool | Literal["world", "tool"]
_HALF_TURN = math.pi - 1e-6  # rad: just under, so that rounding cannot reverse a half turn
_BLEND = 0.5
_ROUNDING = 1e-3  # rad by which a half turn may be rounded up, as in 3.142


class Waypoint(Placement, frozen=True):
    """A goal for the hand and the elbow. Whatever it leaves out stays as it is."""

    pose: tuple[_Row, _Row, _Row, tuple[float, float, float, float]] | None = None
    arm_angle: Angle | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pose is not None:
            checked_pose(self.pose)
            if self.position is not None or super().rotation() is not None:
                problem = "is given with a position or an orientation"
                raise InputError(problem, "Keep one.", key="pose")

    def rotation(self) -> spatial.Rot | None:
        if self.pose is None:
            return super().rotation()
        return spatial.from_quaternion(
            *spatial.quaternion(spatial.rotation_of(np.array(self.pose)))
        )

    def check_complete(self) -> None:
        if not self.pose and not (self.position and self.rotation()):
            raise InputError("is incomplete", "Give a position and an orientation.", key="pose")

    def after(self, start: Array, relative: Relative = False) -> Array:
        """The 4x4 pose that this waypoint means for a hand that is at `start`."""
        position = self.position if self.pose is None else spatial.position_of(np.array(self.pose))
        given = matrix(self.rotation() or spatial.IDENTITY, position or spatial.ZERO)
        if relative and self.rpy is not None:
            given[:3, :3] = pose(rpy=np.clip(self.rpy, -_HALF_TURN, _HALF_TURN))[:3, :3]
        if relative == "tool":
            return start @ given
        if relative:
            given[:3, :3] = given[:3, :3] @ start[:3, :3]
            given[:3, 3] += start[:3, 3]
            return given
        if position is None:
            given[:3, 3] = start[:3, 3]
        if self.rotation() is None:
            given[:3, :3] = start[:3, :3]
        return given


class Via(Waypoint, frozen=True):
    """The end of one leg of a move: a pose that a line or an arc leads to, or joints."""

    arc: Arc | None = None
    joints: Joints | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        placed = bool(self.position or self.pose)
        if self.arc and self.arc.through and not placed:
            raise InputError("is missing", "Say where the arc ends.", key="position")
        if self.arc and self.arc.center and placed:
            cure = "Its center and angle say where it ends: remove it."
            raise InputError("does not go with this arc", cure, key="position")
        if self.arc and self.arc.turn and self.rotation():
            raise InputError("is given with an orientation", "Keep one.", key="arc.turn")

    @property
    def is_cartesian(self) -> bool:
        given = self.position or self.pose or self.rotation() or self.arc
        return bool(given) or self.arm_angle is not None


class Move(Via, frozen=True):
    self_motion: Angle | tuple[Angle, ...] | None = None
    relative: Relative = False
    profile: Literal["cycloid", "direct", "spring", "free"] = "cycloid"
    via: Annotated[tuple[Via, ...], Meta(max_length=MAX_WAYPOINTS - 1)] = ()
    blend: Annotated[float, Meta(gt=0, le=1)] = _BLEND  # of the shortest leg's time
    short_way: bool | None = None  # turn joints the short way; None: as written, with a warning

    def __post_init__(self) -> None:
        super().__post_init__()
        cartesian = any(point.is_cartesian for point in self.waypoints)
        in_joints = [point.joints is not None for point in self.waypoints]
        if any(in_joints) and (cartesian or self.self_motion is not None):
            raise InputError("mixes joints with a pose", "Make it two steps.", key="joints")
        if any(in_joints) and not all(in_joints):
            raise InputError(
                "is missing", "Give them for the goal and each via point.", key="joints"
            )
        if self.joints is None and not (cartesian or self.via) and self.self_motion is None:
            raise InputError("has no goal", "Give position, rpy, arm_angle, self_motion or joints.")
        if self.has_arm_angle and self.self_motion is not None:
            cure = "Both place the elbow: keep one."
            raise InputError("has both arm_angle and self_motion", cure)
        if self.short_way is not None and (self.joints is None or self.relative):
            raise InputError("goes with absolute joints only", "Remove it.", key="short_way")
        if self.profile == "free":
            self._check_free()
        elif self.profile != "cycloid" and (self.via or self.arc or self.joints is not None):
            raise InputError("goes with a single pose only", "Remove it.", key="profile")
        for key, point in self.keyed_waypoints:
            with located(key):
                check_angles("rpy", *(point.rpy or ()))
                check_angles("arm_angle", point.arm_angle or 0.0)
                if self.relative and max(map(abs, point.rpy or (0,))) > math.pi + _ROUNDING:
                    problem = "is more than half a turn, so the hand would go the other way round"
                    raise InputError(problem, "Split it with `via`, or check [units].", key="rpy")

    def _check_free(self) -> None:
        for key, default, cure in (
            ("via", (), "Make each via point a step of its own."),
            ("arc", None, "Keep one."),
            ("blend", _BLEND, "The planner rounds the corners: remove it."),
            ("arm_angle", None, "The planner places the elbow: remove it, or give joints."),
            ("self_motion", None, "The planner places the elbow: remove it, or give joints."),
        ):
            if getattr(self, key) != default:
                raise InputError('does not go with profile = "free"', cure, key=key)

    @property
    def keyed_waypoints(self) -> list[tuple[str, Via]]:
        return [*((f"via[{i + 1}]", point) for i, point in enumerate(self.via)), ("", self)]

    @property
    def waypoints(self) -> tuple[Via, ...]:
        return (*self.via, self)

    @property
    def has_arm_angle(self) -> bool:
        return any(point.arm_angle is not None for point in self.waypoints)

    @property
    def places_elbow(self) -> bool:
        return self.self_motion is not None or self.has_arm_angle
