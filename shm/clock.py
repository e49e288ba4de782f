"""The life of a forked process: build its loop, report ready, tick in real time, close."""

import os
import signal
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

import numpy as np
from setproctitle import setproctitle

from ulna.common.errors import InputError, UlnaError
from ulna.shm import pacing, realtime, ring
from ulna.shm.bus import Bus, Reader
from ulna.shm.direct import bind
from ulna.shm.layouts import A_STATE, CONTROL, HEARTBEAT
from ulna.shm.process import SECOND, Loop, Pace, Process

BACKLOG = SECOND // 10  # the longest delay that a CATCH_UP process makes up for
ORPHAN_LIMIT = 5 * SECOND  # how long a process outlives its master if the arms never come to rest
_AT_REST = 0.01  # rad/s, as measured
ORPHAN_SETTLE = SECOND // 10  # how long they must have been at rest


def now(epoch: int) -> int:
    """The run's time, in ns."""
    return time.monotonic_ns() - epoch


def run(process: Process, bus: Bus, master_pid: int, spec: realtime.RealtimeSpec) -> int:
    """Be `process` until the master says quit, or dies. Returns the exit status: 0, 2 or 3."""
    setproctitle(f"ulna-{process.name}")
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)  # the master stops the processes, in order
    clock = _Clock(process, bus, master_pid)
    try:
        if spec.required and process.role == "driver" and (lack := realtime.missing(spec)):
            raise InputError("cannot be met", lack, key="realtime.required")
        with closing(process.build()) as loop:
            warm()
            realtime.enter(process.role, spec, loop, clock)
            if clock.start():
                clock.drive(loop)
    except Exception as error:
        bus.log(process.name).fault(clock.time(), _explain(process, error))
        return 2 if isinstance(error, InputError) else 3
    finally:
        if os.getppid() != master_pid:
            bus.close()
    return 3 if bus.orphaned else 0


def warm() -> None:
    """Compile or load the clock's kernels. Called before the fork, it saves each child the work."""
    pacer, beat = np.zeros(1, pacing.PACER), np.zeros(1, HEARTBEAT.dtype)
    pacer["period"] = 1
    words = np.zeros(ring.HEADER, np.int64)
    for between in (pacing.finish_tick, pacing.next_tick):
        between(pacer, beat, beat.view(np.int64), words, words)
    pacing.own_tick(pacer, beat)


def _moves(state: Any) -> bool:
    """A soft arm comes to rest later than its command."""
    return bool(state["cmd_qd"].any() or abs(state["qd"]).max() > _AT_REST)


def _explain(process: Process, error: Exception) -> str:
    if isinstance(error, UlnaError):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    where = f"{os.path.basename(place.filename)}:{place.lineno}"
    return f"the {process.name} process failed with {type(error).__name__} at {where}: {error}"


class _Clock:
    def __init__(self, process: Process, bus: Bus, master_pid: int) -> None:
        self.process, self.bus = process, bus
        self.control = bus.reader("cell", CONTROL)
        self.heartbeat = bus.writer(process.name, HEARTBEAT)
        self.pacer = np.zeros(1, pacing.PACER)[0]
        self.pacer["period"], self.pacer["due"] = process.period, process.offset
        self.pacer["backlog"] = BACKLOG // process.period if process.pace is Pace.CATCH_UP else 0
        self.pacer["master"] = master_pid
        beat = np.zeros(1, HEARTBEAT.dtype)
        rings = self.heartbeat.channel.words, self.control.channel.words
        self.arguments = (self.pacer.base, beat, beat.view(np.int64), *rings)
        self._next_tick = bind(pacing.next_tick, *self.arguments)

    def time(self) -> int:
        return max(0, now(int(self.pacer["epoch"]))) if self.pacer["epoch"] else 0

    def start(self) -> bool:
        """Report ready and wait for time zero. False if the run ends before it begins."""
        self.heartbeat.publish(0)
        while self._may_go_on() and not self.bus.orphaned:
            if epoch := int(self.control.data["epoch"]):
                self.pacer["epoch"] = epoch
                time.sleep(max(0, -now(epoch)) / SECOND)
                return True
            time.sleep(0.002)
        return False

    def drive(self, loop: Loop) -> None:
        tick = loop.tick
        while self._may_go_on() and not self.bus.orphaned:
            for due in self._ticks(loop):
                tick(due)
        if self.bus.orphaned:
            self._wind_down(loop)

    def _may_go_on(self) -> bool:
        control = self.control.latest()
        self.pacer["control"] = control["seq"]
        if (parent := os.getppid()) != self.pacer["master"]:
            self.pacer["master"], self.bus.orphaned = parent, True
        return not control["quit"]

    def _ticks(self, loop: Any) -> Iterator[int]:
        """The times of the ticks, each as it falls due, until the master needs attention."""
        arguments = self.arguments
        if self.process.pace is Pace.OWN:
            wait = getattr(loop, "wait", lambda: None)  # here, so `busy` does not count it
            while pacing.finish_tick(*arguments):
                wait()
                yield pacing.own_tick(*arguments[:2])
        else:
            yield from iter(self._next_tick, pacing.ATTEND)

    def _wind_down(self, loop: Loop) -> None:
        """With the master gone, tick until the arms have stopped. The capture goes last."""
        began = moved = self.time()
        if self.process.role == "driver":
            with suppress(OSError, ValueError):
                print(f"ulna-{self.process.name}: the master died; stopping", file=sys.stderr)
        arms = [Reader(channel) for channel in self.bus if channel.layout is A_STATE]
        linger = ORPHAN_SETTLE * (2 if self.process.role == "capture" else 1)
        while self._may_go_on():
            for due in self._ticks(loop):
                loop.tick(due)
                if any(arm.poll() and _moves(arm.data) for arm in arms):
                    moved = min(due, began + ORPHAN_LIMIT)
                if due > moved + linger:
                    return
