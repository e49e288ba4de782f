"""A step of a program, as a scenario file or a client writes it."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from ulna.collision.obstacles import Obstacle
from ulna.common import spatial
from ulna.common.errors import InputError, located
from ulna.common.poses import Array, Placement, checked_pose, matrix, pose
from ulna.common.schema import NON_NEGATIVE, POSITIVE, Angle, Joints, Length, Positive, Spec
from ulna.kinematics.redundancy import Redundancy
from ulna.master.scenario.arms import check_angles
from ulna.planning.options import PlanOptions
from ulna.shm.goals import MAX_WAYPOINTS
from ulna.trajectory.behaviours.spec import Behaviours, Bounds, Impedance

Seconds = Annotated[float, Meta(ge=0, le=1e7)]
Duration = Annotated[float, Meta(gt=0, le=1e7)]
Label = Annotated[str, Meta(max_length=200)]
_Row = tuple[float, float, float, Length]
Relative = bool | Literal["world", "tool"]
MAX_POSES = 100_000
_HALF_TURN = math.pi - 1e-6  # rad: just under, so that rounding cannot reverse a half turn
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


class Move(Waypoint, frozen=True):
    self_motion: Angle | tuple[Angle, ...] | None = None
    joints: Joints | None = None
    relative: Relative = False
    profile: Literal["cycloid", "direct", "spring"] = "cycloid"
    via: Annotated[tuple[Waypoint, ...], Meta(max_length=MAX_WAYPOINTS - 1)] = ()
    blend: Annotated[float, Meta(gt=0, le=1)] = 0.5  # of the shortest leg's time
    short_way: bool | None = None  # turn joints the short way; None: as written, with a warning

    def __post_init__(self) -> None:
        super().__post_init__()
        cartesian = self.position or self.pose or self.rotation() or self.via or self.has_arm_angle
        if self.joints is not None and (cartesian or self.self_motion is not None):
            raise InputError("mixes joints with a pose", "Make it two steps.", key="joints")
        if self.joints is None and not cartesian and self.self_motion is None:
            raise InputError("has no goal", "Give position, rpy, arm_angle, self_motion or joints.")
        if self.has_arm_angle and self.self_motion is not None:
            cure = "Both place the elbow: keep one."
            raise InputError("has both arm_angle and self_motion", cure)
        if self.short_way is not None and (self.joints is None or self.relative):
            raise InputError("goes with absolute joints only", "Remove it.", key="short_way")
        if self.profile != "cycloid" and (self.via or self.joints is not None):
            raise InputError("goes with a single pose only", "Remove it.", key="profile")
        for key, point in self.keyed_waypoints:
            with located(key):
                check_angles("rpy", *(point.rpy or ()))
                check_angles("arm_angle", point.arm_angle or 0.0)
                if self.relative and max(map(abs, point.rpy or (0,))) > math.pi + _ROUNDING:
                    problem = "is more than half a turn, so the hand would go the other way round"
                    raise InputError(problem, "Split it with `via`, or check [units].", key="rpy")

    @property
    def keyed_waypoints(self) -> list[tuple[str, Waypoint]]:
        return [*((f"via[{i + 1}]", point) for i, point in enumerate(self.via)), ("", self)]

    @property
    def waypoints(self) -> tuple[Waypoint, ...]:
        return (*self.via, self)

    @property
    def has_arm_angle(self) -> bool:
        return any(point.arm_angle is not None for point in self.waypoints)

    @property
    def places_elbow(self) -> bool:
        return self.self_motion is not None or self.has_arm_angle


class HandPath(Spec, frozen=True):
    file: str | None = None  # CSV
    poses: Annotated[tuple[Waypoint, ...], Meta(max_length=MAX_POSES)] = ()

    def __post_init__(self) -> None:
        if (self.file is None) == (not self.poses):
            raise InputError("needs a file or a list of poses", "Give one of the two.")
        for index, point in enumerate(self.poses):
            if point.arm_angle is not None:
                cure = "Use a move with `via` to place the elbow yourself."
                raise InputError("is not part of a path", cure, key=f"poses[{index + 1}].arm_angle")

    def after(self, start: Array) -> Array:
        """The 4x4 poses that this path means for a hand that is at `start`."""
        return np.array([start := point.after(start) for point in self.poses])


class FilePath(HandPath, frozen=True, kw_only=True):
    """A path whose file has been read."""

    read: Any  # 4x4 poses
    turns: bool  # the file has orientations
    warnings: tuple[str, ...] = ()  # about what was left out of it

    def after(self, start: Array) -> Array:
        poses = self.read.copy()
        if not self.turns:
            poses[:, :3, :3] = start[:3, :3]
        return poses


class Grip(Spec, frozen=True):
    width: Annotated[Length, NON_NEGATIVE]
    speed: Annotated[Length, POSITIVE] = 0.05
    force: Positive = 40.0
    expect_object: bool = False  # the step fails unless the fingers stop on something


class Parameters(Spec, frozen=True):
    """What can be changed while a step runs."""

    redundancy: Redundancy | None = None
    behaviours: Behaviours | None = None
    impedance: Impedance | None = None
    bounds: Bounds | None = None
    obstacle: Obstacle | None = None  # adds it, or replaces the one of its name
    remove_obstacle: str | None = None
    gripper: Grip | None = None

    @property
    def concerns_arm(self) -> bool:
        return (self.redundancy, self.gripper) != (None, None) or self.concerns_behaviours

    @property
    def concerns_behaviours(self) -> bool:
        return (self.behaviours, self.impedance, self.bounds) != (None, None, None)


class Change(Parameters, frozen=True, kw_only=True):
    at: Seconds  # after the step begins


class Step(Parameters, frozen=True):
    name: Label = ""
    arm: str | None = None  # or a group
    parallel: bool = False  # do not wait for other arms' steps
    duration: Duration | None = None
    move: Move | None = None
    path: HandPath | None = None
    plan: bool | PlanOptions | None = None  # a path is planned unless this is false
    wait: Seconds | None = None
    sync: bool = False
    changes: Annotated[tuple[Change, ...], Meta(max_length=1000)] = ()

    def __post_init__(self) -> None:
        given = self._actions()
        if len(given) > 1:
            raise InputError(f"has both {given[0]} and {given[1]}", "Make it two steps.")
        if not given and self.duration is None and self.concerns_behaviours:
            raise InputError("is missing", "Say how long the behaviours may act.", key="duration")
        if self.concerns_behaviours and self.action in SCENE_ACTIONS:
            raise InputError(f"has both behaviours and {self.action}", "Make it two steps.")
        if not given and self.duration is None:
            raise InputError("does nothing", f"Give one of: {', '.join(ACTIONS)}.")
        if self.duration is not None and self.action in ("wait", *SCENE_ACTIONS):
            raise InputError(f"does not go with {self.action}", "Remove it.", key="duration")
        if self.action in SCENE_ACTIONS and (self.changes or self.redundancy):
            key = "changes" if self.changes else "redundancy"
            raise InputError(f"does not go with {self.action}", "Make it two steps.", key=key)
        if self.sync and self.parallel:
            raise InputError("does not go with sync", "Remove one of them.", key="parallel")
        if self.planning:
            self._check_plan()

    def _check_plan(self) -> None:
        move = self.move
        if self.action not in ("move", "path"):
            raise InputError("goes with a move or a path", "Remove it.", key="plan")
        if move and (move.joints is not None or move.profile != "cycloid"):
            raise InputError("needs a straight-line move", "Remove joints and profile.", key="plan")
        if (move and move.places_elbow) or any(p.redundancy for p in (self, *self.changes)):
            cure = "Remove arm_angle, self_motion and redundancy, or set plan = false."
            raise InputError("decides the spare joints by itself", cure, key="plan")

    @property
    def planning(self) -> PlanOptions | None:
        if isinstance(self.plan, PlanOptions):
            return self.plan
        return PlanOptions() if self.plan or (self.path and self.plan is None) else None

    def _actions(self) -> list[str]:
        values = {key: getattr(self, key) for key in ACTIONS}
        return [key for key, value in values.items() if value is not None and value is not False]

    @property
    def action(self) -> str:
        return next(iter(self._actions()), "hold")

    @property
    def motion(self) -> str:
        """The kind of motion that the behaviours add to: a profile, "joints" or "hold"."""
        if self.path:
            return "cycloid"
        if self.move:
            return self.move.profile if self.move.joints is None else "joints"
        return "hold" if self.action in ("hold", "wait", "gripper") else self.action


SCENE_ACTIONS = ("obstacle", "remove_obstacle", "sync")  # these belong to no arm
ACTIONS = ("move", "path", "wait", "gripper", *SCENE_ACTIONS)
