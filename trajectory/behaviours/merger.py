"""Runs one unit's behaviours inside the trajectory process."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numba
import numpy as np

from ulna.common.poses import Array, inverse
from ulna.kinematics.arm import Arm
from ulna.kinematics.resolver import Resolver
from ulna.kinematics.solver.state import SOLVER
from ulna.shm.bus import Bus, Reader
from ulna.shm.goals import Result
from ulna.shm.layouts import A_STATE, CONTACT, FORCE, JOYSTICK, RANGE, Layout
from ulna.trajectory.behaviours import bounds, proximity, teleoperation, tick, visual, wrench
from ulna.trajectory.behaviours.base import DEVICES
from ulna.trajectory.behaviours.spec import BEHAVIOURS, FLAGS, PARAMETERS, pack
from ulna.trajectory.behaviours.state import BRAKED, MERGE
from ulna.trajectory.behaviours.visual import TARGET
from ulna.trajectory.behaviours.watchdog import FINE, OVER, Feed, TargetFeed, Verdict, Watchdog
from ulna.trajectory.records import raw

_REST_TIME = 0.2  # s at rest that count as still

_M, _P, _S = (numba.from_dtype(dtype)[::1] for dtype in (MERGE, PARAMETERS, SOLVER))
_JOINTS, _POSE = (numba.types.Array(numba.float64, ndim, "A", readonly=True) for ndim in (1, 2))


def _type(layout: Layout) -> Any:
    return numba.from_dtype(layout.dtype)[::1]


_SIGNATURES = {
    "restart": (tick, (_M, _P, _POSE, _JOINTS, numba.boolean, numba.boolean)),
    "start_tare": (wrench, (_M,)),
    "follow": (tick, (_M, _S, _POSE, _POSE, numba.float64)),
    "gather": (tick, (_M, _P)),
    "gather_posture": (tick, (_M, _P, _S, numba.int64)),
    "weigh": (tick, (_M, _P, numba.float64)),
    "watch": (tick, (_M, _P, _POSE, _type(CONTACT))),
    "merge": (tick, (_M, _P, _S, _type(CONTACT), numba.boolean)),
    "take_force": (wrench, (_M, numba.int64, _type(FORCE), _type(A_STATE))),
    "take_stick": (teleoperation, (_M, _type(JOYSTICK))),
    "take_range": (proximity, (_M, _type(RANGE), _S)),
    "take_target": (visual, (_M, _type(TARGET))),
}


class _Kernels:
    """The compiled entry points, which skip Numba's dispatch. Each is loaded on first use."""

    def __getattr__(self, name: str) -> Any:
        if name not in _SIGNATURES:
            raise AttributeError(name)
        module, signature = _SIGNATURES[name]
        setattr(self, name, entry := getattr(module, name).compile(signature))
        return entry


_KERNELS = _Kernels()


def warm() -> None:
    """Load or compile every kernel that a Merger uses."""
    for name in _SIGNATURES:
        getattr(_KERNELS, name)


class Merger:
    """Turns a reference into the command for the solver: `pose` and `arm_angle`, or `joints`.

    `reached` is the unit's live commanded pose. `pose`, `joints` and `grip_offset` are live too.
    """

    def __init__(
        self,
        bus: Bus,
        name: str,
        arms: Sequence[Arm],
        resolvers: Sequence[Resolver],
        reached: Array,
        dt: float,
    ) -> None:
        self._kernels, self._reached = _KERNELS, reached
        self._state = np.zeros(1, MERGE)
        self._m = m = self._state[0]
        m["dt"], m["hand_count"], m["range"], m["pose"] = dt, len(arms), math.inf, np.eye(4)
        for hand, arm in zip(m["hands"], arms, strict=False):
            flange = arm.model.frame("flange").link_T_frame
            hand["tip_T_flange"] = (inverse(arm.model.link_T_tip) @ flange)[:3]
            hand["mass"], hand["com"] = arm.tool.mass, arm.tool.com
            hand["bias"] = arm.tool.force_bias + arm.tool.torque_bias
        self._solvers = [resolver.memory for resolver in resolvers]
        self._qd, self._solver = resolvers[0].qd, self._solvers[0]
        self._orders = bus.reader(name, BEHAVIOURS)
        self._contact = bus.writer(name, CONTACT) if bus.has(name, CONTACT) else None
        self._report = self._contact.array if self._contact else np.zeros(1, CONTACT.dtype)
        feeds = self._open_feeds(bus, name, arms)
        self.watchdog = Watchdog(feeds, dt)
        self._forces = [feed for feed in feeds if feed.kind == FORCE.name]
        both = np.zeros(2, PARAMETERS)  # those in force, and those before a change
        self._p, self._old = both
        self._settings, self._old_settings = np.split(both, 2)
        self._bytes, self._old_bytes = raw(self._settings), raw(self._old_settings)
        self._sent = raw(self._orders.array["parameters"])
        self._changed, self._flags = False, self._bytes[: len(FLAGS)].cast("?")
        self._now, self._bare = -1, np.eye(4)

        self.pose: Array = m["pose"]
        self.arm_angle = math.nan
        self.joints: Array = m["joints"][: arms[0].model.n]
        self.grip_offset: Array = m["grip_offset"][: len(arms)]
        self.active = False  # there is something to do
        self.moves = False  # and that is more than to watch the bounds
        self.joint_space = False
        self.spring = False  # the reference is a spring's far end
        self.ending = Result.DONE, ""  # how the step ended, and why, once `merge` says OVER
        self.apply(pack((), None, (), arms, lambda *_: None).tobytes())

    def _open_feeds(self, bus: Bus, name: str, arms: Sequence[Arm]) -> list[Feed]:
        kernels, m, feeds = self._kernels, self._state, []

        def having(layout: Layout) -> list[tuple[int, str, Reader]]:
            return [
                (i, f"the {DEVICES[layout.name][0]} of {arm.name}", bus.reader(arm.name, layout))
                for i, arm in enumerate(arms)
                if bus.has(arm.name, layout)
            ]

        def take_force(hand: int, sample: Any, state: Reader) -> bool:
            state.poll()
            return kernels.take_force(m, hand, sample, state.array)

        for i, title, reader in having(FORCE):
            state = bus.reader(arms[i].name, A_STATE)
            feeds.append(Feed(title, reader, partial(take_force, i, reader.array, state)))
        for _, title, reader in having(JOYSTICK)[:1]:
            feeds.append(Feed(title, reader, partial(kernels.take_stick, m, reader.array)))
        for i, title, reader in having(RANGE)[:1]:
            take = partial(kernels.take_range, m, reader.array, self._solvers[i])
            feeds.append(Feed(title, reader, take))
        reader = bus.reader(name, TARGET)
        title, target = f"the stream of visual targets for {name}", reader.array
        seen = m["has_target"].data
        return [*feeds, TargetFeed(title, reader, lambda: kernels.take_target(m, target), seen)]

    @property
    def still(self) -> bool:
        return not self.moves or self._m["calm"] >= _REST_TIME

    @property
    def awaits_target(self) -> bool:
        return bool(self._p["patience"][TARGET.name] and not self._m["has_target"])

    @property
    def squeeze(self) -> float:
        """N with which the hands press on the object between them."""
        return self._m["squeeze"]

    def without_offset(self, pose: Array, arm_angle: float) -> tuple[Array, float]:
        """The reference that would lead to this pose and arm angle."""
        m, bare = self._m, self._bare
        bare[:3, :3], bare[:3, 3] = m["turn"].T @ pose[:3, :3], pose[:3, 3] - m["shift"]
        return bare, arm_angle - m["swing"]

    def take_orders(self) -> None:
        if self._orders.poll():
            self.apply(self._sent)

    def apply(self, parameters: Any) -> None:
        """Take the bytes of new parameters. Unless `restart` follows, the motion blends to them."""
        if not self._changed:
            self._old_bytes[:] = self._bytes
        self._bytes[:] = parameters
        self._changed = True
        self._wanted, self._wants_motion, self._per_arm, self.joint_space, self.spring = self._flags
        if not self.active:  # it has not been following the reference
            self.restart(spring=False)
            self._changed = self._wants_motion
        self.moves |= self._wants_motion  # an offset stays until the step ends
        self.watchdog.watch(self._p["patience"])

    def restart(self, spring: bool = True) -> None:
        """Begin a step from the pose that was reached."""
        if self._wanted or self._contact:
            m, p = self._state, self._settings
            self._kernels.restart(m, p, self._reached, self._qd, spring, self.moves)
        self.moves, self.active, self._changed = self._wants_motion, self._wanted, False
        self.watchdog.restart()

    def coast(self) -> None:
        """The unit brakes by itself in this tick. Go on from wherever that takes it."""
        self._m["coasting"] = BRAKED

    def merge(self, now: int, reference: Array, arm_angle: float) -> Verdict:
        """Advance by one period. After the verdict OVER, `ending` says why."""
        kernels, m, p = self._kernels, self._state, self._settings
        verdict, self._now = self.watchdog.check(now, now == self._now), now
        for feed in self._forces:
            if not feed.patience:  # not in use, but still recorded
                feed.poll()
        kernels.follow(m, self._solver, self._reached, reference, arm_angle)
        if self._changed:
            self._blend_change()
        self._gather(p, self._per_arm)
        fired, self.arm_angle = kernels.merge(m, p, self._solver, self._report, verdict is not FINE)
        if self._contact:
            self._contact.publish(now)
        if verdict is OVER:
            self.ending = Result.FAULT, self.watchdog.reason
        elif fired >= 0:
            self._end_by(fired)
            return OVER
        return verdict

    def _gather(self, p: Any, per_arm: bool) -> None:
        self._kernels.gather(self._state, p)
        for hand, solver in enumerate(self._solvers if per_arm else ()):
            self._kernels.gather_posture(self._state, p, solver, hand)

    def _end_by(self, fired: int) -> None:
        bound = self._p["bounds"][fired]
        result = Result.BOUND if bound["stops_run"] else Result.ENDED
        self.ending = result, bounds.describe(bound, self._m["tripped_value"])

    def _blend_change(self) -> None:
        self._changed = False
        self._gather(self._old_settings, self._old["per_arm"])
        self._kernels.weigh(self._state, self._old_settings, 1.0)
        if self._p["impedance"]["tare"] > self._old["impedance"]["tare"]:
            self._kernels.start_tare(self._state)
        self._gather(self._settings, self._per_arm)
        self._kernels.weigh(self._state, self._settings, -1.0)

    def observe(self, now: int) -> None:
        """Publish the contact, if that has not been done in this tick."""
        if self._contact and now != self._now:
            self._watch(now, self._forces)

    def watch(self, now: int) -> None:
        """In place of `merge`, while braking after a bound: a worse one changes `ending`."""
        self._now = now
        self._m["reference"] = self._reached[:3]  # the way to a stop is no deviation
        fired = self._watch(now, self.watchdog.watched + self._forces)
        if fired >= 0 and self._p["bounds"][fired]["stops_run"]:
            self._end_by(fired)

    def _watch(self, now: int, feeds: list[Feed]) -> int:
        for feed in feeds:
            feed.poll()
        fired = self._kernels.watch(self._state, self._settings, self._reached, self._report)
        if self._contact:
            self._contact.publish(now)
        return fired
