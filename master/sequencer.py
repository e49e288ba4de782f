"""Runs steps in order: one after another, or side by side on different arms."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import msgspec

from ulna.common.errors import UlnaError
from ulna.kinematics.obstacles import Obstacle
from ulna.kinematics.planning.options import PlanOptions
from ulna.master.commander import ArmPorts, Commander
from ulna.master.routes import Planning, Route
from ulna.master.scenario import Scenario
from ulna.master.scene import Scene, changed
from ulna.master.steps import SCENE_ACTIONS, Change, Parameters, Step
from ulna.shm.bus import Bus, Log
from ulna.shm.goals import Result
from ulna.shm.process import SECOND

_GRIP_TIMEOUT = 20.0  # s
_LOOK_AHEAD = 1000  # waiting steps among which one may start beside the running ones
FINE = ("done", "ended")


@dataclass(eq=False)
class Job:
    """A step on its way through the sequencer."""

    number: int
    step: Step
    arms: frozenset[str]
    streaming: bool = False
    status: str = "waiting"  # then "running", then a `Result` in lower case
    reason: str = ""
    started: int = 0
    ended: int = 0
    changes: deque[Change] = field(default_factory=deque)
    unplanned: PlanOptions | None = None  # its arm stands until there is a route
    planning: Planning | None = None

    @property
    def title(self) -> str:
        return f"step {self.number}" + (f" ({self.step.name})" if self.step.name else "")

    def summary(self) -> dict[str, Any]:
        return {
            "step": self.number,
            "name": self.step.name,
            "arm": self.step.arm,
            "action": "stream" if self.streaming else self.step.action,
            "status": self.status,
            "reason": self.reason,
            "start": self.started / SECOND,
            "duration": max(self.ended - self.started, 0) / SECOND,
        }


class Sequencer:
    def __init__(
        self,
        bus: Bus,
        scenario: Scenario,
        log: Log,
        note: Callable[[str, Any], None],
        preview: bool,
    ) -> None:
        self._log, self._note, self._preview = log, note, preview
        self._all_arms = frozenset(scenario.arms)
        ports = {name: ArmPorts(bus, name, m.arm.model.n) for name, m in scenario.arms.items()}
        names = (*scenario.arms, *scenario.groups)
        self.commanders = {name: Commander(bus, scenario, name, ports) for name in names}
        self.scene = Scene(bus, scenario.obstacles)
        self.waiting: deque[Job] = deque()
        self.running: list[Job] = []
        self.finished: deque[Job] = deque(maxlen=max(len(scenario.steps), 1000))
        self.failure: Job | None = None  # the first step that did not end as planned
        self.plan: dict[str, Any] | None = None  # the last plan's step, arm and map
        self.wrote = True  # the trajectory process has news
        self._count = 0

    @property
    def idle(self) -> bool:
        return not self.waiting and not self.running

    @property
    def unfinished(self) -> list[Job]:
        return [*self.running, *self.waiting]

    def foreseen_obstacles(self) -> tuple[Obstacle, ...]:
        """As they will be once the waiting steps have run."""
        obstacles = self.scene.at(0)
        with suppress(UlnaError):
            for job in self.waiting:
                obstacles = changed(obstacles, job.step)
        return obstacles

    def submit(self, step: Step, streaming: bool = False) -> Job:
        self._count += 1
        arms = self.commanders[step.arm].arms if step.arm else self._all_arms
        if step.action in SCENE_ACTIONS and step.parallel and not step.arm:
            arms = frozenset()
        self.waiting.append(Job(self._count, step, arms, streaming))
        return self.waiting[-1]

    def job(self, number: int) -> Job | None:
        jobs = (*self.running, *reversed(self.finished), *self.waiting)
        return next((job for job in jobs if job.number == number), None)

    def change(self, now: int, unit: str | None, parameters: Parameters) -> None:
        if parameters.obstacle is not None or parameters.remove_obstacle is not None:
            self.scene.apply(now, parameters)
            self._note("obstacles", msgspec.to_builtins(self.scene.at(now)))
        if any(job.unplanned and job.step.arm == unit for job in self.running):
            raise UlnaError(f"{unit} is still planning its step. Try again once it moves.")
        if unit is not None:
            self.commanders[unit].change(now, parameters)
        self.wrote = True

    def cancel(self, now: int, reason: str, arms: frozenset[str] | None = None) -> None:
        """Drop the waiting steps of those arms, and brake their running ones."""
        for job in self.unfinished:
            if arms is None or job.arms & arms:
                self.drop(now, job, reason)

    def drop(self, now: int, job: Job, reason: str) -> None:
        if job.status == "waiting":
            self.waiting.remove(job)
            job.status, job.reason = "skipped", reason
            self.finished.append(job)
        elif job.status == "running":
            job.status, job.reason = "stopping", reason
            self._rest(now, job)

    def abandon(self, now: int) -> None:
        """Stop waiting for outcomes that a dead process will never give."""
        for job in list(self.running):
            self._finish(now, job, Result.STOPPED, "")

    def tick(self, now: int) -> None:
        ended = [job for job in list(self.running) if self._attend(now, job)]
        self._start_due(now)
        busy = frozenset().union(*(job.arms for job in self.running if job.step.arm))
        for job in ended:
            if not job.arms & busy:
                self._rest(now, job)  # so that no behaviour outlives its step

    def _rest(self, now: int, job: Job) -> None:
        if job.step.arm:
            self.commanders[job.step.arm].stop(now)
            self.wrote = True

    def _attend(self, now: int, job: Job) -> bool:
        """Say whether the job has ended."""
        step, elapsed = job.step, (now - job.started) / SECOND
        if step.arm is None:
            over = job.status == "stopping" or elapsed >= (step.wait or 0.0)
            return over and self._finish(now, job, Result.DONE, "")
        commander = self.commanders[step.arm]
        if job.unplanned and job.status == "running":
            return self._await_route(now, job, commander, job.unplanned)
        if outcome := commander.outcome():
            return self._finish(now, job, *outcome)
        if job.status == "running":
            while job.changes and job.changes[0].at <= elapsed:
                try:
                    self.change(now, step.arm, job.changes.popleft())
                except UlnaError as error:
                    return self._finish(now, job, Result.FAULT, str(error))
            if step.gripper and step.duration is None and commander.gripped():
                return self._finish(now, job, Result.DONE, "")
            if step.gripper and step.duration is None and elapsed > _GRIP_TIMEOUT:
                text = f"the gripper of {step.arm} did not finish in {_GRIP_TIMEOUT:g} s"
                return self._finish(now, job, Result.FAULT, text)
        return False

    def _await_route(self, now: int, job: Job, commander: Commander, options: PlanOptions) -> bool:
        if job.planning is None:
            if commander.outcome() is None:
                return False
            request = commander.request(job.step, options, self.scene.at(now))
            job.planning = Planning(request.solve, wait=self._preview)
        if (route := job.planning.route()) is None:
            return False
        if route.map:
            self.plan = {"step": job.number, "arm": job.step.arm, "map": route.map}
            self._note("plan", self.plan)
        if route.problem:
            return self._finish(now, job, Result.UNREACHABLE, route.problem)
        for note in route.notes:
            self._log.warn(now, f"{job.title}: {note}")
        job.unplanned, job.started = None, now
        self._send(now, job, route)
        return job not in self.running

    def _start_due(self, now: int) -> None:
        taken = set().union(*(job.arms for job in self.running))
        earlier, started = bool(self.running), []
        for job in islice(self.waiting, _LOOK_AHEAD):
            if earlier and not job.step.parallel:
                break
            if not job.arms & taken:
                started.append(job)
            taken |= job.arms
            earlier = True
        for job in started:
            if job.status == "waiting":
                self.waiting.remove(job)
                self._start(now, job)

    def _start(self, now: int, job: Job) -> None:
        step = job.step
        job.status, job.started = "running", now
        job.changes = deque(sorted(step.changes, key=lambda change: change.at))
        self.running.append(job)
        if not job.streaming:
            self._log.info(
                now, f"{job.title}: {step.action}" + (f" {step.arm}" if step.arm else "")
            )
        if step.planning:
            job.unplanned = step.planning
            self._rest(now, job)
        else:
            self._send(now, job)

    def _send(self, now: int, job: Job, route: Route | None = None) -> None:
        step = job.step
        try:
            if step.action in SCENE_ACTIONS:
                self.change(now, None, step)
                self._finish(now, job, Result.DONE, "")
            elif step.arm:
                commander = self.commanders[step.arm]
                job.reason = commander.start(now, step, job.number, job.streaming, route)
                self.wrote = True
        except UlnaError as error:
            self._finish(now, job, Result.UNREACHABLE, str(error))
        if job.status == "running" and job.reason:
            self._log.warn(now, f"{job.title}: {job.reason}")

    def _finish(self, now: int, job: Job, result: Result, text: str) -> bool:
        if job.planning:
            job.planning.close()
            job.planning = None
        if job.status == "stopping":
            result, text = Result.STOPPED, ""
        grip, arm = job.step.gripper, job.step.arm
        grasped = result is Result.DONE and grip and grip.expect_object
        if grasped and arm and (missed := self.commanders[arm].missed_grasp()):
            result, text = Result.UNREACHABLE, missed
        job.status, job.ended = result.name.lower(), now
        job.reason = "; ".join(filter(None, (text, job.reason)))
        self.running.remove(job)
        self.finished.append(job)
        if result in (Result.BOUND, Result.FAULT):
            self._log.fault(now, f"{job.title}: {text}")
        elif text and text != "stopped":
            (self._log.info if result is Result.ENDED else self._log.warn)(
                now, f"{job.title}: {text}"
            )
        if result is Result.DONE and job.changes:
            late = f"it ended before its change at {job.changes[0].at:g} s, which was not made"
            self._log.warn(now, f"{job.title}: {late}")
        if job.status not in FINE:
            self.failure = self.failure or job
        if result in (Result.UNREACHABLE, Result.BOUND, Result.FAULT):
            self.cancel(now, f"{job.title} failed")
        return True
