"""Runs one unit's behaviours: feeds them the sensors' samples, and calls their compiled tick."""

import math
from collections.abc import Sequence
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np

from ulna.common.jit import Record
from ulna.common.poses import Array, inverse
from ulna.kinematics.arm import Arm
from ulna.kinematics.solver.state import SOLVER
from ulna.kinematics.tick_resolver import TickResolver
from ulna.shm.bus import Bus, Reader
from ulna.shm.goals import Result
from ulna.shm.layouts import A_STATE, CONTACT, FORCE, JOYSTICK, RANGE, Layout
from ulna.trajectory.behaviours import (
    bounds,
    chatter,
    proximity,
    teleoperation,
    tick,
    visual,
    wrench,
)
from ulna.trajectory.behaviours.base import DEVICES
from ulna.trajectory.behaviours.spec import BEHAVIOURS, FLAGS, PARAMETERS, pack
from ulna.trajectory.behaviours.state import BRAKED, MERGE
from ulna.trajectory.behaviours.teleoperation import REMOTE_STICK
from ulna.trajectory.behaviours.visual import TARGET
from ulna.trajectory.behaviours.watchdog import FINE, OVER, ClientFeed, Feed, Verdict, Watchdog
from ulna.trajectory.records import ANY_JOINTS, ANY_POSE, raw

_REST_TIME = 0.2  # s at rest that count as still


def _array_of(dtype: np.dtype) -> Any:
    return numba.from_dtype(dtype)[::1]


@cache
def _kernels() -> Any:
    """The compiled entry points, which skip Numba's dispatch. They are loaded on first use."""
    m, p, solver = map(_array_of, (MERGE, PARAMETERS, SOLVER))
    contact, force, state = map(_array_of, (CONTACT.dtype, FORCE.dtype, A_STATE.dtype))
    pose, joints, flag = numba.typeof(ANY_POSE), numba.typeof(ANY_JOINTS), numba.boolean
    return SimpleNamespace(
        restart=tick.restart.compile((m, p, pose, joints, flag, flag)),
        follow=tick.follow.compile((m, solver, pose, pose, numba.float64)),
        gather=tick.gather.compile((m, p)),
        gather_arm=tick.gather_arm.compile((m, p, solver, numba.int64)),
        add_transient=tick.add_transient.compile((m, p, numba.float64)),
        watch=tick.watch.compile((m, p, pose, contact)),
        merge=tick.merge.compile((m, p, solver, contact, flag)),
        resume_chatter=chatter.resume.compile((m, pose)),
        detect_chatter=chatter.detect.compile((m, p, pose)),
        start_tare=wrench.start_tare.compile((m,)),
        take_force=wrench.take_force.compile((m, numba.int64, force, state)),
        take_state=wrench.take_state.compile((m, numba.int64, state)),
        take_stick=teleoperation.take_stick.compile((m, _array_of(JOYSTICK.dtype))),
        take_camera=teleoperation.take_camera.compile((m, state)),
        take_range=proximity.take_range.compile((m, _array_of(RANGE.dtype), solver)),
        take_target=visual.take_target.compile((m, _array_of(TARGET.dtype))),
    )


def warm() -> None:
    """Load or compile every kernel that a Merger uses."""
    _kernels()


class Merger:
    """Turns a reference into the command for the solver: `pose` and `arm_angle`, or `joints`.

    `reached` is the unit's live commanded pose. `pose`, `joints` and `grip_offset` are live too.
    """

    def __init__(
        self,
        bus: Bus,
        name: str,
        arms: Sequence[Arm],
        resolvers: Sequence[TickResolver],
        reached: Array,
        dt: float,
    ) -> None:
        self._reached, self._state = reached, np.zeros(1, MERGE)
        self._m = m = self._state[0]
        m["dt"], m["hand_count"], m["range"], m["pose"] = dt, len(arms), math.inf, np.eye(4)
        for hand, arm in zip(m["hands"], arms, strict=False):
            flange = arm.model.frame("flange").link_T_frame
            hand["tip_T_flange"] = (inverse(arm.model.link_T_tip) @ flange)[:3]
            hand["mass"], hand["com"] = arm.tool.mass, arm.tool.com
            hand["bias"] = arm.tool.force_bias + arm.tool.torque_bias
        self._solvers = [resolver.memory for resolver in resolvers]
        self._qd, self._solver = resolvers[0].qd, self._solvers[0]
        self._states = [bus.reader(arm.name, A_STATE) for arm in arms]
        self._orders = bus.reader(name, BEHAVIOURS)
        self._contact = bus.writer(name, CONTACT) if bus.has(name, CONTACT) else None
        self._report = self._contact.array if self._contact else np.zeros(1, CONTACT.dtype)
        feeds = self._open_feeds(bus, name, arms)
        self._forces = [feed for feed in feeds if feed.kind == FORCE.name]
        self._holders = {c.owner.encode(): Reader(c) for c in bus if c.layout is A_STATE}
        both = np.zeros(2, PARAMETERS)  # those in force, and those before a change
        self._p, self._old = both
        self._settings, self._old_settings = np.split(both, 2)
        self._bytes, self._old_bytes = raw(self._settings), raw(self._old_settings)
        self.watchdog = Watchdog(feeds, self._settings["patience"], dt)
        self._sent = raw(self._orders.array["parameters"])
        self._changed, self._flags = False, self._bytes[: len(FLAGS)].cast("?")
        self._now, self._bare = -1, np.eye(4)

        self.pose: Array = m["pose"]
        self.arm_angle = math.nan
        self.joints: Array = m["joints"][: arms[0].model.n]
        self.grip_offset: Array = m["grip_offset"][: len(arms)]
        self.active = False  # `merge` has to be called
        self.moves = False  # and it changes the command, besides watching the bounds
        self.ending = Result.DONE, ""  # how the step ended, and why, once `merge` says OVER
        self.apply(pack((), None, (), arms, lambda *_: None).tobytes())

    def _open_feeds(self, bus: Bus, name: str, arms: Sequence[Arm]) -> list[Feed]:
        m, feeds = self._state, []

        def having(layout: Layout) -> list[tuple[int, str, Reader]]:
            return [
                (i, f"the {DEVICES[layout.name][0]} of {arm.name}", bus.reader(arm.name, layout))
                for i, arm in enumerate(arms)
                if bus.has(arm.name, layout)
            ]

        def take(kernel: str, *arguments: Any) -> bool:
            return getattr(_kernels(), kernel)(m, *arguments)

        def take_force(hand: int, sample: Any, state: Reader) -> bool:
            state.poll()
            # Until the arm is measured, the tool's weight cannot be told from contact.
            return bool(state.header[0]) and _kernels().take_force(m, hand, sample, state.array)

        for i, title, reader in having(FORCE):
            state = bus.reader(arms[i].name, A_STATE)
            feeds.append(Feed(title, reader, partial(take_force, i, reader.array, state)))
        for _, title, reader in having(JOYSTICK)[:1]:
            feeds.append(Feed(title, reader, partial(take, "take_stick", reader.array)))
        for i, title, reader in having(RANGE)[:1]:
            take_range = partial(take, "take_range", reader.array, self._solvers[i])
            feeds.append(Feed(title, reader, take_range))
        for layout, title, kernel, seen in (
            (TARGET, f"the stream of visual targets for {name}", "take_target", "has_target"),
            (REMOTE_STICK, f"the remote operator's stick for {name}", "take_stick", "dead_man"),
        ):
            reader = bus.reader(name, layout)
            feeds.append(
                ClientFeed(title, reader, partial(take, kernel, reader.array), m[seen].data)
            )
        return feeds

    @property
    def still(self) -> bool:
        return not self.moves or self._m["rest_time"] >= _REST_TIME

    @property
    def velocity(self) -> Array | None:
        """Of the offset and of its arm angle, if there is an offset."""
        return self._m["velocity"] if self.moves else None

    @property
    def awaits_target(self) -> bool:
        return bool(self._p["patience"][TARGET.name] and not self._m["has_target"])

    @property
    def squeeze(self) -> float:
        """N with which the hands press on the object between them."""
        return self._m["squeeze"]

    @property
    def internal_torque(self) -> float:
        """N m with which they bend or twist it."""
        return self._m["internal_torque"]

    def without_offset(self, pose: Array, arm_angle: float) -> tuple[Array, float]:
        """The reference that, with the behaviours' offset, gives this pose and arm angle."""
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
        self._m["weighs_held"] = not self._p["impedance"]["payload"]
        self._wanted, self._wants_motion, self._per_arm = self._flags[:3]
        self.in_joints, self.spring, self._feels = self._flags[3:]
        self._camera = self._holders.get(self._p["teleoperation"]["camera_on"])
        if not self.active:  # it has not been following the reference
            self.restart(spring=False)
            self._changed = self._wants_motion
        self.moves |= self._wants_motion  # an offset stays until the step ends
        self.watchdog.update()

    def carry(self, loads: Sequence[Record]) -> None:
        """Take the `mass` and `com` of what each hand holds, whose weight is not contact."""
        for hand, load in zip(self._m["hands"], loads, strict=False):
            hand["held_mass"], hand["held_com"] = load["mass"], load["com"]

    def restart(self, spring: bool = True) -> None:
        """Begin a step from the pose that was reached."""
        if self._wanted or self._contact:
            m, p = self._state, self._settings
            _kernels().restart(m, p, self._reached, self._qd, spring, self.moves)
            _kernels().resume_chatter(m, self._reached)
        self.moves, self.active, self._changed = self._wants_motion, self._wanted, False
        self.watchdog.restart()

    def coast(self) -> None:
        """The unit brakes by itself in this tick. Go on from wherever that takes it."""
        self._m["coasting"] = BRAKED

    def set_period(self, period: float) -> None:
        """The behaviours run on the program's clock, so the override slows them with the move."""
        self._m["dt"] = period or self._m["dt"]

    def stand(self, now: int) -> Verdict:
        """In the place of `merge` during a pause. Only a bound that stops the run can fire."""
        self.coast()
        self._m["deflection"] = 0.0  # the stick may be let go meanwhile
        return self._watch_for_stop(now)

    def merge(self, now: int, reference: Array, arm_angle: float) -> Verdict:
        """Advance by one period. After the verdict OVER, `ending` says why."""
        kernels, m, p = _kernels(), self._state, self._settings
        verdict, self._now = self.watchdog.check(now, now == self._now), now
        for feed in self._forces:
            if not feed.patience:  # not in use, but still recorded
                feed.poll()
        if self._feels:
            self._feel()
        if self._camera:
            self._camera.poll()
            kernels.take_camera(m, self._camera.array)
        kernels.follow(m, self._solver, self._reached, reference, arm_angle)
        if self._changed:
            self._blend_change()
        self._gather(p, self._per_arm)
        if self._forces:
            kernels.detect_chatter(m, p, self._reached)
        fired, self.arm_angle = kernels.merge(m, p, self._solver, self._report, verdict is not FINE)
        if self._contact:
            self._contact.publish(now)
        if verdict is OVER:
            self.ending = Result.FAULT, self.watchdog.reason
        elif fired >= 0:
            self._end_by(fired)
            return OVER
        return verdict

    def _feel(self) -> None:
        for index, state in enumerate(self._states):
            state.poll()
            _kernels().take_state(self._state, index, state.array)

    def _gather(self, p: Any, per_arm: bool) -> None:
        _kernels().gather(self._state, p)
        for hand, solver in enumerate(self._solvers if per_arm else ()):
            _kernels().gather_arm(self._state, p, solver, hand)

    def _end_by(self, fired: int) -> None:
        bound = self._p["bounds"][fired]
        result = Result.BOUND if bound["stops_run"] else Result.ENDED
        self.ending = result, bounds.describe(bound, self._m["tripped_value"])

    def _blend_change(self) -> None:
        self._changed = False
        self._gather(self._old_settings, self._old["per_arm"])
        _kernels().add_transient(self._state, self._old_settings, 1.0)
        if self._p["impedance"]["tare"] > self._old["impedance"]["tare"]:
            _kernels().start_tare(self._state)
        self._gather(self._settings, self._per_arm)
        _kernels().add_transient(self._state, self._settings, -1.0)

    def observe(self, now: int) -> None:
        """Publish the contact, if that has not been done in this tick."""
        if self._contact and now != self._now:
            self._watch(now, self._forces)

    def watch(self, now: int) -> None:
        """While braking after a bound, watch for one that stops the run: it replaces `ending`."""
        self._m["reference"] = self._reached[:3]  # the braking distance counts as no deviation
        self._watch_for_stop(now)
        _kernels().detect_chatter(self._state, self._settings, self._reached)  # the blow goes on

    def _watch_for_stop(self, now: int) -> Verdict:
        self._now = now
        fired = self._watch(now, self.watchdog.watched + self._forces)
        if fired < 0 or not self._p["bounds"][fired]["stops_run"]:
            return FINE
        self._end_by(fired)
        return OVER

    def _watch(self, now: int, feeds: list[Feed]) -> int:
        for feed in feeds:
            feed.poll()
        if self._feels:
            self._feel()
        fired = _kernels().watch(self._state, self._settings, self._reached, self._report)
        if self._contact:
            self._contact.publish(now)
        return fired
