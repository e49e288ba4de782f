"""What a process is: a loop that ticks, and when it ticks.

The master builds one `Process` for each job in the cell. In real time it forks each and calls
`clock.run`; in a preview `Lockstep` ticks the same loops in the same order, without sleeping.
"""

import heapq
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from enum import Enum
from typing import Protocol

from ulna.shm.bus import Bus
from ulna.shm.layouts import HEARTBEAT, LOG

SECOND = 1_000_000_000  # times are whole nanoseconds since the run's epoch
HISTORY = 10  # s of records that the ring of a captured channel holds


class Loop(Protocol):
    def tick(self, now: int) -> None:
        """Do one period's work. `now` is when the tick was due, never the wall clock."""

    def close(self) -> None: ...


class Pace(Enum):
    SKIP = "after a delay, go on with the next tick that is due"
    CATCH_UP = "after a delay, run the missed ticks back to back"
    OWN = "the loop blocks on its hardware's clock"


class Phase:
    """Where in the servo period each kind of process wakes: in the order that data flows."""

    SIM = 0.0
    EMULATOR = 0.15
    DEVICE = 0.3
    TRAJECTORY = 0.55  # a device that is late by more than this gap costs a whole period
    DRIVER = 0.82
    MASTER = 0.9
    CAPTURE = 0.95


@dataclass(frozen=True)
class Timing:
    """The cell's periods, in ns. The trajectory's is a whole number of servo periods."""

    servo: int = 2_500_000
    trajectory: int = 2_500_000
    preview: bool = False

    def offset(self, phase: float) -> int:
        return round(phase * self.servo)


def history(period: int) -> int:
    """The slots for a captured channel that is written every `period`."""
    return HISTORY * SECOND // period + 1


@dataclass(frozen=True)
class Process:
    name: str  # "driver-left" shows in ps as ulna-driver-left
    role: str  # sim, emulator, device, trajectory, driver or capture: picks its priority and core
    build: Callable[[], Loop]  # runs in the new process, so heavy imports belong inside it
    period: int
    offset: int
    pace: Pace = Pace.SKIP
    essential: bool = True  # its loss stops the arms


def enlist(bus: Bus, processes: Sequence[Process]) -> None:
    """Give each process its heartbeat and its log."""
    for process in processes:
        bus.create(process.name, HEARTBEAT, history(process.period))
        bus.create(process.name, LOG, 256)


class Lockstep:
    """Ticks loops in one process, in the order of their deadlines, as fast as it can."""

    def __init__(self, processes: Sequence[Process]) -> None:
        self.loops: dict[str, Loop] = {}
        self.now = 0
        with ExitStack() as stack:
            for process in processes:
                self.loops[process.name] = loop = process.build()
                stack.callback(loop.close)
            self._stack = stack.pop_all()
        self._due = sorted(
            (p.offset, i, p.period, self.loops[p.name].tick) for i, p in enumerate(processes)
        )

    def run_until(self, end: int) -> None:
        """Run every tick that is due before `end`."""
        due = self._due
        while due[0][0] < end:
            now, order, period, tick = due[0]
            tick(now)
            heapq.heapreplace(due, (now + period, order, period, tick))
        self.now = end

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> "Lockstep":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
