"""Wake-up latency, measured by an empty process on the driver's clock, priority and core."""

import os
import time
from typing import Any

import numpy as np

from ulna.common.errors import UlnaError
from ulna.doctor.checks import Finding
from ulna.shm import clock
from ulna.shm.bus import Bus, warm
from ulna.shm.layouts import CONTROL, HEARTBEAT
from ulna.shm.process import SECOND, Process, enlist
from ulna.shm.realtime import RealtimeSpec

_PROMPT = 0.1  # of a period: more lateness than this at the 99th percentile gets a warning
_CURE = (
    "Mend the findings above. If that is not enough: run on bare metal, turn off SMT and power "
    "saving in the firmware, and look for firmware stalls with hwlatdetect (in rt-tests)."
)


class _Idle:
    def tick(self, now: int) -> None:
        pass

    def close(self) -> None:
        pass


def measure(spec: RealtimeSpec, period: int, seconds: float) -> Any:
    """The lateness of each wake-up, in s."""
    warm()
    clock.warm()
    probe, parent, late = Process("doctor", "driver", _Idle, period, 0), os.getpid(), []
    with Bus() as bus:
        bus.create("cell", CONTROL)
        enlist(bus, [probe])
        control, beats = bus.writer("cell", CONTROL), bus.reader(probe.name, HEARTBEAT)
        if not (pid := os.fork()):
            try:
                clock.run(probe, bus, parent, spec)
            finally:
                os._exit(0)
        try:
            deadline = time.monotonic() + 60
            while not len(beats.drain()):
                if time.monotonic() > deadline:
                    raise UlnaError("the process that measures latency did not start")
                time.sleep(0.01)
            control.data["epoch"] = time.monotonic_ns() + SECOND // 20
            control.publish(0)
            end = time.monotonic() + 0.05 + seconds
            while (left := end - time.monotonic()) > 0:
                time.sleep(min(left, 1.0))
                late.append(beats.drain()["late"])
        finally:
            control.data["quit"] = True
            control.publish(0)
            os.waitpid(pid, 0)
    return np.concatenate(late)


def judge(late: Any, period: int) -> Finding:
    if not len(late):
        return Finding("latency", "fail", "the process never woke", _CURE)
    median, p99, worst = np.percentile(late, [50, 99, 100]) * 1e6
    missed = int((late * SECOND // period).sum())
    found = (
        f"median {median:.0f} us, 99% {p99:.0f} us, worst {worst:.0f} us; "
        f"{missed} of {len(late) + missed} ticks missed at {SECOND / period:g} Hz"
    )
    if missed:
        return Finding("latency", "fail", found, _CURE)
    if p99 * 1e3 > _PROMPT * period:
        return Finding("latency", "warn", found, _CURE)
    return Finding("latency", "ok", found)
