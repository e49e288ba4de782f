"""A step of a program, as a scenario file or a client writes it."""

from typing import Annotated

from msgspec import Meta

from ulna.collision.obstacles import Obstacle
from ulna.common.errors import InputError
from ulna.common.schema import NON_NEGATIVE, POSITIVE, Angle, Length, Positive, Spec
from ulna.driver.torque.compliance import Compliance
from ulna.kinematics.redundancy import Redundancy
from ulna.master.scenario.moves import Move
from ulna.master.scenario.paths import HandPath
from ulna.master.scenario.trajectories import Trajectory
from ulna.planning.options import LEAST_MARGIN, PlanOptions
from ulna.trajectory.behaviours.spec import Behaviours, Bounds, Impedance

Seconds = Annotated[float, Meta(ge=0, le=1e7)]
Duration = Annotated[float, Meta(gt=0, le=1e7)]
Label = Annotated[str, Meta(max_length=200)]
_ANGULAR_SPEED = 1.0  # rad/s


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
    touch: Annotated[tuple[str, ...], Meta(max_length=64)] | None = None  # obstacles, by name
    attach: str | None = None  # an obstacle that goes with the hand from then on
    detach: str | None = None
    compliance: Compliance | None = None

    @property
    def concerns_arm(self) -> bool:
        given = self.redundancy, self.gripper, self.touch, self.attach, self.detach, self.compliance
        return any(each is not None for each in given) or self.concerns_behaviours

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
    speed: Annotated[Length, Meta(ge=1e-5, le=10)] | None = None  # the tool's
    angular_speed: Annotated[Angle, Meta(ge=1e-3, le=30)] | None = None  # the most, with `speed`
    blend_radius: Annotated[Length, POSITIVE] | None = None  # go on into the next step within this
    replace: bool = False  # a client's step takes the place of its arms' unfinished ones
    move: Move | None = None
    path: HandPath | None = None
    trajectory: Trajectory | None = None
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
        if self.concerns_behaviours and self.action in _INSTANT:
            raise InputError(f"has both behaviours and {self.action}", "Make it two steps.")
        if not given and self.duration is None:
            raise InputError("does nothing", f"Give one of: {', '.join(ACTIONS)}.")
        if self.duration is not None and self.action in ("wait", *_INSTANT):
            raise InputError(f"does not go with {self.action}", "Remove it.", key="duration")
        for key in (
            ("changes", "redundancy", "touch", "compliance") if self.action in _INSTANT else ()
        ):
            if getattr(self, key):
                raise InputError(f"does not go with {self.action}", "Make it two steps.", key=key)
        if self.sync and self.parallel:
            raise InputError("does not go with sync", "Remove one of them.", key="parallel")
        if self.blend_radius and (self.action not in ("move", "path") or self.motion in _PATHLESS):
            cure = "Remove it, or the direct or spring profile."
            raise InputError("goes with a move or a path to blend out of", cure, key="blend_radius")
        if self.replace and self.action in SCENE_ACTIONS:
            raise InputError(f"does not go with {self.action}", "Remove it.", key="replace")
        if self.free:
            self._check_free()
        elif self.planning:
            self._check_plan()
        elif self.follows_joints and any(each.redundancy for each in (self, *self.changes)):
            raise InputError("does not go with given joints", "Remove it.", key="redundancy")
        self._check_speed()

    def _check_speed(self) -> None:
        if self.speed is None and self.angular_speed is not None:
            raise InputError("goes with speed", "Add that, or remove it.", key="angular_speed")
        if self.speed is None:
            return
        if self.action not in ("move", "path"):
            raise InputError("goes with a move or a path", "Remove it.", key="speed")
        if self.duration is not None:
            raise InputError("has both speed and duration", "Keep one.")
        if self.move and self.move.profile in ("direct", "spring"):
            raise InputError(f"does not go with {self.move.profile}", "Remove it.", key="speed")

    def _check_plan(self) -> None:
        move = self.move
        if self.action not in ("move", "path"):
            raise InputError("goes with a move or a path", "Remove it.", key="plan")
        if move and (move.joints is not None or move.profile != "cycloid"):
            cure = 'Remove joints and profile, or go by any way with profile = "free".'
            raise InputError("needs a straight-line move", cure, key="plan")
        if self.planning and self.planning.upright:
            raise InputError('goes with profile = "free"', "Remove it.", key="plan.upright")
        if (move and move.places_elbow) or any(p.redundancy for p in (self, *self.changes)):
            cure = "Remove arm_angle, self_motion and redundancy, or set plan = false."
            raise InputError("decides the spare joints by itself", cure, key="plan")

    def _check_free(self) -> None:
        if not (options := self.planning):
            raise InputError("is false, but a free move is planned", "Remove it.", key="plan")
        for key in _others(options, "margin", "upright"):
            cure = "A free move takes margin and upright."
            raise InputError("goes with a hand path", cure, key=f"plan.{key}")
        if not LEAST_MARGIN - 1e-12 <= options.margin <= 1.0:
            cure = f"Give between {1e3 * LEAST_MARGIN:g} mm and 1 m."
            raise InputError(f"is {1e3 * options.margin:g} mm", cure, key="plan.margin")
        if any(change.redundancy for change in self.changes):
            raise InputError("cannot change a free move's redundancy", "Remove it.", key="changes")
        if self.redundancy and self.move and self.move.joints is not None:
            raise InputError("does not go with given joints", "Remove it.", key="redundancy")
        for key in _others(self.redundancy or Redundancy(), "free", "hand_axes"):
            cure = "The planner decides the spare joints: give only free and hand_axes."
            raise InputError('does not go with profile = "free"', cure, key=f"redundancy.{key}")

    @property
    def free(self) -> bool:
        """Whether it goes by any collision-free way."""
        return self.move is not None and self.move.profile == "free"

    @property
    def planning(self) -> PlanOptions | None:
        if isinstance(self.plan, PlanOptions):
            return self.plan
        planned = bool(self.path or self.free) if self.plan is None else self.plan
        return PlanOptions() if planned else None

    @property
    def tool_speed(self) -> tuple[float, float] | None:
        return (self.speed, self.angular_speed or _ANGULAR_SPEED) if self.speed else None

    @property
    def follows_joints(self) -> bool:
        """Whether the master works out every joint's position over time, before the step begins."""
        move = self.move
        return bool(
            self.planning or self.trajectory or (move and move.joints and (move.via or self.speed))
        )

    @property
    def routed(self) -> bool:
        """Whether it is timed in advance, with its arms at rest."""
        return self.follows_joints or self.speed is not None

    @property
    def keeps_still(self) -> bool:
        acts = self.concerns_behaviours or self.redundancy or self.changes
        return self.action in ("wait", "gripper") and not acts

    def _actions(self) -> list[str]:
        values = {key: getattr(self, key) for key in ACTIONS}
        return [key for key, value in values.items() if value is not None and value is not False]

    @property
    def action(self) -> str:
        return next(iter(self._actions()), "hold")

    @property
    def motion(self) -> str:
        """The kind of motion that the behaviours add to: a profile, "joints" or "hold"."""
        if self.path or self.follows_joints:
            return "cycloid"
        if self.move:
            return self.move.profile if self.move.joints is None else "joints"
        return "hold" if self.action in ("hold", "wait", "gripper") else self.action


def _others(given: Spec, *keys: str) -> list[str]:
    """The keys, apart from those, that do not have their defaults."""
    default = type(given)()
    others = (key for key in given.__struct_fields__ if key not in keys)
    return [key for key in others if getattr(given, key) != getattr(default, key)]


_PATHLESS = ("direct", "spring")
SCENE_ACTIONS = ("obstacle", "remove_obstacle", "sync")  # these belong to no arm
HAND_ACTIONS = ("attach", "detach")  # these move nothing
_INSTANT = (*HAND_ACTIONS, *SCENE_ACTIONS)
ACTIONS = ("move", "path", "trajectory", "wait", "gripper", *_INSTANT)
