"""A step on its way through the sequencer."""

from collections import deque
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ulna.master.program.corners import Corner
from ulna.master.program.draft import PreparedGoal
from ulna.master.program.packing import PackedStep
from ulna.master.program.routes import Route
from ulna.master.program.workers import Task
from ulna.master.scenario.steps import Step
from ulna.shm.process import SECOND


@dataclass
class Takeover:
    """The work towards letting a waiting step take over from a running one, without a stop."""

    successor: "Job"
    task: Task[Corner]
    asked: int  # on the program's clock
    corner: Corner | None = None
    knots: int = 0  # of the successor's route, written so far


@dataclass(eq=False)
class Job:
    number: int
    packed: PackedStep
    arms: frozenset[str]
    streaming: bool = False
    status: str = "waiting"  # then "running", then "replaced" or a `Result` in lower case
    reason: str = ""
    started: int = 0
    program_start: int = 0  # the same on the program's clock, which the override slows
    ended: int = 0
    due: int = 0  # when its turn came
    changes: deque[tuple[float, bytes]] | tuple[()] = ()
    rehearsal: Task[PreparedGoal] | None = None
    unplanned: bool = False  # its arm stands until it has the whole route
    planning: Task[dict[str, Route]] | None = None
    route: Route | None = None
    knots: int = 0  # of the route, written so far
    ready: int = 0  # when the last of them was written
    team: list["Job"] = field(default_factory=list)  # the free moves planned as one, if it is one
    yielded: bool = False  # it has said that it waits for another arm
    prepared: PreparedGoal | None = None
    replacement: "Job | None" = None
    takeover: Takeover | None = None
    hindrance: str = ""  # why no step can take over from it

    @cached_property
    def step(self) -> Step:
        """The step without its bulk. See `PackedStep.outline`."""
        return self.packed.outline()

    @property
    def title(self) -> str:
        return f"step {self.number}" + (f" ({self.packed.name})" if self.packed.name else "")

    def cancel_work(self) -> None:
        for task in (self.rehearsal, self.planning):
            if task:
                task.cancel()
        self.rehearsal = self.planning = self.route = self.prepared = None
        if self in self.team:
            self.team.remove(self)
        for other in self.team if self.unplanned else ():  # they are planned again without it
            other.planning, other.route, other.knots, other.ready = None, None, 0, 0
        self.team = []
        self.cancel_takeover()

    def cancel_takeover(self) -> None:
        if self.takeover:
            self.takeover.task.cancel()
        self.takeover = None

    def summary(self) -> dict[str, Any]:
        return {
            "step": self.number,
            "name": self.packed.name,
            "arm": self.packed.arm,
            "action": "stream" if self.streaming else self.packed.action,
            "status": self.status,
            "reason": self.reason,
            "start": self.started / SECOND,
            "duration": max(self.ended - self.started, 0) / SECOND,
        }
