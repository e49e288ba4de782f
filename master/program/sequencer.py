"""Runs steps in order: one after another, or side by side on different arms."""

import pickle
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import Any

import msgspec
from msgspec.structs import replace

from ulna.common.errors import UlnaError
from ulna.master.program.commander import ArmPorts, Commander
from ulna.master.program.draft import PreparedGoal
from ulna.master.program.goals import prepare_goal, rehearse
from ulna.master.program.packing import PackedStep, pack_step
from ulna.master.program.routes import Route, plan
from ulna.master.program.workers import Task, Workers
from ulna.master.scenario.loading import Scenario
from ulna.master.scenario.scene import ObstacleWriter
from ulna.master.scenario.steps import SCENE_ACTIONS, Parameters, Step
from ulna.shm.bus import Bus, Log
from ulna.shm.goals import Result
from ulna.shm.process import SECOND

_GRIP_TIMEOUT = 20.0  # s
_LOOK_AHEAD = 1000  # waiting steps that are searched for one to start in parallel
_BUDGET = 0.001  # s of work in one tick, after which whatever can wait is left for the next
_KNOTS_AT_ONCE, _FREED_AT_ONCE = 128, 500
_HANDOVER = SECOND // 10  # how long a step's behaviours may outlast it, awaiting the next
FINE = ("done", "ended")


@dataclass(eq=False)
class Job:
    """A step on its way through the sequencer."""

    number: int
    packed: PackedStep
    arms: frozenset[str]
    streaming: bool = False
    status: str = "waiting"  # then "running", then a `Result` in lower case
    reason: str = ""
    started: int = 0
    ended: int = 0
    due: int = 0  # when its turn came
    changes: deque[tuple[float, bytes]] | tuple[()] = ()
    rehearsal: Task[PreparedGoal] | None = None
    unplanned: bool = False  # its arm stands until it has the whole route
    planning: Task[Route] | None = None
    route: Route | None = None
    knots: int = 0  # of the route, written so far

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
        self.rehearsal = self.planning = self.route = None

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


class Sequencer:
    def __init__(
        self, bus: Bus, scenario: Scenario, log: Log, note: Callable[[str, Any], None]
    ) -> None:
        self._scenario, self._log, self._note = scenario, log, note
        self.workers = Workers(scenario)
        self._all_arms = frozenset(scenario.arms)
        ports = {name: ArmPorts(bus, name, m.arm.model.n) for name, m in scenario.arms.items()}
        names = (*scenario.arms, *scenario.groups)
        self.commanders = {name: Commander(bus, scenario, name, ports) for name in names}
        self.scene = ObstacleWriter(bus, scenario.obstacles)
        self.waiting: dict[int, Job] = {}  # by number, in order
        self.starting: list[Job] = []  # due, and waiting for their rehearsals
        self.running: list[Job] = []
        self.finished: deque[Job] = deque(maxlen=max(len(scenario.steps), 1000))
        self.failure: Job | None = None  # the first step that did not end as planned
        self.plan: dict[str, Any] | None = None  # the last plan's step, arm and map
        self.wrote = True  # there are goals or parameters that the trajectory has not heard of
        self._count = 0
        self._to_stop: list[Job] = []  # ended, with their arms not yet told to stop
        self._streams: list[Job] = []
        self._dropped: list[tuple[dict[int, Job], str]] = []  # and why; not yet in `finished`
        self._forgotten: list[Job] = []  # freed a few at a time
        self._tick_began = 0.0

    @property
    def idle(self) -> bool:
        return not (self.waiting or self.starting or self.running)

    @property
    def unfinished(self) -> list[Job]:
        return [*self.running, *self.starting, *self.waiting.values()]

    @property
    def streams(self) -> list[Job]:
        self._streams = [job for job in self._streams if job.status in ("waiting", "running")]
        return self._streams

    def coming_scene_changes(self) -> list[bytes]:
        coming = chain(self.starting, self.waiting.values())
        return [job.packed.scene for job in coming if job.packed.scene]

    def submit(self, step: Step | PackedStep, streaming: bool = False) -> Job:
        packed = pack_step(step) if isinstance(step, Step) else step
        self._count += 1
        arms = self.commanders[packed.arm].arms if packed.arm else self._all_arms
        if packed.action in SCENE_ACTIONS and packed.parallel and not packed.arm:
            arms = frozenset()
        job = self.waiting[self._count] = Job(self._count, packed, arms, streaming)
        if streaming:
            self.streams.append(job)
        return job

    def job(self, number: int) -> Job | None:
        self._record_dropped()
        jobs = chain(self.running, self.starting, reversed(self.finished))
        return self.waiting.get(number) or next((j for j in jobs if j.number == number), None)

    def change(self, now: int, unit: str | None, parameters: Parameters) -> None:
        if parameters.obstacle is not None or parameters.remove_obstacle is not None:
            self.scene.apply(now, parameters)
            self._note("obstacles", msgspec.to_builtins(self.scene.at(now)))
        if any(job.unplanned and job.step.arm == unit for job in self.running):
            raise UlnaError(f"{unit} is still planning its step. Try again once it moves.")
        if unit and (job := next((j for j in self.starting if j.packed.arm == unit), None)):
            of_arm = replace(parameters, obstacle=None, remove_obstacle=None)
            job.changes = deque([*job.changes, (0.0, pickle.dumps(of_arm))])
        elif unit is not None:
            self.commanders[unit].change(now, parameters)
        self.wrote = True

    def cancel(self, now: int, reason: str, arms: frozenset[str] | None = None) -> None:
        """Drop the waiting steps of those arms, and brake their running ones."""
        for job in (*self.running, *self.starting, *self.streams):
            if arms is None or job.arms & arms:
                self.drop(now, job, reason)
        dropped, self.waiting = self.waiting, {}
        if arms is not None:
            kept = [number for number, job in dropped.items() if job.arms.isdisjoint(arms)]
            self.waiting = {number: dropped.pop(number) for number in kept}
        if dropped:
            self._dropped.append((dropped, reason))
        if not self.workers.real_time:
            self._record_dropped()

    def _record_dropped(self) -> None:
        """Mark dropped steps as skipped. There may be 20,000, so a stop does not wait for it."""
        for dropped, reason in self._dropped:
            remembered = [*islice(reversed(dropped.values()), self.finished.maxlen)][::-1]
            for job in remembered:
                job.status, job.reason = "skipped", reason
            self.finished.extend(remembered)
            self._forgotten += dropped.values()
        self._dropped.clear()

    def tidy(self, at_rest: bool) -> None:
        self._record_dropped()
        del self._forgotten[-_FREED_AT_ONCE:]
        self.workers.reap()
        if at_rest:
            self.workers.replenish()

    def drop(self, now: int, job: Job, reason: str) -> None:
        if job.status == "waiting":
            if not self.waiting.pop(job.number, None):
                self.starting.remove(job)
                job.cancel_work()
            job.status, job.reason = "skipped", reason
            self.finished.append(job)
        elif job.status == "running":
            job.status, job.reason = "stopping", reason
            job.cancel_work()
            self._stop_arm(now, job)

    def abandon(self, now: int) -> None:
        """Stop waiting for outcomes that a dead process will never give."""
        for job in list(self.running):
            self._finish(now, job, Result.STOPPED, "")

    def tick(self, now: int) -> None:
        self._tick_began = time.monotonic()
        self._record_dropped()
        self._to_stop += [job for job in list(self.running) if self._advance(now, job)]
        self.rehearse_due(now)
        self._start_rehearsed(now)
        busy = frozenset().union(*(job.arms for job in self.running if job.step.arm))
        awaited = frozenset().union(*(job.arms for job in self.starting))
        ended, self._to_stop = [job for job in self._to_stop if not job.arms & busy], []
        for job in ended:
            if job.arms & awaited and now - job.ended < _HANDOVER:
                self._to_stop.append(job)
            else:
                self._stop_arm(now, job)  # so that no behaviour outlives its step

    @property
    def _overdue(self) -> bool:
        return self.workers.real_time and time.monotonic() - self._tick_began > _BUDGET

    def _stop_arm(self, now: int, job: Job) -> None:
        if job.step.arm:
            self.commanders[job.step.arm].stop(now)
            self.wrote = True

    def _advance(self, now: int, job: Job) -> bool:
        """Make a running job's changes that are due, and say whether it has ended."""
        step, elapsed = job.step, (now - job.started) / SECOND
        if step.arm is None:
            over = job.status == "stopping" or elapsed >= (step.wait or 0.0)
            return over and self._finish(now, job, Result.DONE, "")
        commander = self.commanders[step.arm]
        if job.unplanned and job.status == "running":
            return self._await_route(now, job, commander)
        if outcome := commander.outcome():
            return self._finish(now, job, *outcome)
        if job.status == "running":
            while job.changes and job.changes[0][0] <= elapsed:
                try:
                    self.change(now, step.arm, pickle.loads(job.changes.popleft()[1]))
                except UlnaError as error:
                    return self._finish(now, job, Result.FAULT, str(error))
                if self._overdue:
                    break
            if step.gripper and step.duration is None and commander.gripped():
                return self._finish(now, job, Result.DONE, "")
            if step.gripper and step.duration is None and elapsed > _GRIP_TIMEOUT:
                text = f"the gripper of {step.arm} did not finish in {_GRIP_TIMEOUT:g} s"
                return self._finish(now, job, Result.FAULT, text)
        return False

    def _await_route(self, now: int, job: Job, commander: Commander) -> bool:
        if job.route is None:
            if job.planning is None:
                if commander.outcome() is None:
                    return False
                given = job.packed.whole, commander.start_state(job.step), self.scene.at(now)
                job.planning = self.workers.start(plan, *given)
            if not job.planning.done:
                return False
            job.route = self._take_route(now, job, job.planning)
            if job.route.problem:
                return self._finish(now, job, Result.UNREACHABLE, job.route.problem)
        while len(rows := job.route.knots[job.knots : job.knots + _KNOTS_AT_ONCE]):
            commander.add_knots(now, rows)
            job.knots += len(rows)
            if self._overdue:
                return False
        job.unplanned, job.started = False, now
        self._send(now, job)
        return job not in self.running

    def _take_route(self, now: int, job: Job, planning: Task[Route]) -> Route:
        try:
            route = planning.result()
        except UlnaError as error:
            return Route(str(error))
        if route.map:
            self.plan = {"step": job.number, "arm": job.step.arm, "map": route.map}
            self._note("plan", self.plan)
        for note in route.notes:
            self._log.warn(now, f"{job.title}: {note}")
        return route

    def rehearse_due(self, now: int) -> None:
        taken = set().union(*(job.arms for job in (*self.running, *self.starting)))
        earlier, due = bool(self.running or self.starting), []
        for job in islice(self.waiting.values(), _LOOK_AHEAD):
            if earlier and not job.packed.parallel:
                break
            if not job.arms & taken:
                due.append(job)
            taken |= job.arms
            earlier = True
        for job in due:
            job.due = now
            self.starting.append(self.waiting.pop(job.number))
            if job.packed.arm and job.packed.action in ("move", "path") and not job.step.planning:
                state = self.commanders[job.packed.arm].start_state(job.step)
                job.rehearsal = self.workers.start(rehearse, job.packed.whole, state)

    def _start_rehearsed(self, now: int) -> None:
        """Steps that fell due together start together, when the last has been rehearsed."""
        held = {job.due for job in self.starting if job.rehearsal and not job.rehearsal.done}
        ready = [job for job in self.starting if job.streaming or job.due not in held]
        may_wait = False
        for index, job in enumerate(ready):
            # Steps may be left for the next tick only until one that moves an arm has started.
            may_wait = not job.arms and (may_wait or not index)
            if index and may_wait and self._overdue:
                break
            if job.status == "waiting":
                self.starting.remove(job)
                self._start(now, job)

    def _start(self, now: int, job: Job) -> None:
        step = job.step
        job.status, job.started = "running", now
        job.changes = deque([*job.changes, *job.packed.changes()])
        self.running.append(job)
        if not job.streaming:
            self._log.info(now, f"{job.title}: {step.action} {step.arm or ''}".rstrip())
        if step.planning:
            job.unplanned = True
            self._stop_arm(now, job)
        else:
            self._send(now, job)

    def _send(self, now: int, job: Job) -> None:
        step = job.step
        try:
            if step.action in SCENE_ACTIONS:
                self.change(now, None, step)
                self._finish(now, job, Result.DONE, "")
            elif step.arm:
                commander = self.commanders[step.arm]
                if job.rehearsal:
                    prepared = job.rehearsal.result()
                else:
                    state = commander.start_state(step)
                    prepared = prepare_goal(self._scenario, step, state, job.streaming, job.route)
                for warning in prepared.warnings:
                    self._log.warn(now, f"{job.title}: {warning}")
                commander.start(now, step, job.number, prepared, job.knots)
                job.reason, self.wrote = "; ".join(prepared.warnings), True
        except UlnaError as error:
            self._finish(now, job, Result.UNREACHABLE, str(error))

    def _finish(self, now: int, job: Job, result: Result, text: str) -> bool:
        job.cancel_work()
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
            log = self._log.info if result is Result.ENDED else self._log.warn
            log(now, f"{job.title}: {text}")
        if result is Result.DONE and job.changes:
            late = f"it ended before its change at {job.changes[0][0]:g} s, which was not made"
            self._log.warn(now, f"{job.title}: {late}")
        if job.status not in FINE:
            self.failure = self.failure or job
        if result in (Result.UNREACHABLE, Result.BOUND, Result.FAULT):
            self.cancel(now, f"{job.title} failed")
        return True
