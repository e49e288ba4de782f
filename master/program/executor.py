"""Carries out each step that the sequencer starts: plans it, sends its goal and makes its changes.

`start` and `advance` return how the step ended, or None while it goes on.
"""

import pickle
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from ulna.common.errors import UlnaError
from ulna.common.poses import Array
from ulna.master.program.advice import with_way_round
from ulna.master.program.commander import ArmPorts, Commander
from ulna.master.program.draft import PreparedGoal
from ulna.master.program.goals import find_routes, prepare_goal, rehearse
from ulna.master.program.grasping import Grasping
from ulna.master.program.job import Job
from ulna.master.program.override import Override
from ulna.master.program.routes import Route
from ulna.master.program.scene import CellScene
from ulna.master.program.workers import Workers
from ulna.master.scenario.loading import Scenario
from ulna.master.scenario.steps import HAND_ACTIONS, SCENE_ACTIONS, Parameters, Step
from ulna.shm.bus import Bus, Log
from ulna.shm.goals import LATCHING, Result
from ulna.shm.process import SECOND

Ending = tuple[Result, str]

_GRIP_TIMEOUT = 20.0  # s
_BUDGET = 0.001  # s of work in one tick, after which whatever can wait is left for the next
_KNOTS_AT_ONCE = 128


class Executor:
    def __init__(
        self, bus: Bus, scenario: Scenario, log: Log, note: Callable[[str, Any], None]
    ) -> None:
        self.scenario, self._log, self._note = scenario, log, note
        self.workers = Workers(scenario)
        self.override = Override(bus, log)
        ports = {name: ArmPorts(bus, member.arm) for name, member in scenario.arms.items()}
        self._ports = ports
        self.commanders = {
            name: Commander(bus, scenario, name, ports, self.override)
            for name in (*scenario.arms, *scenario.groups)
        }
        self.scene = CellScene(bus, scenario, ports, log, note)
        self._grippers = {
            name: Grasping(member.arm, ports[name], self.scene, log)
            for name, member in scenario.arms.items()
            if ports[name].has_gripper
        }
        self.plan: dict[str, Any] | None = None  # the last plan's step, arm and map
        self.wrote = True  # there are goals or parameters that the trajectory has not heard of
        self._tick_began = 0.0

    def begin_tick(self, now: int) -> None:
        self._tick_began = time.monotonic()
        for ports in self._ports.values():
            if ports.held_grip:
                ports.grip(now, ports.held_grip, self.override)

    def forget_grips(self, arms: frozenset[str]) -> None:
        """Drop the gripper commands that await the end of a pause."""
        for name in arms:
            self._ports[name].held_grip = None

    @property
    def overdue(self) -> bool:
        return self.workers.real_time and time.monotonic() - self._tick_began > _BUDGET

    def change_scene(self, now: int, parameters: Parameters) -> None:
        self.scene.check(parameters)
        if parameters.obstacle is not None or parameters.remove_obstacle is not None:
            self.scene.apply(now, parameters)

    def change_unit(self, now: int, unit: str, parameters: Parameters) -> None:
        self.commanders[unit].change(now, parameters)
        if parameters.touch is not None:
            self.scene.allow_touch(now, self.commanders[unit].arms, parameters.touch)
        self._change_hold(now, unit, parameters)
        self.wrote = True

    def _change_hold(self, now: int, unit: str, parameters: Parameters) -> None:
        arms = [member.arm.name for member in self.scenario.arms_of(unit)]
        if parameters.attach is not None:
            self.scene.attach(now, parameters.attach, arms)
        if parameters.detach is not None:
            self.scene.detach(now, parameters.detach, arms)

    def watch_grippers(self, now: int) -> None:
        for gripper in self._grippers.values():
            gripper.watch(now)

    def clear_width(self, now: int, unit: str, width: float) -> tuple[float, str]:
        """How far towards `width` a unit's fingers can open, and what would be in their way."""
        arms = self.commanders[unit].arms & self._grippers.keys()
        return min(self._grippers[arm].clear_width(now, width) for arm in arms)

    def _check_opening(self, now: int, step: Step, arms: frozenset[str]) -> None:
        if step.gripper is None:
            return
        for arm in sorted(arms):
            gripper, touch = self._grippers[arm], step.touch or ()
            if problem := gripper.obstruction(now, step.gripper.width, touch):
                raise UlnaError(f"{problem}. Open it less, or allow that with `touch`.")

    def stop_arm(self, now: int, job: Job) -> None:
        if job.step.arm:
            self.commanders[job.step.arm].stop(now)
            self.wrote = True

    def has_tripped(self, job: Job) -> bool:
        """Whether a bound or a fault has ended its goal, and `advance` is about to say so."""
        outcome = job.prepared and job.step.arm and self.commanders[job.step.arm].outcome()
        return bool(outcome and outcome[0] in LATCHING)

    def rehearse(self, job: Job) -> None:
        if job.packed.arm and job.packed.action in ("move", "path") and not job.step.routed:
            state = self.commanders[job.packed.arm].start_state(job.step)
            job.rehearsal = self.workers.start(rehearse, job.packed.whole, state)

    def start(self, now: int, job: Job) -> Ending | None:
        step = job.step
        job.status = "running"
        self._start_clock(now, job)
        job.changes = deque([*job.changes, *job.packed.changes()])
        if not job.streaming:
            self._log.info(now, f"{job.title}: {step.action} {step.arm or ''}".rstrip())
        if job.prepared and job.route:  # it takes over from the last step, with its knots written
            self._show_route(now, job, job.route)
        if job.prepared or not step.routed:
            return self._send(now, job)
        job.unplanned = True
        self.stop_arm(now, job)
        return None

    def _start_clock(self, now: int, job: Job) -> None:
        job.started, job.program_start = now, self.override.time(now)

    def advance(self, now: int, job: Job) -> Ending | None:
        step, elapsed = job.step, (self.override.time(now) - job.program_start) / SECOND
        if step.arm is None:
            over = job.status == "stopping" or elapsed >= (step.wait or 0.0)
            return (Result.DONE, "") if over else None
        commander = self.commanders[step.arm]
        if job.unplanned and job.status == "running":
            return self._await_route(now, job, commander)
        outcome = commander.outcome()
        if commander.replays_grips and job.status == "running":
            outcome = self._replay_grips(now, commander, outcome)
        if outcome and outcome[0] is Result.UNREACHABLE:
            return outcome[0], with_way_round(step, outcome[1])
        if outcome or job.status != "running":
            return outcome
        while job.changes and job.changes[0][0] <= elapsed:
            change = pickle.loads(job.changes.popleft()[1])
            try:
                self.change_scene(now, change)
                self.change_unit(now, step.arm, change)
            except UlnaError as error:
                return Result.FAULT, str(error)
            if self.overdue:
                break
        if step.gripper and step.duration is None:
            if commander.gripped():
                return Result.DONE, ""
            if elapsed > _GRIP_TIMEOUT:
                late = f"did not finish in {_GRIP_TIMEOUT:g} s"
                return Result.FAULT, f"the gripper of {step.arm} {late}"
        return None

    def _replay_grips(
        self, now: int, commander: Commander, outcome: Ending | None
    ) -> Ending | None:
        """A trajectory is done once its fingers have stopped as well."""
        if outcome and outcome[0] is not Result.DONE:
            return outcome
        commander.cue_grips(now, done=outcome is not None)
        return outcome if commander.gripped() else None

    def _await_route(self, now: int, job: Job, commander: Commander) -> Ending | None:
        team = job.team or [job]
        if job.route is None:
            if job.planning is None:
                self._begin_planning(now, team)
            if not (job.planning and job.planning.done):
                return None
            try:
                job.route = job.planning.result()[job.packed.arm or ""]
            except UlnaError as error:
                return Result.UNREACHABLE, str(error)
            self._show_route(now, job, job.route)
            if job.route.problem:
                return Result.UNREACHABLE, with_way_round(job.step, job.route.problem)
        job.knots += self.write_knots(now, commander, job.route.knots[job.knots :])
        if job.knots < len(job.route.knots):
            return None
        job.ready = job.ready or now
        if len(team) > 1 and not all(0 < each.ready < now for each in team):
            return None  # so that they all start on one tick
        job.unplanned = False
        self._start_clock(now, job)
        return self._send(now, job)

    def _begin_planning(self, now: int, team: list[Job]) -> None:
        """Once all their arms are at rest."""
        units = {job: self.commanders[job.packed.arm or ""] for job in team}
        if all(job.unplanned and unit.outcome() for job, unit in units.items()):
            wholes = [job.packed.whole for job in team]
            states = [unit.start_state(job.step) for job, unit in units.items()]
            planning = self.workers.start(find_routes, wholes, states, self.scene.avoided(now))
            for job in team:
                job.planning = planning

    def write_knots(self, now: int, commander: Commander, rows: Array) -> int:
        """Write as many as this tick has time for, and return their number."""
        for first in range(0, len(rows), _KNOTS_AT_ONCE):
            if first and self.overdue:
                return first
            commander.add_knots(now, rows[first : first + _KNOTS_AT_ONCE])
        return len(rows)

    def _show_route(self, now: int, job: Job, route: Route) -> None:
        if route.map:
            self.plan = {"step": job.number, "arm": job.step.arm, "map": route.map}
            self._note("plan", self.plan)
        for note in route.notes:
            self._log.warn(now, f"{job.title}: {note}")

    def _send(self, now: int, job: Job) -> Ending | None:
        step = job.step
        try:
            if step.action in SCENE_ACTIONS:
                self.change_scene(now, step)
                return Result.DONE, ""
            if step.arm and step.action in HAND_ACTIONS:
                self.scene.check(step)
                self._change_hold(now, step.arm, step)
                return Result.DONE, ""
            if step.arm:
                commander = self.commanders[step.arm]
                self._check_opening(now, step, commander.arms)
                prepared = job.prepared = job.prepared or self._prepare(job, commander)
                for warning in prepared.warnings:
                    self._log.warn(now, f"{job.title}: {warning}")
                # A hand that stands still may yet settle onto what the step before let it touch.
                if step.touch is not None or not step.keeps_still:
                    self.scene.allow_touch(now, commander.arms, step.touch or ())
                commander.start(now, step, job.number, prepared, job.knots)
                job.reason, self.wrote = "; ".join(prepared.warnings), True
        except UlnaError as error:
            return Result.UNREACHABLE, str(error)
        return None

    def _prepare(self, job: Job, commander: Commander) -> PreparedGoal:
        if job.rehearsal:
            return job.rehearsal.result()
        state = commander.start_state(job.step)
        return prepare_goal(self.scenario, job.step, state, job.streaming, job.route)
