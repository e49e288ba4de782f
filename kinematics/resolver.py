"""The tick's own solver, for use in anyone's loop."""

import math
import warnings
from collections.abc import Iterable, Mapping
from functools import cache
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from numpy.typing import ArrayLike

from ulna.collision.obstacles import Obstacle, pack_obstacles
from ulna.collision.shapes import OBSTACLE
from ulna.common.errors import InputError, located
from ulna.common.jit import Record
from ulna.common.poses import Array, checked_pose
from ulna.kinematics.checks import checked_model, checked_number, far_outside
from ulna.kinematics.model import Model
from ulna.kinematics.redundancy import Redundancy, pack
from ulna.kinematics.solver import blend, clearance, diagnostics, state, step
from ulna.kinematics.solver.chart import UNANCHORED
from ulna.kinematics.solver.explain import explain, out_of_reach
from ulna.kinematics.solver.extension import find_elbow
from ulna.kinematics.solver.state import ADVANCE, BRAKE, CHECKED, FOLLOW, REFRESH, SELF_MOTION

_INSIDE = 1.0 - 1e-9  # keeps rounding from carrying a command over a limit
_STEP = ADVANCE | CHECKED


@cache
def _kernels() -> Any:
    """The compiled entry points. Calling them directly saves Numba's dispatch on every tick."""
    solver, whole, flag = numba.from_dtype(state.SOLVER)[::1], numba.int64, numba.boolean
    return SimpleNamespace(
        step=step.step.compile((solver, whole, numba.float64)),
        adopt=blend.adopt.compile((solver, flag)),
        observe=clearance.observe.compile((solver, solver, whole, flag)),
        start_capsules=clearance.start_capsules.compile((solver,)),
        diagnose=diagnostics.diagnose.compile((solver,)),
    )


def warm() -> None:
    """Load or compile every kernel that a Resolver uses in a tick."""
    _kernels()


class Resolver:
    """Turns hand poses into joint setpoints that are inside all limits. See docs/resolver.md.

    `q`, `qd`, `pose`, `self_motion` and `status` are live, read-only views: copy what you keep.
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
    ) -> None:
        model = checked_model(model)
        if not 1e-6 <= checked_number(dt, "dt") <= 10.0:
            raise InputError(f"{dt} is out of range", "Give a period from 1e-6 to 10 s.", key="dt")
        self.model, self.dt = model, float(dt)
        self._functions = _compiled(functions, model)
        start = model.checked(q0, "q0")
        if problem := far_outside(model, start):
            warnings.warn(f"q0: {problem}. Give radians and metres.", stacklevel=2)
        with located("redundancy"):
            settings = pack(redundancy, model, self._functions)
        packed = pack_obstacles(obstacles)

        self._kernels = _kernels()
        self._step = self._kernels.step
        self.memory = state.new_solver()  # one SOLVER record, which the behaviours' kernels read
        s = self._s = self.memory[0]
        n = s["n"] = model.n
        s["dt"], s["reach"] = dt, _reach(model)
        s["chain"], s["geometry"] = model.chain, model.geometry
        s["lower"][:n], s["upper"][:n] = model.lower, model.upper
        find_elbow(model, s["elbow"])
        s["max_step"][:n] = np.minimum(model.max_velocity * dt * _INSIDE, 1e6)
        s["max_change"][:n] = np.minimum(model.max_acceleration * dt * dt * _INSIDE, 1e6)
        s["per_step"][:n], s["per_change"][:n] = 1 / s["max_step"][:n], 1 / s["max_change"][:n]
        s["velocity_fraction"] = s["acceleration_fraction"] = s["pose"][3, 3] = 1.0
        s["floor"] = -math.inf if floor is None else checked_number(floor, "floor")
        s["self_collision"], s["joint_weights"] = bool(self_collision), 1.0

        self._q, self.target, self._posture = s["q"][:n], s["new_target"], s["new_posture"][:n]
        self._p, self._angle = s["new_p"][: max(n - 6, 0)], s["angle"]
        self._changing = self.memory.view(np.uint8)[: state.CHANGING_BYTES]
        self._saved = np.zeros_like(self._changing)
        self._watching: list[tuple[Resolver, bool]] = []
        self.q, self.qd, self.pose = map(_read_only, (self._q, s["qd"][:n], s["pose"]))
        self.self_motion = _read_only(s["status"]["p"][: len(self._p)])
        self.raw_status: Record = s["status"]  # the same memory, by key only, and much faster
        self.status: Record = self.memory["status"].view(np.recarray)[0]

        self._q[:] = start
        self.apply(settings, at_once=True)
        self.reset(start)
        self.set_obstacles(packed)
        self.diagnose()
        self.save()

    @property
    def arm_angle(self) -> float:
        return float(self._angle["value"])

    def step(
        self,
        pose: ArrayLike,
        arm_angle: float | None = None,
        *,
        self_motion: ArrayLike | None = None,
        posture: ArrayLike | None = None,
    ) -> Array:
        """The next joint setpoint on the way to `pose`. Bad input raises and changes nothing."""
        if self_motion is None and posture is None and not self._watching:
            try:
                self.target[...] = pose
                angle = math.nan if arm_angle is None else arm_angle
                if arm_angle == arm_angle and self._step(self.memory, _STEP, angle):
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
        if not (isinstance(obstacles, np.ndarray) and obstacles.dtype == OBSTACLE):
            obstacles = pack_obstacles(obstacles)
        s = self._s
        s["obstacles"][: len(obstacles)] = obstacles
        s["obstacle_count"], s["age"] = len(obstacles), 0.0
        if len(obstacles):
            self._place_capsules()

    def why_stuck(self) -> str:
        """What held the arm back in its last step, in words; empty if nothing did."""
        return explain(self._s, self.model)

    @property
    def out_of_reach(self) -> bool:
        """Whether reach or a singularity holds the hand back, and no stop or obstacle."""
        return out_of_reach(self._s)

    def diagnose(self) -> Record:
        """Fill in `manipulability`, `sigma` and `cos_mu` of `status`, and return it."""
        self._kernels.diagnose(self.memory)
        return self.status

    # What follows is for a real-time tick: it checks little, and allocates nothing that lasts.

    def advance(
        self, pose: Any, arm_angle: float = math.nan, self_motion: Any = None, posture: Any = None
    ) -> None:
        """`step`, unchecked. An `arm_angle` of nan is not given; nor a pose already in `target`."""
        call = ADVANCE
        if pose is not None:
            self.target[...] = pose
        if self_motion is not None:
            if self.raw_status["scheme"] != SELF_MOTION:
                self._enter_self_motion()
            self._p[:] = self_motion[: len(self._p)]
            call |= state.WITH_SELF_MOTION
        if posture is not None:
            self._posture[:] = posture[: len(self._q)]
            call |= state.WITH_POSTURE
        if self._watching:
            self._observe()
        self._step(self.memory, call, arm_angle)

    def follow(self, q: Any) -> None:
        """One step towards the joints `q`: exactly there if the limits and walls allow it."""
        if len(q) < len(self._q):  # a single number would be taken for every joint
            self.model.checked(q)
        self._posture[:] = q[: len(self._q)]
        if self._watching:
            self._observe()
        self._step(self.memory, FOLLOW, math.nan)

    def brake(self) -> None:
        """One step of the quickest stop that keeps the direction of motion."""
        self._step(self.memory, BRAKE, math.nan)

    def apply(self, settings: Record, *, at_once: bool = False) -> None:
        """Blend to packed settings."""
        s = self._s
        entering = settings["scheme"] == SELF_MOTION != s["settings"]["scheme"]
        same_point = (settings["link_T_point"] == s["chain"]["link_T_tip"]).all()
        s["settings"], s["chain"]["link_T_tip"] = settings, settings["link_T_point"]
        self.status["scheme"] = settings["scheme"]
        self._kernels.adopt(self.memory, at_once)
        if entering:
            s["chart"]["size"] = UNANCHORED
        self._refresh(keep_targets=same_point)

    def reset(self, q: ArrayLike, qd: ArrayLike | None = None) -> None:
        """Start again from `q`, at rest or moving at `qd`. Failed joints work again."""
        s, n = self._s, self.model.n
        q, speeds = self.model.checked(q), 0.0 if qd is None else self.model.checked(qd, "qd")
        self._q[:], s["qd"][:n], s["step"][:n] = q, speeds, speeds * self.dt
        s["pace"] = s["null"] = s["hand"]["blocked"] = s["resting"] = s["wall_count"] = 0
        s["side"] = s["failed"] = s["failures"] = s["elbow"]["side"] = 0
        s["scout"]["wanted"] = s["scout"]["on_branch"] = s["angle"]["anchored"] = 0
        s["elbow"]["room"] = math.inf
        s["chart"]["size"] = UNANCHORED
        self.status["clearance"], self.status["goal_time"] = math.inf, 0.0
        self.status["usage"] = np.abs(s["step"][:n] / s["max_step"][:n]).max()
        self._refresh(keep_targets=False)
        self._kernels.start_capsules(self.memory)

    def hold(self) -> None:
        """Forget the targets so far, and hold the arm angle or self-motion that the arm has now."""
        self._refresh(keep_targets=False)

    def forget_target(self) -> None:
        """Take the hand's last target to be where the hand is. The arm angle's stays."""
        hand = self._s["hand"]
        hand["target"], hand["lag"] = self.pose, 0.0

    def anchor(self) -> None:
        """Put the origin of the self-motion coordinates at the present posture."""
        self._s["chart"]["size"] = UNANCHORED
        self._refresh(keep_targets=True)

    def fail(self, joint: int, position: float | None = None) -> None:
        """Joint `joint` (an index into q) is stuck, at `position`. The others take over."""
        s = self._s
        if not isinstance(joint, int | np.integer) or not 0 <= joint < self.model.n:
            cure = f"Give an index from 0 to {self.model.n - 1}."
            raise InputError(f"there is no joint {joint}", cure, key="joint")
        if position is not None:
            s["q"][joint] = checked_number(position, "position")
        s["failed"][joint], s["step"][joint], s["qd"][joint] = 1, 0.0, 0.0
        s["failures"] = s["failed"].sum()
        self._refresh(keep_targets=True)
        self._kernels.start_capsules(self.memory)

    def watch(self, other: "Resolver", *, carrying: bool = False) -> None:
        """Keep clear of another arm in the same frame. `carrying` exempts the two hands."""
        watching = [entry for entry in self._watching if entry[0] is not other]
        if len(watching) < len(self._watching):
            watching = [(arm, carrying if arm is other else was) for arm, was in self._watching]
        else:
            watching.append((other, carrying))
        if other is self:
            raise InputError("an arm cannot watch itself", "Use self_collision=True.")
        if sum(arm._s["geometry"]["capsules"] for arm, _ in watching) > state.MAX_NEIGHBOURS:
            cure = f"Watch arms with at most {state.MAX_NEIGHBOURS} capsules in all."
            raise InputError("too many arms are watched", cure)
        self._watching = watching
        self._place_capsules()
        other._place_capsules()

    def derate(self, velocity_fraction: float = 1.0, acceleration_fraction: float = 1.0) -> None:
        """Use only these shares of the limits. Stops are still braked for in time."""
        self._s["velocity_fraction"] = min(1.0, max(1e-6, velocity_fraction))
        self._s["acceleration_fraction"] = min(1.0, max(1e-6, acceleration_fraction))

    def save(self) -> None:
        """Remember the motion's state, so that a step can be tried and taken back."""
        self._saved[:] = self._changing

    def restore(self) -> None:
        """Go back to the last `save`. Settings, obstacles and failures must be the same as then."""
        self._changing[:] = self._saved

    def _refresh(self, keep_targets: bool) -> None:
        self._step(self.memory, REFRESH | (state.KEEP_TARGETS if keep_targets else 0), math.nan)

    def _place_capsules(self) -> None:
        if not self._s["watched"]:
            self._s["watched"] = 1
            self._kernels.start_capsules(self.memory)

    def _observe(self) -> None:
        self._s["neighbour_count"] = 0
        for index, (other, carrying) in enumerate(self._watching):
            self._kernels.observe(self.memory, other.memory, index, carrying)

    def _enter_self_motion(self) -> None:
        settings = self._s["settings"].copy()
        settings["scheme"], settings["hand_priority"], settings["spare_speed"] = SELF_MOTION, 1, 1.0
        settings["goal_count"], settings["angle_weight"], settings["angle_value"] = 0, 0.0, math.nan
        settings["hand_weights"][settings["hand_weights"] == 0.0] = 1.0
        self.apply(settings)
        self._angle["share"] = 0.0

    def _checked_self_motion(self, given: ArrayLike) -> Array:
        cure = f"Give a finite number for each of the {len(self._p)} spare joints."
        try:
            p = np.atleast_1d(np.asarray(given, dtype=float))
        except (TypeError, ValueError):
            raise InputError("is not a number", cure, key="self_motion") from None
        if p.shape != self._p.shape or not p.size or not (np.abs(p) < 1e12).all():
            raise InputError(f"does not fit {self.model.name}", cure, key="self_motion")
        return p


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _reach(model: Model) -> float:
    """The arm's size, by which lengths are weighed against angles. A rail does not count."""
    first = next((i for i, link in enumerate(model.links) if i and not link.prismatic), 0)
    offsets = [link.parent_T_link for link in model.links[first + 1 :]] + [model.link_T_tip]
    return max(sum(math.hypot(*offset[:3, 3]) for offset in offsets), 0.05)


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
