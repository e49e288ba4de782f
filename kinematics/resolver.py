"""The tick's own solver with its input checked, for use in anyone's loop."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ulna.collision.obstacles import Obstacle, pack_obstacles
from ulna.common.errors import InputError, located
from ulna.common.poses import Array, checked_pose
from ulna.kinematics.checks import checked_model, checked_number, far_outside
from ulna.kinematics.model import Model
from ulna.kinematics.redundancy import Redundancy, pack
from ulna.kinematics.solver.step import CHECKED_POSE
from ulna.kinematics.tick_resolver import TickResolver, warm

__all__ = ["Resolver", "warm"]


class Resolver(TickResolver):
    """Turns hand poses into joint setpoints that are inside all limits. See docs/resolver.md.

    model, q0, dt: the arm, the joints at which it rests, and the period of `step` in s.
    redundancy: what the spare joints do; by default they hold the arm angle where that is cheap.
    obstacles: `Obstacle`s, or tables of their keys, in the base frame.
    self_collision, floor: stop short of the arm's own links; of a floor at this height in m.
    functions: those from `kinematic_function` that the goals name.
    detours: whether it may go round to a distant goal.

    `q`, `qd`, `pose` and `self_motion` are the last setpoint, its speed and its coordinates, and
    `status` has its errors. They are live, read-only views: copy what you keep. `model` and `dt`
    are as given.
    """

    def __init__(
        self,
        model: Model,
        q0: ArrayLike,
        dt: float = 0.0025,
        *,
        redundancy: Redundancy | Mapping[str, Any] | None = None,
        obstacles: Iterable[Obstacle | Mapping[str, Any]] = (),
        self_collision: bool = False,
        floor: float | None = None,
        functions: Iterable[Any] | Mapping[str, Any] = (),
        detours: bool = True,
    ) -> None:
        model = checked_model(model)
        if not 1e-6 <= checked_number(dt, "dt") <= 10.0:
            raise InputError(f"{dt} is out of range", "Give a period from 1e-6 to 10 s.", key="dt")
        self._functions = _compiled(functions, model)
        start = model.checked(q0, "q0")
        if problem := far_outside(model, start):
            warnings.warn(f"q0: {problem}. Give radians and metres.", stacklevel=2)
        with located("redundancy"):
            settings = pack(redundancy, model, self._functions)
        packed = pack_obstacles(obstacles)
        floor = None if floor is None else checked_number(floor, "floor")
        super().__init__(model, start, float(dt), settings, self_collision, floor)
        self._s["restart"]["may_detour"] = bool(detours)
        self.set_obstacles(packed)
        self.save()

    def step(
        self,
        pose: ArrayLike,
        arm_angle: float | None = None,
        *,
        self_motion: ArrayLike | None = None,
        posture: ArrayLike | None = None,
    ) -> Array:
        """The next joint setpoint on the way to `pose`, the tip's 4x4 target in the base frame.

        At most one of the others says what the spare joints do: go to an `arm_angle` or to
        `self_motion` coordinates, in rad, or get near to the joints `posture`. Bad input raises
        `InputError` and changes nothing.
        """
        if self_motion is None and posture is None:
            try:
                self.target[...] = pose
                angle = math.nan if arm_angle is None else arm_angle
                if arm_angle == arm_angle and self._step(self.memory, CHECKED_POSE, angle):
                    return self._q.copy()
            except (TypeError, ValueError, OverflowError):
                pass  # the checks below say what is wrong
        pose = checked_pose(pose)
        if sum(given is not None for given in (arm_angle, self_motion, posture)) > 1:
            problem = "arm_angle, self_motion and posture each decide the spare joints"
            raise InputError(problem, "Give only one of them.")
        self.advance(
            pose,
            math.nan if arm_angle is None else checked_number(arm_angle, "arm_angle"),
            None if self_motion is None else self._checked_self_motion(self_motion),
            None if posture is None else self.model.checked(posture, "posture"),
        )
        return self._q.copy()

    def configure(
        self, redundancy: Redundancy | Mapping[str, Any] | None = None, **keys: Any
    ) -> None:
        """Blend to other settings: a `Redundancy`, or its keys. Those left out are defaults."""
        if keys and redundancy is not None:
            raise InputError("both settings and keys are given", "Give one or the other.")
        self.apply(pack(keys or redundancy, self.model, self._functions))

    def set_obstacles(self, obstacles: Any) -> None:
        """Replace the obstacles, by a list or a packed array. They then move at their velocity."""
        super().set_obstacles(pack_obstacles(obstacles))

    def set_gripper_width(self, width: float) -> None:
        """Move the model's fingers to an opening of `width` m."""
        super().set_gripper_width(checked_number(width, "width"))

    def fail(self, joint: int, position: float | None = None) -> None:
        """Joint `joint` (an index into q) is stuck, at `position`. The others take over."""
        if not isinstance(joint, int | np.integer) or not 0 <= joint < self.model.n:
            cure = f"Give an index from 0 to {self.model.n - 1}."
            raise InputError(f"there is no joint {joint}", cure, key="joint")
        super().fail(joint, None if position is None else checked_number(position, "position"))

    def _checked_self_motion(self, given: ArrayLike) -> Array:
        cure = f"Give a finite number for each of the {len(self._p)} spare joints."
        try:
            p = np.atleast_1d(np.asarray(given, dtype=float))
        except (TypeError, ValueError):
            raise InputError("is not a number", cure, key="self_motion") from None
        if p.shape != self._p.shape or not p.size or not (np.abs(p) < 1e12).all():
            raise InputError(f"does not fit {self.model.name}", cure, key="self_motion")
        return p


def _compiled(functions: Iterable[Any] | Mapping[str, Any], model: Model) -> dict[str, Any]:
    if not functions:
        return {}
    if callable(functions):
        functions = [functions]
    from ulna.kinematics.functions import kinematic_function

    if isinstance(functions, Mapping):
        named = {name: kinematic_function(each) for name, each in functions.items()}
    else:
        named = {each.name: each for each in map(kinematic_function, functions)}
    for function in named.values():
        function.check(model)
    return named
