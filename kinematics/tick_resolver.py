"""The resolver as a real-time tick uses it: it checks little, and allocates nothing that lasts."""

import math
from functools import cache
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from numpy.typing import ArrayLike

from ulna.collision.shapes import OBSTACLE
from ulna.common.errors import InputError
from ulna.common.jit import Record
from ulna.common.poses import Array
from ulna.common.records import aligned_blank
from ulna.kinematics.model import Model
from ulna.kinematics.solver import interface, step
from ulna.kinematics.solver.explain import collision, explain, out_of_reach, stopping_short
from ulna.kinematics.solver.extension import find_elbow
from ulna.kinematics.solver.scene import AT_FLOOR, MARGIN, MAX_NEIGHBOURS
from ulna.kinematics.solver.self_motion import UNANCHORED
from ulna.kinematics.solver.settings import SELF_MOTION, SETTINGS
from ulna.kinematics.solver.state import CHANGING, SOLVER

_INSIDE = 1.0 - 1e-9  # keeps rounding from carrying a command over a limit
_IDENTITY = np.eye(4)


@cache
def _kernels() -> Any:
    """The compiled entry points. Calling them directly saves Numba's dispatch on every tick."""
    solver = numba.from_dtype(SOLVER)[::1]
    obstacles, pose = numba.from_dtype(OBSTACLE)[::1], numba.float64[:, ::1]
    return SimpleNamespace(
        step=step.step.compile((solver, numba.int64, numba.float64)),
        set_obstacles=interface.set_obstacles.compile((solver, obstacles, pose)),
        set_gripper_width=interface.set_gripper_width.compile((solver, numba.float64)),
        diagnose=interface.diagnose.compile((solver,)),
    )


def warm() -> None:
    """Load or compile every kernel that a resolver uses in a tick."""
    _kernels()


class TickResolver:
    """`q`, `qd`, `pose`, `self_motion` and `status` are live, read-only views: copy what you keep.

    `settings` is a SETTINGS record, from `redundancy.pack`. Compiled code may pass `memory` to the
    functions of `solver/interface.py`.
    """

    def __init__(
        self,
        model: Model,
        q0: Array,
        dt: float,
        settings: Record,
        self_collision: bool = False,
        floor: float | None = None,
    ) -> None:
        self.model, self.dt, self._kernels = model, dt, _kernels()
        self._step, self.memory = self._kernels.step, aligned_blank(SOLVER)
        s, n = self.memory[0], model.n
        self._s, arm, scene = s, s["arm"], s["scene"]
        arm["n"], arm["dt"], arm["reach"], arm["chain"] = n, dt, _reach(model), model.chain
        arm["lower"][:n], arm["upper"][:n] = model.lower, model.upper
        for kind, limit in (
            ("step", model.max_velocity * dt),
            ("change", model.max_acceleration * dt * dt),
        ):
            arm[f"max_{kind}"][:n] = np.minimum(limit * _INSIDE, 1e6)
            arm[f"per_{kind}"][:n] = 1 / arm[f"max_{kind}"][:n]
        arm["velocity_fraction"] = arm["acceleration_fraction"] = arm["pose"][3, 3] = 1.0
        scene["geometry"], scene["self_collision"] = model.geometry, bool(self_collision)
        scene["margin"], scene["bit"] = MARGIN, -1
        scene["floor"], s["goals"]["joint_weights"] = -math.inf if floor is None else floor, 1.0
        find_elbow(model, s["elbow"])

        self._arm, self._scene, self._q, targets = arm, scene, arm["q"][:n], s["targets"]
        self.target, self._joints = targets["pose"], targets["joints"][:n]
        self._p = targets["p"][: max(n - 6, 0)]
        self._bytes, self._angle = self.memory.view(np.uint8).data, self.memory["arm"]["angle"].data
        self._changing = self._bytes[CHANGING]
        self._saved = memoryview(bytearray(self._changing))
        self._watching: list[TickResolver] = []  # which keeps their memory alive
        self.q, self.qd, self.pose = map(_read_only, (self._q, arm["qd"][:n], arm["pose"]))
        self.self_motion = _read_only(s["status"]["p"][: len(self._p)])
        self.raw_status: Record = s["status"]  # the same memory, by key only, and much faster
        self.status: Record = self.memory["status"].view(np.recarray)[0]

        self._velocity_share = self._override = 1.0
        self._hand_speeds = math.inf, math.inf  # the settings' own, linear and angular
        self._q[:] = q0
        self.apply(settings, at_once=True)
        self.reset(q0)
        self.set_scene(np.zeros(0, OBSTACLE), _IDENTITY)
        self.diagnose()
        self.save()

    @property
    def arm_angle(self) -> float:
        """The last setpoint's, in rad."""
        return self._angle[0]

    def advance(
        self, pose: Any, arm_angle: float = math.nan, self_motion: Any = None, posture: Any = None
    ) -> None:
        """One step towards `pose`, or `target` if that is None. An angle of nan is not given."""
        mode = step.POSE
        if pose is not None:
            self.target[...] = pose
        if self_motion is not None:
            if self.raw_status["scheme"] != SELF_MOTION:
                self._enter_self_motion()
            self._p[:], mode = self_motion[: len(self._p)], step.POSE_AND_P
        if posture is not None:
            self._joints[:], mode = posture[: len(self._q)], step.POSE_AND_JOINTS
        self._step(self.memory, mode, arm_angle)

    def follow(self, q: Any) -> None:
        """One step towards the joints `q`: exactly there, if limits and collisions allow it."""
        if len(q) < len(self._q):  # a single number would be taken for every joint
            self.model.checked(q)
        self._joints[:] = q[: len(self._q)]
        self._do(step.JOINTS)

    def brake(self) -> None:
        """One step of the quickest stop that keeps the direction of motion."""
        self._do(step.BRAKE)

    def apply(self, settings: Record, *, at_once: bool = False) -> None:
        """Blend to packed settings."""
        self._bytes[: SETTINGS.itemsize] = settings.tobytes()  # far faster than field by field
        self._hand_speeds = self._s["settings"]["speed"], self._s["settings"]["angular_speed"]
        self.override(self._override)
        self._do(step.JUMP_TO_SETTINGS if at_once else step.BLEND_TO_SETTINGS)

    def set_obstacles(self, obstacles: Any) -> None:
        """Replace the obstacles by an array of OBSTACLE. They then move at their velocity."""
        self.set_scene(np.ascontiguousarray(obstacles), _IDENTITY)

    def set_scene(self, obstacles: Any, link_T_world: Array) -> None:
        """The same. Those that this arm holds go with its last link, as if that had this pose."""
        self._kernels.set_obstacles(self.memory, obstacles, link_T_world)

    @property
    def holds(self) -> bool:
        """Whether the hand holds an object."""
        geometry = self._scene["geometry"]
        return geometry["parts"] > geometry["own_parts"]

    def set_index(self, index: int) -> None:
        """Which bit of an obstacle's `touchable` and `holders` is this arm's. By default, all."""
        self._scene["bit"] = 1 << index

    def set_margin(self, margin: float) -> None:
        """The gap that the arm keeps from obstacles, in m."""
        self._scene["margin"] = margin

    def set_gripper_width(self, width: float) -> None:
        """Move the model's fingers to an opening of `width` m."""
        self._kernels.set_gripper_width(self.memory, width)

    def set_payload(self, mass: float, com: Array) -> None:
        """What the hand holds, for the goals that weigh gravity. `com` is in the last link."""
        chain, last = self._arm["chain"], self.model.links[-1]
        index, total = len(self.model.links) - 1, last.mass + mass
        chain["mass"][index] = total
        chain["com"][index] = last.com + (com - last.com) * (mass and mass / total)

    def reset(self, q: ArrayLike, qd: ArrayLike | None = None) -> None:
        """Start again from `q`, at rest or moving at `qd`. Failed joints work again."""
        arm, n = self._arm, self.model.n
        q, speeds = self.model.checked(q), 0.0 if qd is None else self.model.checked(qd, "qd")
        self._q[:], arm["qd"][:n], arm["step"][:n] = q, speeds, speeds * self.dt
        self._do(step.RESET)

    def hold(self) -> None:
        """Forget the targets so far, and hold the arm angle or self-motion that the arm has now."""
        self._do(step.HOLD)

    def forget_target(self) -> None:
        """Take the hand's last target to be where the hand is. The arm angle's stays."""
        hand = self._s["hand"]
        hand["target"], hand["lag"] = self.pose, 0.0

    def anchor(self) -> None:
        """Put the origin of the self-motion coordinates at the present posture."""
        self._s["chart"]["size"] = UNANCHORED
        self._do(step.REFRESH)

    def fail(self, joint: int, position: float | None = None) -> None:
        """Joint `joint` (an index into q) is stuck, at `position`. The others take over."""
        arm = self._arm
        if position is not None:
            arm["q"][joint] = position
        arm["failed"][joint], arm["step"][joint], arm["qd"][joint] = 1, 0.0, 0.0
        arm["failures"] = arm["failed"].sum()
        self._do(step.REFRESH)

    def watch(self, other: "TickResolver", *, carrying: bool = False) -> None:
        """Keep clear of another arm in the same frame. `carrying` exempts the two hands."""
        if other is self:
            raise InputError("an arm cannot watch itself", "Use self_collision=True.")
        if other not in self._watching:
            if len(self._watching) == MAX_NEIGHBOURS:
                raise InputError("too many arms are watched", f"Watch at most {MAX_NEIGHBOURS}.")
            self._watching.append(other)
        addresses = (other.memory[part].ctypes.data for part in ("arm", "scene"))
        self._scene["neighbours"][self._watching.index(other)] = (*addresses, carrying)
        self._scene["neighbour_count"] = len(self._watching)

    def watches(self, other: "TickResolver") -> bool:
        """Whether it keeps clear of that arm."""
        return other in self._watching

    def derate(self, velocity_fraction: float = 1.0, acceleration_fraction: float = 1.0) -> None:
        """Use only these shares of the limits. Joints still brake in time for their ends."""
        self._velocity_share = min(1.0, max(1e-6, velocity_fraction))
        self._arm["velocity_fraction"] = self._velocity_share * self._override
        self._arm["acceleration_fraction"] = min(1.0, max(1e-6, acceleration_fraction))

    def override(self, share: float) -> None:
        """Scale the joints' speed limits, and the hand's in the settings, by that share."""
        self._override, settings, (linear, angular) = share, self._s["settings"], self._hand_speeds
        self._arm["velocity_fraction"] = self._velocity_share * share
        settings["speed"], settings["angular_speed"] = share * linear, share * angular

    def save(self) -> None:
        """Remember the motion's state, so that a step can be tried and taken back."""
        self._saved[:] = self._changing

    def restore(self) -> None:
        """Go back to the last `save`. Settings, obstacles and failures must be the same as then."""
        self._changing[:] = self._saved

    def why_stuck(self) -> str:
        """What held the arm back in its last step, in words; empty if nothing did."""
        return explain(self._s, self.model)

    @property
    def out_of_reach(self) -> bool:
        """Whether reach or a singularity holds the hand back, and no joint limit or obstacle."""
        return out_of_reach(self._s)

    @property
    def stopping_short(self) -> bool:
        """Whether a collision constraint held the last step back."""
        return stopping_short(self._s)

    def hand_contacts(self) -> list[Record]:
        """Where the hand or its load was near an obstacle or the floor, as the last step began."""
        contacts = self._scene["contacts"][: self._scene["contact_count"]]
        in_hand = self._scene["geometry"]["part"]["in_hand"]
        return [c for c in contacts if in_hand[c["cause"][1]] and c["cause"][0] <= AT_FLOOR]

    def describe(self, cause: Any) -> str:
        """A contact's cause, in words."""
        return collision(self._scene, cause)

    def diagnose(self) -> Record:
        """Fill in `manipulability`, `sigma` and `cos_mu` of `status`, and return it."""
        self._kernels.diagnose(self.memory)
        return self.status

    def _do(self, mode: int) -> None:
        self._step(self.memory, mode, math.nan)

    def _enter_self_motion(self) -> None:
        settings = self._s["settings"]
        settings["scheme"], settings["hand_priority"], settings["spare_speed"] = SELF_MOTION, 1, 1.0
        settings["goal_count"], settings["angle_weight"], settings["angle_value"] = 0, 0.0, math.nan
        settings["hand_weights"][settings["hand_weights"] == 0.0] = 1.0
        self._do(step.BLEND_TO_SETTINGS)
        self._s["angle"]["share"] = 0.0


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _reach(model: Model) -> float:
    """The arm's size, by which lengths are weighed against angles. A rail does not count."""
    first = next((i for i, link in enumerate(model.links) if i and not link.prismatic), 0)
    offsets = [link.parent_T_link for link in model.links[first + 1 :]] + [model.link_T_tip]
    return max(sum(math.hypot(*offset[:3, 3]) for offset in offsets), 0.05)
