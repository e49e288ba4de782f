"""Runs steps in order: one after another, or side by side on different arms."""

import pickle
from collections import deque
from collections.abc import Callable, Sequence
from itertools import chain, islice
from typing import Any

from msgspec.structs import replace

from ulna.common.errors import UlnaError
from ulna.master.program import takeover
from ulna.master.program.executor import Executor
from ulna.master.program.job import Job
from ulna.master.program.packing import PackedStep, pack_step
from ulna.master.program.turns import Turns
from ulna.master.scenario.loading import Scenario
from ulna.master.scenario.steps import SCENE_ACTIONS, Parameters, Step
from ulna.shm.bus import Bus, Log
from ulna.shm.goals import LATCHING, Result
from ulna.shm.process import SECOND

_LOOK_AHEAD = 1000  # waiting steps that are searched for one to start in parallel
_FREED_AT_ONCE = 500
_HANDOVER = SECOND // 10  # how long a step's behaviours may outlast it, awaiting the next
FINE = ("done", "ended", "replaced")


class Sequencer:
    def __init__(
        self, bus: Bus, scenario: Scenario, log: Log, note: Callable[[str, Any], None]
    ) -> None:
        self._log, self._all_arms = log, frozenset(scenario.arms)
        self.executor = executor = Executor(bus, scenario, log, note)
        self.workers, self.commanders = executor.workers, executor.commanders
        self.scene, self.override = executor.scene, executor.override
        self._turns = Turns(scenario, log)
        self.waiting: dict[int, Job] = {}  # by number, in order
        self.starting: list[Job] = []  # due, and waiting for their rehearsals
        self.running: list[Job] = []
        self.finished: deque[Job] = deque(maxlen=max(len(scenario.steps), 1000))
        self.failure: Job | None = None  # the first step that did not end as planned
        self._count = 0
        self._to_stop: list[Job] = []  # ended, with their arms not yet told to stop
        self._streams: list[Job] = []
        self._dropped: list[tuple[dict[int, Job], str]] = []  # and why; not yet in `finished`
        self._forgotten: list[Job] = []  # freed a few at a time

    @property
    def plan(self) -> dict[str, Any] | None:
        return self.executor.plan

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

    def replace(self, now: int, jobs: Sequence[Job]) -> None:
        """Let those of these new steps that ask for it replace the earlier steps of their arms."""
        replacing = {job.arms: job for job in reversed(jobs) if job.packed.replaces}
        for new in replacing.values():
            for old in self.unfinished:
                if old.number >= jobs[0].number or old.arms.isdisjoint(new.arms):
                    continue
                if old.status == "waiting":
                    self.drop(now, old, f"replaced by {new.title}")
                elif old.status == "running" or old.replacement:
                    old.replacement = new

    def job(self, number: int) -> Job | None:
        self._record_dropped()
        jobs = chain(self.running, self.starting, reversed(self.finished))
        return self.waiting.get(number) or next((j for j in jobs if j.number == number), None)

    def change(self, now: int, unit: str | None, parameters: Parameters) -> None:
        self.executor.change_scene(now, parameters)
        if any(job.unplanned and job.step.arm == unit for job in self.running):
            raise UlnaError(f"{unit} is still planning its step. Try again once it moves.")
        if unit and (job := next((j for j in self.starting if j.packed.arm == unit), None)):
            of_arm = replace(parameters, obstacle=None, remove_obstacle=None)
            job.changes = deque([*job.changes, (0.0, pickle.dumps(of_arm))])
        elif unit is not None:
            self.executor.change_unit(now, unit, parameters)

    def cancel(self, now: int, reason: str, arms: frozenset[str] | None = None) -> None:
        """Drop the waiting steps of those arms, and brake their running ones."""
        for job in (*self.running, *self.starting, *self.streams):
            if arms is None or job.arms & arms:
                self.drop(now, job, reason)
        self.executor.forget_grips(self._all_arms if arms is None else arms)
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
            if not self.executor.has_tripped(job):  # a stop would overwrite that outcome
                self.executor.stop_arm(now, job)
            job.cancel_work()

    def abandon(self, now: int) -> None:
        """Stop waiting for outcomes that a dead process will never give."""
        for job in list(self.running):
            self._finish(now, job, Result.STOPPED, "")

    def tick(self, now: int) -> None:
        self.executor.begin_tick(now)
        self._record_dropped()
        for job in list(self.running):
            if ending := self.executor.advance(now, job):
                self._finish(now, job, *takeover.with_remark(job, ending))
                self._to_stop.append(job)
        self.executor.watch_grippers(now)  # so that the next step knows what a grasp has taken
        self.rehearse_due(now)
        if self.starting:
            self._start_rehearsed(now)
        if self._to_stop:
            self._stop_ended(now)

    def _stop_ended(self, now: int) -> None:
        busy = frozenset().union(*(job.arms for job in self.running if job.step.arm))
        awaited = frozenset().union(*(job.arms for job in self.starting))
        ended, self._to_stop = [job for job in self._to_stop if not job.arms & busy], []
        for job in ended:
            if job.arms & awaited and now - job.ended < _HANDOVER:
                self._to_stop.append(job)
            else:
                self.executor.stop_arm(now, job)  # so that no behaviour outlives its step

    def rehearse_due(self, now: int) -> None:
        for job in list(self.running):
            if job.status == "running" and job.replacement:
                self._replace(now, job, job.replacement)
            elif job.status == "running" and job.step.blend_radius and not job.hindrance:
                self._blend(now, job)
        for job in self._due(now):
            job.due = now
            self.starting.append(self.waiting.pop(job.number))
            self.executor.rehearse(job)

    def _due(self, now: int, ending: Job | None = None) -> list[Job]:
        """The waiting steps whose turn has come, or would have if that running one had ended."""
        if not self.waiting:
            return []
        under_way = [job for job in (*self.running, *self.starting) if job is not ending]
        taken = set().union(*(job.arms for job in under_way))
        earlier, due = bool(under_way), list[Job]()
        for job in islice(self.waiting.values(), _LOOK_AHEAD):
            if earlier and not job.packed.parallel:
                break
            if not job.arms & taken and (
                (ending and job.step.free)  # looking ahead must not put it in a team
                or self._turns.admit(now, job, chain(under_way, due))
            ):
                due.append(job)
            taken |= job.arms
            earlier = True
        return due

    def _replace(self, now: int, job: Job, successor: Job) -> None:
        reason = f"replaced by {successor.title}"
        if not (job.step.arm and job.prepared and self.commanders[job.step.arm].moving):
            self.drop(now, job, reason)
            return
        try:
            if successor not in self._due(now, job):
                raise UlnaError("it waits for other steps")
            if takeover.prepare(self.executor, now, job, successor):
                job.reason = reason
                self._hand_over(now, job, successor, Result.STOPPED)
        except UlnaError as error:
            self.drop(now, job, f"{reason} after a stop, because {error}")
            self._log.warn(now, f"{job.title}: {job.reason}")

    def _blend(self, now: int, job: Job) -> None:
        successor = next((each for each in self._due(now, job) if each.arms & job.arms), None)
        try:
            if successor and job.prepared and takeover.prepare(self.executor, now, job, successor):
                self._hand_over(now, job, successor, Result.DONE)
        except UlnaError as error:
            job.hindrance = str(error)
            job.cancel_takeover()

    def _hand_over(self, now: int, job: Job, successor: Job, result: Result) -> None:
        self._finish(now, job, result, "")
        self._start(now, self.waiting.pop(successor.number))

    def _start_rehearsed(self, now: int) -> None:
        """Steps that fell due together start together, when the last has been rehearsed."""
        held = {job.due for job in self.starting if job.rehearsal and not job.rehearsal.done}
        ready = [job for job in self.starting if job.streaming or job.due not in held]
        may_wait = False
        for index, job in enumerate(ready):
            # Steps may be left for the next tick only until one that moves an arm has started.
            may_wait = not job.arms and (may_wait or not index)
            if index and may_wait and self.executor.overdue:
                break
            if job.status == "waiting":
                self.starting.remove(job)
                self._start(now, job)

    def _start(self, now: int, job: Job) -> None:
        self.running.append(job)
        if ending := self.executor.start(now, job):
            self._finish(now, job, *ending)

    def _finish(self, now: int, job: Job, result: Result, text: str) -> None:
        job.cancel_work()
        if job.status == "stopping" and result not in LATCHING:
            result, text = Result.STOPPED, ""
        grip, arm = job.step.gripper, job.step.arm
        grasped = result is Result.DONE and grip and grip.expect_object
        if grasped and arm and (missed := self.commanders[arm].missed_grasp()):
            result, text = Result.UNREACHABLE, missed
        job.status, job.ended = result.name.lower(), now
        if result is Result.STOPPED and job.replacement and job.replacement.status != "skipped":
            job.status = "replaced"
        job.replacement = None  # or each would keep the next alive
        job.reason = "; ".join(filter(None, (text, job.reason)))
        self.running.remove(job)
        self.finished.append(job)
        if result in LATCHING:
            self._log.fault(now, f"{job.title}: {text}")
        elif text and text != "stopped":
            log = self._log.info if result is Result.ENDED else self._log.warn
            log(now, f"{job.title}: {text}")
        if result is Result.DONE and job.changes:
            late = f"it ended before its change at {job.changes[0][0]:g} s, which was not made"
            self._log.warn(now, f"{job.title}: {late}")
        if job.status not in FINE:
            self.failure = self.failure or job
        if result in (Result.UNREACHABLE, *LATCHING):
            self.cancel(now, f"{job.title} failed")
