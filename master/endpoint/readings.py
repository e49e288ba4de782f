"""Readings that clients send in the place of a device: a remote operator's stick, and a range."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from msgspec import Meta

from ulna.common.errors import InputError
from ulna.common.schema import NonNegative, Spec, Vector
from ulna.devices.spec import Deflection
from ulna.master.endpoint.playout import ByStamp
from ulna.master.endpoint.targets import Options
from ulna.master.supervision.loop import Master
from ulna.shm.layouts import RANGE
from ulna.shm.process import SECOND
from ulna.trajectory.behaviours.teleoperation import REMOTE_STICK

_TOO_LATE = 1.0  # s behind the quickest delivery, after which a stick's sample counts as silence
_MOST_WAITING = 1000


class Stick(Spec, frozen=True):
    stick: Annotated[tuple[Deflection, ...], Meta(min_length=6, max_length=7)]
    dead_man: bool
    stamp: float
    delay: Annotated[float, Meta(ge=0, le=1)] | None = None
    arm: str | None = None


class Range(Spec, frozen=True):
    distance: NonNegative | None = None  # None: nothing is in sight
    normal: Vector = (0.0, 0.0, -1.0)  # of the surface, in the tip's frame
    arm: str | None = None

    def __post_init__(self) -> None:
        if not self.normal[2] < -1e-9:
            cure = "Give it in the tip's frame, where a surface that faces the tip has [0, 0, -1]."
            raise InputError("does not point back at the sensor", cure, key="normal")


@dataclass
class _Operator:
    peer: bytes
    playout: ByStamp = field(default_factory=lambda: ByStamp(twists=True, lead=0.0))
    waiting: deque[tuple[float, Stick]] = field(default_factory=lambda: deque(maxlen=_MOST_WAITING))


class Readings:
    def __init__(self, master: Master) -> None:
        self._master, self._scenario, bus = master, master.cell.scenario, master.cell.bus
        arms, groups = self._scenario.arms, self._scenario.groups
        self._sticks = {unit: bus.writer(unit, REMOTE_STICK) for unit in (*arms, *groups)}
        self._ranges = {a: bus.writer(a, RANGE) for a in arms if arms[a].spec.streams_range}
        self._operators: dict[str, _Operator] = {}

    def take_range(self, now: int, request: Range) -> None:
        arm = self._scenario.unit_named(request.arm)
        if arm not in self._ranges:
            cure = "Give an arm range_sensor = { period = 0.1 }, and name that arm."
            raise InputError(f"{arm} takes no range readings from a client", cure, key="arm")
        writer, length = self._ranges[arm], math.hypot(*request.normal)
        writer.data["range"] = math.inf if request.distance is None else request.distance
        writer.data["normal"] = [part / length for part in request.normal]
        writer.publish(now)

    def take_stick(self, now: int, peer: bytes, unit: str, request: Stick) -> None:
        """Samples keep the operator's timing, through a jitter buffer. Letting go skips it."""
        if unit not in self._operators or self._operators[unit].peer != peer:
            self._operators[unit] = _Operator(peer)
        operator, t = self._operators[unit], now / SECOND
        if operator.playout.lateness(t, request.stamp) > _TOO_LATE:
            return
        timing = Options(stamp=request.stamp, delay=request.delay)
        if schedule := operator.playout.schedule(t, timing, np.array(request.stick)):
            if not request.dead_man:
                operator.waiting.clear()
            operator.waiting.append((schedule.times[0] if request.dead_man else t, request))

    def tick(self) -> None:
        """Publish the newest sample of each stick that is due."""
        now = self._master.now
        for unit, operator in self._operators.items():
            due, writer = None, self._sticks[unit]
            while operator.waiting and operator.waiting[0][0] <= now / SECOND:
                due = operator.waiting.popleft()[1]
            if due:
                writer.data["stick"], writer.data["dead_man"] = (*due.stick, 0.0)[:7], due.dead_man
                writer.publish(now)
