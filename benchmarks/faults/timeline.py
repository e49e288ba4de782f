"""When things really happened in a run, and where an arm went without data that it needed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.faults.cases import Case
from benchmarks.faults.motion import TICK
from benchmarks.faults.outside import Run

_SHORTEST_GAP = 0.025  # s: after a shorter one, braking is over before it can be told from noise
_WRITERS = {"rrGoal": "trajectory", "simState": "sim", "aState": "driver"}


@dataclass(frozen=True)
class Gap:
    channel: str
    due: float  # when the next good record should have come
    over: float  # when one did
    stamp: int  # of the last one
    began: float  # when that was written


class Timeline:
    """A record's stamp is when its tick was due. The writer's heartbeat tells when that ran."""

    def __init__(self, case: Case, run: Run) -> None:
        self._case, self._run = case, run
        self.arms = [name.split(".")[0] for name in run.readers if name.endswith(".aState")]

    def writer(self, channel: str) -> str:
        arm, kind = channel.split(".")
        name = _WRITERS.get(kind, kind)
        return name if name in self._run.pids else f"{name}-{arm}"

    def times(self, channel: str) -> tuple[Any, Any]:
        """For each record, when the tick that wrote it began and ended."""
        stamps = self._run.records(channel)["stamp"]
        beats, woke = self.ticks(self.writer(channel))
        tick = np.searchsorted(beats["stamp"], stamps, "right") - 1
        own = beats["stamp"][tick] == stamps  # not if it was killed first, or the campaign wrote it
        began = np.where(own, woke[tick], stamps / 1e9)
        return began, began + own * beats["busy"][tick]

    def ticks(self, process: str) -> tuple[Any, Any]:
        """Its heartbeats, and when each tick began. `late` counts from the first tick it missed."""
        beats = self._run.records(f"{process}.heartbeat")
        beats = beats[beats["ticks"] > 0]
        period = np.diff(beats["stamp"]).min()
        deadlines = np.append(beats["stamp"][0] % period, beats["stamp"][:-1] + period)
        return beats, deadlines / 1e9 + beats["late"]

    def gaps(self, arm: str) -> Iterator[Gap]:
        """In the arm's setpoints and measurements, and in every sensor that the move uses."""
        used: tuple[str, ...] = (".force", ".rail", ".joystick")
        if self._case.kind == "client":  # whose stream takes the place of the scenario's step
            used = (".force",) if self._case.move == "contact" else (".rail",)
        sensors = [name for name in self._run.readers if name.endswith(used)]
        for channel in (f"{arm}.rrGoal", f"{arm}.simState", *sensors):
            yield from self.gaps_in(channel)

    def gaps_in(self, channel: str) -> Iterator[Gap]:
        records = self._run.records(channel)
        good = records["ready"] if channel.endswith(".rail") else np.ones(len(records), bool)
        for name in {"q", "qd", "torque", "sensor"} & set(records.dtype.names):
            good &= np.isfinite(records[name]).all(axis=1)
        began, ended = (times[good] for times in self.times(channel))
        slow = channel.endswith(".joystick") or (
            channel.endswith(".force") and self._case.sensor == "ft300"
        )
        due, over = ended + (0.01 if slow else TICK), np.append(began[1:], np.inf)
        # The simulator's ring is short. Where a record was overwritten unseen, its tick stands in.
        beats, woke = self.ticks(self.writer(channel))
        unseen, stamps = np.append(np.diff(records["seq"]) > 1, False)[good], records["stamp"][good]
        following = np.searchsorted(beats["stamp"], stamps[unseen], "right")
        over[unseen] = np.append(woke, np.inf)[following]
        for i in np.flatnonzero(over - due > _SHORTEST_GAP):
            yield Gap(channel, float(due[i]), float(over[i]), int(stamps[i]), float(ended[i]))

    def serial_silences(self) -> Iterator[Gap]:
        """Of 50 ms or more, which ended, from the devices whose bytes a kernel thread passes on."""
        serial = (".rail", ".force") if self._case.sensor == "ft300" else (".rail",)
        for channel in (name for name in self._run.readers if name.endswith(serial)):
            yield from (gap for gap in self.gaps_in(channel) if 0.05 <= gap.over - gap.due < np.inf)

    def stalls(self, process: str, shortest: float = 0.05) -> list[tuple[float, float]]:
        """From when to when a process did not run, for `shortest` seconds or more."""
        t = self.ticks(process)[1]
        return [(t[i], t[i + 1]) for i in np.flatnonzero(np.diff(t) >= shortest)]
