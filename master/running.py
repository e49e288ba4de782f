"""Runs a cell: as forked processes in real time, or as a preview, in lockstep in one process."""

import os
import signal
import threading
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from os import PathLike

from ulna.capture.format.files import claim, release
from ulna.common.endpoints import NameLock
from ulna.common.errors import InputError, UlnaError, located
from ulna.master.endpoint.server import Remote, Server
from ulna.master.program import corners
from ulna.master.program.override import OPERATOR, checked_speed
from ulna.master.scenario.loading import Scenario, load_scenario
from ulna.master.supervision.cell import MASTER_PERIOD, Cell, warm, warm_torque
from ulna.master.supervision.loop import Event, Master
from ulna.master.supervision.summary import Summary, summarise
from ulna.master.supervision.supervisor import Supervisor
from ulna.shm import realtime, systemd
from ulna.shm.process import SECOND, Lockstep

_READY_TIMEOUT = 120.0  # s for a process to open its devices
_LEAD = 30_000_000  # ns from the last process being ready to the first tick
MAX_PREVIEW = 24 * 3600 * SECOND


class Observer:
    """Override these to follow a run."""

    def event(self, event: Event) -> None:
        pass

    def started(self, master: Master, name: str | None) -> None:
        """The processes are up. `name` is the one that clients connect to."""

    def tick(self, master: Master) -> None:
        pass


def run(
    scenario: Scenario | str | PathLike[str],
    *,
    preview: bool = False,
    capture: str | PathLike[str] | bool = False,
    overwrite: bool = False,
    real: bool = False,
    name: str | None = None,
    observer: Observer | None = None,
    speed: float = 1.0,
) -> Summary:
    """Run a scenario's steps to their end. See docs/scenarios.md.

    scenario: a file, or the name of a shipped example.
    preview: simulate everything in lockstep, as fast as possible and repeatably.
    capture: a file, or True for a fresh name in the current folder.
    overwrite: replace a capture of that name.
    real: allow real hardware to move.
    name: what clients call this run.
    speed: the override to start with, from 0.01 to 1.

    Bad input raises `InputError`; anything that stops the arms is in the summary.
    """
    scenario = load_scenario(scenario)
    if not scenario.steps:
        cure = "Add a [[step]], or start it with `ulna serve` and command it from a client."
        raise InputError("is missing", cure, key="step", file=scenario.file)
    session = _Session(scenario, observer or Observer(), speed, serving=False)
    return session.run(preview, capture, overwrite, real, name or f"run-{os.getpid()}", None)


def serve(
    scenario: Scenario | str | PathLike[str],
    *,
    name: str = "cell",
    capture: str | PathLike[str] | bool = False,
    overwrite: bool = False,
    real: bool = False,
    remote: Remote | None = None,
    observer: Observer | None = None,
    speed: float = 1.0,
) -> Summary:
    """Start a scenario's cell and wait for clients, until a signal. Its steps are not run."""
    session = _Session(load_scenario(scenario), observer or Observer(), speed, serving=True)
    return session.run(False, capture, overwrite, real, name, remote)


class _Session:
    def __init__(self, scenario: Scenario, observer: Observer, speed: float, serving: bool) -> None:
        self._scenario = with_back_end_limits(scenario)
        self._observer, self._speed, self._serving = observer, checked_speed(speed), serving
        self._began = self._first_tick = time.monotonic()
        self._ticking = False
        self._signal = ""  # the one that interrupted the run
        self._essential_lost = False  # an essential process is gone, so no reset can help

    def run(
        self,
        preview: bool,
        target: str | PathLike[str] | bool,
        overwrite: bool,
        real: bool,
        name: str,
        remote: Remote | None,
    ) -> Summary:
        scenario = self._scenario
        if not preview and not real:
            _refuse_hardware(scenario)
        with ExitStack() as stack:
            name_lock = None if preview else stack.enter_context(NameLock(name))
            path = None
            if target:
                path = claim(None if target is True else target, scenario.name, overwrite)
                stack.callback(lambda: None if self._ticking else release(path))
            turns = self._serving or any(step.blend_radius for step in scenario.steps)
            soft = any(member.spec.driver.mode == "torque" for member in scenario.arms.values())
            others = [corners.warm] * turns + [warm_torque] * soft
            warm(self._serving or scenario.uses_behaviours, others)
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                    stack.callback(signal.signal, number, signal.signal(number, self._catch))
            cell = stack.enter_context(Cell(scenario, preview, path, overwrite, self._serving))
            master = Master(cell, self._observer.event)
            stack.callback(master.close)
            master.sequencer.override.set_speed(0, self._speed, OPERATOR)
            for step in () if self._serving else scenario.steps:
                master.sequencer.submit(step)
            if name_lock:
                self._in_real_time(master, name_lock, remote)
            else:
                self._in_lockstep(master)
            master.gather_events()  # a process may have had a fault as it ended
            master.close()
            master.gather_events()
            summary = summarise(master)
        summary.startup = self._first_tick - self._began
        summary.elapsed = time.monotonic() - self._first_tick
        return summary

    def _catch(self, number: int, _: object) -> None:
        """Turn a signal into a flag, so that the arms brake before the run ends."""
        self._signal = "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name

    def _over(self, master: Master) -> bool:
        if self._signal:
            master.stop("interrupted", f"interrupted by {self._signal}")
        if self._serving:
            return master.at_rest and bool(self._signal or self._essential_lost)
        return master.at_rest and bool(master.halt or master.sequencer.idle)

    def _start(self, master: Master, epoch: int, name: str | None) -> None:
        master.begin(epoch)
        for text in self._scenario.warnings:
            master.log.warn(0, text)
        self._ticking, self._first_tick = True, time.monotonic()
        self._observer.started(master, name)

    def _in_lockstep(self, master: Master) -> None:
        with Lockstep(master.cell.processes) as lockstep:
            self._start(master, 1, None)
            now = master.cell.master_offset
            while not self._over(master):
                lockstep.run_until(now)
                master.tick(now)
                self._observer.tick(master)
                now += MASTER_PERIOD
                if now > MAX_PREVIEW:
                    master.stop("stopped", "a preview ends after a day of control time")
            conclude(master)

    def _in_real_time(self, master: Master, name_lock: NameLock, remote: Remote | None) -> None:
        supervisor = Supervisor(master.cell)
        try:
            supervisor.start()
            with (
                master.sequencer.workers,
                closing(Server(master, supervisor, name_lock, remote, self._serving)) as server,
            ):
                self._await_ready(master, supervisor)
                if missing := realtime.missing(self._scenario.realtime):
                    master.log.warn(0, missing)
                epoch = time.monotonic_ns() + _LEAD
                self._start(master, epoch, name_lock.name)
                try:
                    self._supervise(master, supervisor, server, epoch)
                except BaseException as error:
                    _stop_after(error, master, epoch)
                    raise
            conclude(master)
        finally:
            systemd.notify("STOPPING=1")
            master.quit()
            supervisor.join()

    def _await_ready(self, master: Master, supervisor: Supervisor) -> None:
        deadline = time.monotonic() + _READY_TIMEOUT
        while True:
            unready = supervisor.unready()
            for process, text in supervisor.losses(running=False):
                said = master.last_fault(process.name)
                raise InputError(said, file=self._scenario.file) if said else UlnaError(text)
            if not unready:
                return
            if self._signal:
                raise UlnaError(f"interrupted by {self._signal} before anything moved")
            if time.monotonic() > deadline:
                raise UlnaError(f"the {unready[0].process.name} process did not start")
            time.sleep(0.005)

    def _supervise(
        self, master: Master, supervisor: Supervisor, server: Server, epoch: int
    ) -> None:
        due, announced, notified = master.cell.master_offset, False, 0
        while not self._over(master):
            server.attend_until(epoch + due)
            late = time.monotonic_ns() - epoch - due
            master.now = due = due + late // MASTER_PERIOD * MASTER_PERIOD
            for process, text in supervisor.losses():
                master.gather_events()  # its own last message says more than its exit status
                if process.essential:
                    master.fault(text)
                else:
                    master.log.warn(due, f"{text}; the arms go on without it")
            if not master.halt and (frozen := supervisor.frozen()):  # a reset cannot cure that
                master.fault(f"the {frozen[0].name} process is still not responding")
            self._essential_lost = any(c.end and c.process.essential for c in supervisor.children)
            master.tick(due, late / SECOND)
            server.tick()
            self._observer.tick(master)
            if master.ready and not announced:
                announced = True
                systemd.notify("READY=1")
            if due - notified > SECOND // 4:
                notified = due
                systemd.notify("WATCHDOG=1")
            due += MASTER_PERIOD


def conclude(master: Master) -> None:
    """Put the run's summary in its capture."""
    master.gather_events()
    summary = summarise(master).to_dict()
    del summary["capture"], summary["black_box"]  # a capture may be moved
    master.note("summary", summary)


def _stop_after(error: BaseException, master: Master, epoch: int) -> None:
    """After an error in the master's loop, keep the other processes going until the arms rest."""
    master.fail(f"the master process failed with {type(error).__name__}: {error}")
    while not master.at_rest:
        time.sleep(MASTER_PERIOD / SECOND)
        master.wind_down(time.monotonic_ns() - epoch)


def with_back_end_limits(scenario: Scenario) -> Scenario:
    """Narrow each arm's limits to its back end's. It is done here so that loading imports none."""
    arms = {}
    for index, (name, member) in enumerate(scenario.arms.items()):
        with located(file=scenario.file), located(f"arm[{index + 1}]"):
            model = member.spec.driver.narrow(member.arm.model, member.arm.on_rail)
        if model.joints != member.arm.model.joints:
            member = replace(member, arm=replace(member.arm, model=model))
        arms[name] = member
    return replace(scenario, arms=arms)


def _refuse_hardware(scenario: Scenario) -> None:
    for index, (name, member) in enumerate(scenario.arms.items()):
        if member.spec.driver.hardware or member.spec.moves_hardware:
            cure = "Clear the cell, keep the emergency stop at hand, and add --real --speed 10%."
            raise InputError(
                f"{name} is real hardware", cure, key=f"arm[{index + 1}]", file=scenario.file
            )
