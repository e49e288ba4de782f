"""The master's tick: gather events, latch faults, run the steps, and tell the others."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ulna.capture.recording.black_box import BlackBox
from ulna.capture.recording.notes import Notes
from ulna.common.errors import UlnaError
from ulna.master.program.sequencer import Sequencer
from ulna.master.supervision.cell import MASTER_PERIOD, Cell
from ulna.master.supervision.contacts import Contacts
from ulna.shm.layouts import (
    A_STATE,
    CONTROL,
    DEFLECTION,
    HEARTBEAT,
    LOG,
    RR_GOAL,
    DriverState,
    Level,
)
from ulna.shm.process import SECOND
from ulna.trajectory.records import numbers

_START_TIMEOUT = 120 * SECOND  # a rail may have to home first
_SETTLING = 3 * SECOND  # the longest wait for a soft arm to come to rest after the last step
_TAIL = SECOND // 5  # how long the arms rest before a run ends or the black box is saved
_SILENT = SECOND // 10  # a driver's state is not trusted once it is this old


@dataclass(frozen=True)
class Event:
    number: int
    t: float
    source: str
    level: str  # info, warning or fault
    text: str


@dataclass(frozen=True)
class Halt:
    """Why the cell is stopped. It stays so until a reset."""

    status: str  # fault, bound, stopped or interrupted
    reason: str
    at: int


class Master:
    def __init__(self, cell: Cell, on_event: Callable[[Event], None] | None = None) -> None:
        self.cell, bus = cell, cell.bus
        self.log = bus.log("master")
        self._notes = Notes(bus) if cell.recording else None
        self.sequencer = Sequencer(bus, cell.scenario, self.log, self.note)
        self.contacts = Contacts(bus, cell.scenario, self.log)
        self.events: deque[Event] = deque(maxlen=1000)
        self.halt: Halt | None = None
        self.black_box: Path | None = None
        self.ready = False  # every arm is enabled, and follows the trajectory
        self.now = self.epoch = 0
        self.states = {name: bus.reader(name, A_STATE) for name in cell.scenario.arms}
        self._last_busy = 0  # when a step was last under way
        self._soft = [bus.reader(a, DEFLECTION) for a in self.states if bus.has(a, DEFLECTION)]
        self._setpoints = {name: bus.reader(name, RR_GOAL) for name in cell.scenario.arms}
        self._control = bus.writer("cell", CONTROL)
        self._heartbeat = bus.writer("master", HEARTBEAT)
        self._late, self._worst, self._ticks = numbers(
            self._heartbeat.array, "late", "worst", "ticks"
        )
        self._logs = [bus.reader(channel.owner, LOG) for channel in bus if channel.layout is LOG]
        self._optional = {process.name for process in cell.processes if not process.essential}
        self._on_event = on_event
        # After a reset, each driver's `generation` has to pass this, which shows that it restarted.
        self._generations = dict.fromkeys(self.states, 0)
        self._black_box = cell.recording and BlackBox(bus, cell.recording, self.log)
        self._black_box_due = False
        self._last_reset = 0
        self._unready = self._rested = 0
        models = [member.arm.model for member in cell.scenario.arms.values()]
        braking = max((m.max_velocity / m.max_acceleration).max() for m in models)
        self._longest_stop = round((2 * braking + 0.5) * SECOND)

    @property
    def state(self) -> str:
        if self.halt:
            return "fault" if self.halt.status in ("fault", "bound") else "stopped"
        return "starting" if not self.ready else "idle" if self.sequencer.idle else "running"

    @property
    def at_rest(self) -> bool:
        return self._rested >= _TAIL

    def note(self, kind: str, value: Any) -> None:
        """Record a value in the capture, such as a plan's map or the run's summary."""
        if self._notes:
            self._notes.post(self.now, kind, value)

    def begin(self, epoch: int) -> None:
        if self._black_box:
            self._black_box.reserve.take()
        self._control.data["epoch"] = self.epoch = epoch
        self._control.publish(0)

    def tick(self, now: int, late: float = 0.0) -> None:
        self.now = now
        self._late[0], self._worst[0] = late, max(late, self._worst[0])
        self._ticks[0] += 1
        self._heartbeat.publish(now)
        self.contacts.tick(now, bool(self.halt))
        self.gather_events()
        if self.ready or self._became_ready(now):
            self.sequencer.tick(now)
        if self.sequencer.failure and not self.halt:
            self.gather_events()  # a client that sees a step's fault must find it latched
        self.flush()
        self._watch_rest(now)
        self.sequencer.tidy(self.at_rest)

    def wind_down(self, now: int) -> None:
        """Stands in for `tick` once that has failed: send heartbeats, and watch the arms stop."""
        self.now = now
        self._heartbeat.publish(now)
        self._watch_rest(now)

    def flush(self) -> None:
        """Let the trajectory process know of new goals."""
        executor = self.sequencer.executor
        if executor.wrote or executor.scene.wrote or executor.override.changed:
            executor.wrote = executor.scene.wrote = executor.override.changed = False
            self._control.publish(self.now)

    def gather_events(self) -> None:
        fresh = [(r, log.channel.owner) for log in self._logs if log.pending() for r in log.drain()]
        for record, source in sorted(fresh, key=lambda pair: pair[0]["stamp"]):
            level, text = Level(record["level"]), record["text"].decode(errors="replace")
            if level is Level.FAULT and source in self._optional:
                level = Level.WARNING
            number = self.events[-1].number + 1 if self.events else 1
            self.events.append(
                Event(number, int(record["stamp"]) / SECOND, source, level.name.lower(), text)
            )
            if self._on_event:
                self._on_event(self.events[-1])
            if level is Level.FAULT:
                failure = self.sequencer.failure
                self._latch("bound" if failure and failure.status == "bound" else "fault", text)

    def last_fault(self, process: str) -> str:
        records = self.cell.bus.reader(process, LOG).drain()
        faults = records["text"][records["level"] == Level.FAULT]
        return faults[-1].decode(errors="replace") if len(faults) else ""

    def fault(self, text: str) -> None:
        self.log.fault(self.now, text)
        self.gather_events()

    def fail(self, text: str) -> None:
        """A fault of the master's own, which is latched without calling on the observer."""
        self.log.fault(self.now, text)
        self._latch("fault", text)

    def stop(self, status: str, reason: str) -> None:
        """Brake every arm, drop every step, and refuse new ones until a reset."""
        if not self.halt:
            self.log.warn(self.now, reason)
            self._latch(status, reason)

    def _latch(self, status: str, reason: str) -> None:
        is_fault = status in ("fault", "bound")
        if self.halt and (self.state == "fault" or not is_fault):
            return
        self.halt = Halt(status, reason, self.now)
        self._black_box_due, self._rested = is_fault, 0
        self._control.data["halt"] = True
        self._control.publish(self.now)  # first, whatever becomes of the rest
        self.sequencer.cancel(self.now, reason)
        self.flush()

    def reset(self) -> None:
        self.gather_events()
        if not self.halt:
            return
        if not self.at_rest:
            raise UlnaError("the arms are still stopping. Reset once they are at rest.")
        for name, reader in self.states.items():
            if reader.latest()["driver_state"] == DriverState.FAULT:
                self._generations[name] = int(reader.data["generation"])
        self.halt = self.sequencer.failure = None
        self.ready, self._unready, self._last_reset = False, 0, self.now
        if self._black_box:
            self._black_box.reserve.take()
        for commander in self.sequencer.commanders.values():
            commander.restore_gains(self.now)  # or an arm that was stopped limp would sink again
        self._control.data["halt"] = False
        self._control.data["resets"] += 1
        self._control.publish(self.now)
        self.log.info(self.now, "reset")

    def quit(self) -> None:
        self._control.data["quit"] = True
        self._control.publish(self.now)

    def close(self) -> None:
        """Save the black box if a fault came after the last tick, or interrupted that tick."""
        self._save_black_box()
        if self._black_box:
            self._black_box.reserve.free()

    def _became_ready(self, now: int) -> bool:
        unready = [
            name
            for name, state in self.states.items()
            if state.latest()["generation"] <= self._generations[name]
            or self._setpoints[name].latest()["generation"] != state.data["generation"]
        ]
        self.ready = not unready
        self._unready += MASTER_PERIOD
        if unready and self._unready > _START_TIMEOUT and not self.halt:
            self.fault(f"{unready[0]} was not enabled within {_START_TIMEOUT // SECOND} s")
        return self.ready

    def _watch_rest(self, now: int) -> None:
        if not self.halt and not self.sequencer.idle:
            self._rested, self._last_busy = 0, now
            return
        moving, patient = False, not self.halt and now - self._last_busy < _SETTLING
        for reader in self._soft:  # a soft arm comes to rest after its command has
            soft = reader.latest()
            moving |= bool(soft["braking"] or (patient and not soft["settled"]))
        for reader in self.states.values():
            state = reader.latest()
            if now - state["stamp"] > _SILENT and self.halt:
                moving |= now - self.halt.at < self._longest_stop  # the arm brakes by itself
            else:
                moving |= bool(np.abs(state["cmd_qd"]).max() > 1e-3)
        overdue = self.halt and now - self.halt.at > 4 * self._longest_stop
        self._rested = self._rested + MASTER_PERIOD if overdue or not moving else 0
        if self.halt and self.at_rest:
            self.sequencer.abandon(now)
            self._save_black_box()

    def _save_black_box(self) -> None:
        due, self._black_box_due = self._black_box_due, False
        if due and self._black_box:
            self.black_box = self._black_box.save(self.now, self._last_reset)
