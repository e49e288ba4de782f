"""Runs one unit's behaviours inside the trajectory process."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numba
import numpy as np

from ulna.common.jit import Record
from ulna.common.poses import Array, inverse
from ulna.kinematics.arm import Arm
from ulna.kinematics.resolver import Resolver
from ulna.kinematics.solver.state import SOLVER
from ulna.shm.bus import Bus, Reader
from ulna.shm.goals import Result
from ulna.shm.layouts import A_STATE, CONTACT, FORCE, JOYSTICK, RANGE, Layout
from ulna.trajectory.behaviours import bounds, proximity, teleoperation, tick, visual, wrench
from ulna.trajectory.behaviours.base import DEVICES
from ulna.trajectory.behaviours.spec import BEHAVIOURS, PARAMETERS, TARGET, pack
from ulna.trajectory.behaviours.state import BRAKED, MERGE

FINE, OVERDUE, OVER = range(3)  # what `merge` returns

GRACE = 0.004  # s beyond a sensor's period before the unit brakes: two ticks at 400 Hz
TIMEOUT = 0.1  # s beyond it before the fault latches
_FIRST_SAMPLE = 3.0  # s that a device may take to connect
_CALM = 0.2  # s at rest that count as still
_OF_A_STEP = (
    *("shift", "swing", "stride", "carry", "leeway", "coasting", "grip_offset"),
    *("elapsed", "calm", "phase", "taring", "has_target"),
)
_POSTURAL = ("joint_limits", "singularity", "obstacles", "manipulability")

_M, _P, _S = (numba.from_dtype(dtype)[::1] for dtype in (MERGE, PARAMETERS, SOLVER))
_POSE = numba.types.Array(numba.float64, 2, "A", readonly=True)


def _type(layout: Layout) -> Any:
    return numba.from_dtype(layout.dtype)[::1]


_SIGNATURES = {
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


class _Feed:
    """A stream of samples, and how long it has been silent, counted in periods of control time."""

    def __init__(self, title: str, reader: Reader, take: Callable[[], bool]) -> None:
        self.title, self.reader, self.take = title, reader, take
        self.kind = reader.channel.layout.name
        self.patience = 0.0  # s of silence after which it is overdue; 0 while it is not in use
        self.silence = 0.0
        self.heard = 0  # the stamp of the last good sample

    def resume(self, now: int) -> None:
        """Come back into use. A sample from long ago is overdue, not news."""
        sample = self.reader.latest()
        self.heard = int(sample["stamp"])
        self.silence = min((now - sample["stamp"]) * 1e-9, self.patience)
        if not (sample["seq"] and self.take()):
            self.silence = self.patience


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
        self._kernels, self._dt, self._reached = _KERNELS, dt, reached
        self._state = np.zeros(1, MERGE)
        self._m = m = self._state[0]
        m["dt"], m["hand_count"], m["range"], m["pose"] = dt, len(arms), math.inf, np.eye(4)
        for hand, arm in zip(m["hands"], arms, strict=False):
            flange = arm.model.frame("flange").link_T_frame
            hand["tip_T_flange"] = (inverse(arm.model.link_T_tip) @ flange)[:3]
            hand["mass"], hand["com"] = arm.tool.mass, arm.tool.com
            hand["bias"] = arm.tool.force_bias + arm.tool.torque_bias
        self._solvers = [resolver.memory for resolver in resolvers]
        self._speeds = resolvers[0].qd
        self._solver = self._solvers[0]
        self._orders = bus.reader(name, BEHAVIOURS)
        self._contact = bus.writer(name, CONTACT) if bus.has(name, CONTACT) else None
        self._account = self._contact.array if self._contact else np.zeros(1, CONTACT.dtype)
        self._feeds = self._open_feeds(bus, name, arms)
        self._forces = [feed for feed in self._feeds if feed.kind == FORCE.name]
        self._watched: list[_Feed] = []
        self._resuming: list[_Feed] = []
        self._postural: list[tuple[Any, int]] = []
        self._parameters = np.zeros(2, PARAMETERS)  # those in force, and those before a change
        self._p, self._old = self._parameters
        self._settings, self._old_settings = np.split(self._parameters, 2)
        self._changed, self._now, self._bare = False, -1, np.eye(4)

        self.pose: Array = m["pose"]
        self.arm_angle = math.nan
        self.joints: Array = m["joints"][: arms[0].model.n]
        self.grip_offset: Array = m["grip_offset"][: len(arms)]
        self.active = False  # there is something to do
        self.moves = False  # and that is more than to watch the bounds
        self.joint_space = False
        self.spring = False  # the reference is a spring's far end
        self.valid_for = 0.0  # s until the first sensor in use is overdue; 0 if there is none
        self.ending = Result.DONE, ""  # how the step ended, and why, once `merge` says OVER
        self.apply(pack((), None, (), arms, lambda *_: None))
        self.restart()

    def _open_feeds(self, bus: Bus, name: str, arms: Sequence[Arm]) -> list[_Feed]:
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
            feeds.append(_Feed(title, reader, partial(take_force, i, reader.array, state)))
        for _, title, reader in having(JOYSTICK)[:1]:
            feeds.append(_Feed(title, reader, partial(kernels.take_stick, m, reader.array)))
        for i, title, reader in having(RANGE)[:1]:
            take = partial(kernels.take_range, m, reader.array, self._solvers[i])
            feeds.append(_Feed(title, reader, take))
        reader = bus.reader(name, TARGET)
        title, target = f"the stream of visual targets for {name}", reader.array
        return [*feeds, _Feed(title, reader, lambda: kernels.take_target(m, target))]

    @property
    def still(self) -> bool:
        return not self.moves or self._m["calm"] >= _CALM

    @property
    def awaits_target(self) -> bool:
        sight = self._p["visual"]
        return bool(sight["on"] and not sight["scripted"] and not self._m["has_target"])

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
            self.apply(self._orders.data["parameters"])

    def apply(self, parameters: Record) -> None:
        """Replace the parameters. Unless `restart` follows, the motion blends over to them."""
        if not self._changed:
            self._parameters[1] = self._p
        self._parameters[0] = parameters
        p, self._changed = self._p, True
        if not self.active:  # it has not been following the reference
            self.restart(spring=False)
            self._changed = bool(p["moves"])
        self.moves |= bool(p["moves"])  # an offset stays until the step ends
        self.active |= self._wanted()
        self.joint_space, self.spring = bool(p["teleoperation"]["in_joints"]), bool(p["spring"])
        self._postural = self._postures(p)
        self._choose_feeds()

    def _wanted(self) -> bool:
        p = self._p
        return bool(p["moves"] or p["bound_count"] or p["impedance"]["tare"])

    def _postures(self, p: Record) -> list[tuple[Any, int]]:
        wanted = any(p[name]["on"] for name in _POSTURAL)
        return [(solver, i) for i, solver in enumerate(self._solvers) if wanted]

    def _choose_feeds(self) -> None:
        p, sight = self._p, self._p["visual"]
        for feed in self._feeds:
            if feed.kind == TARGET.name:
                patience = sight["timeout"] if sight["on"] and not sight["scripted"] else 0.0
            else:
                patience = (period := p["periods"][feed.kind]) and period + GRACE
            if patience and not feed.patience:
                self._resuming.append(feed)
            feed.patience = float(patience)
        self._watched = [feed for feed in self._feeds if feed.patience]

    def restart(self, spring: bool = True) -> None:
        """Begin a step from the pose that was reached: offsets become zero, velocities go on."""
        m, p = self._m, self._p
        m["pose"], m["reference"], m["turn"] = self._reached, self._reached[:3], np.eye(3)
        for name in _OF_A_STEP:
            m[name] = 0
        m["reached"], m["hands"]["give"], m["hands"]["carry"] = m["reference"], 0.0, 0.0
        if p["impedance"]["tare"]:
            self._tare()
        m["sprung"] = spring and p["spring"]
        if not (self.moves and p["moves"] and self._speeds.any()):
            m["velocity"] = m["drift"] = m["deflection"] = 0.0
        self.moves, self.active, self._changed = bool(p["moves"]), self._wanted(), False
        self._resuming = list(self._watched)

    def _tare(self) -> None:
        self._m["taring"], self._m["hands"]["tared"] = wrench.TARE_TIME, 0.0

    def coast(self) -> None:
        """The unit brakes by itself in this tick. Go on from wherever that takes it."""
        self._m["coasting"] = BRAKED

    def merge(self, now: int, reference: Array, arm_angle: float) -> int:
        """One period. OVERDUE: a sensor is late, so brake. OVER: see `ending`."""
        kernels, m, p = self._kernels, self._state, self._settings
        verdict = self._listen(now)
        kernels.follow(m, self._solver, self._reached, reference, arm_angle)
        if self._changed:
            self._hide_change()
        kernels.gather(m, p)
        for solver, hand in self._postural:
            kernels.gather_posture(m, p, solver, hand)
        fired, self.arm_angle = kernels.merge(m, p, self._solver, self._account, verdict != FINE)
        if self._contact:
            self._contact.publish(now)
        if fired < 0 or verdict == OVER:
            return verdict
        self._end_by(fired)
        return OVER

    def _end_by(self, fired: int) -> None:
        bound = self._p["bounds"][fired]
        result = Result.BOUND if bound["stops_run"] else Result.ENDED
        self.ending = result, bounds.describe(bound, self._m["tripped_value"])

    def _listen(self, now: int) -> int:
        if self._resuming:
            self._resume(now)
        making_up, self._now = now == self._now, now  # for periods that were lost in a delay
        verdict, left = FINE, math.inf
        for feed in self._watched:
            if feed.reader.poll() and feed.take():
                feed.silence, feed.heard = 0.0, feed.reader.header[1]
            elif not making_up or feed.silence + self._dt <= (now - feed.heard) * 1e-9:
                feed.silence += self._dt
            if feed.silence > feed.patience:
                verdict = max(verdict, self._judge_silence(feed))
            else:
                left = min(left, feed.patience - feed.silence + 1e-9)
        self.valid_for = left if left < math.inf else 0.0
        for feed in self._forces:  # for the record only
            if not feed.patience and feed.reader.poll():
                feed.take()
        return verdict

    def _resume(self, now: int) -> None:
        for feed in self._resuming:
            feed.resume(now)
            if feed.kind == TARGET.name and feed.silence >= feed.patience:
                self._m["has_target"] = 0
        self._resuming.clear()

    def _judge_silence(self, feed: _Feed) -> int:
        if feed.kind == TARGET.name and not self._m["has_target"]:
            return FINE  # it waits for the client's first
        allowed = TIMEOUT - GRACE if feed.reader.data["seq"] else _FIRST_SAMPLE
        if feed.silence <= feed.patience + allowed:
            return OVERDUE
        text = f"{feed.title} went stale: no good sample for {1000 * feed.silence:.0f} ms"
        self.ending = Result.FAULT, text
        return OVER

    def _hide_change(self) -> None:
        self._changed = False
        self._weigh(self._old_settings, 1.0)
        if self._p["impedance"]["tare"] > self._old["impedance"]["tare"]:
            self._tare()
        self._weigh(self._settings, -1.0)

    def _weigh(self, p: Any, sign: float) -> None:
        self._kernels.gather(self._state, p)
        for solver, hand in self._postures(p[0]):
            self._kernels.gather_posture(self._state, p, solver, hand)
        self._kernels.weigh(self._state, p, sign)

    def observe(self, now: int) -> None:
        """Publish the contact, if that has not been done in this tick."""
        if self._contact and now != self._now:
            self._watch(now, self._forces)

    def watch(self, now: int) -> None:
        """In place of `merge`, while braking after a bound: a worse one changes `ending`."""
        self._now = now
        self._m["reference"] = self._reached[:3]  # the way to a stop is no deviation
        fired = self._watch(now, self._watched + self._forces)
        if fired >= 0 and self._p["bounds"][fired]["stops_run"]:
            self._end_by(fired)

    def _watch(self, now: int, feeds: list[_Feed]) -> int:
        for feed in feeds:
            if feed.reader.poll():
                feed.take()
        fired = self._kernels.watch(self._state, self._settings, self._reached, self._account)
        if self._contact:
            self._contact.publish(now)
        return fired
