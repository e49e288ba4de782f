"""The time from a force sample in shared memory to the first command that gives way to it.

A stand-in Net F/T on loopback taps a compliant arm at rest, four times a second. The interval runs
from the start of the device's tick that published the tap to the end of the driver's tick whose
command first moved, so it errs on the long side.
"""

import multiprocessing
import os
import socket
import time
from itertools import count
from typing import Any

import numpy as np

from benchmarks.timing.watching import ARM, Watch, head
from ulna.common.errors import UlnaError
from ulna.devices.force.netft import RECORD
from ulna.shm.layouts import A_STATE, FORCE
from ulna.shm.process import SECOND, Timing
from ulna.shm.realtime import PRIORITIES

TAP = 5  # N
_EVERY, _FOR = 0.251, 0.02  # s
_MOVING = 1e-5  # rad/s

_TASK = """
[arm.force_sensor]
type = "netft"
address = "127.0.0.1:{port}"
counts_per_force = 1
counts_per_torque = 1

[[step]]
duration = {seconds}
behaviours = [{{ type = "force" }}]
"""


def _sensor(port: socket.socket) -> None:
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(PRIORITIES["emulator"]))
    client, parent = port.recvfrom(64)[1], os.getppid()
    for number in count():
        tap, phase = divmod(time.monotonic(), _EVERY)
        force = TAP * (-1) ** int(tap) if phase < _FOR else 0
        port.sendto(RECORD.pack(number, number, 0, force, 0, 0, 0, 0, 0), client)
        time.sleep(0.001)
        if os.getppid() != parent:
            return


def _beat(watch: Watch, process: str, stamps: Any) -> Any:
    beats = watch.records(f"{process}.heartbeat")
    return beats[np.searchsorted(beats["stamp"], stamps)]


def measure(seconds: float) -> Any:
    """The delay of each tap, in s."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as port:
        port.bind(("127.0.0.1", 0))
        task = _TASK.format(port=port.getsockname()[1], seconds=seconds + 1)
        sensor = multiprocessing.get_context("fork").Process(target=_sensor, args=(port,))
        sensor.start()
        try:
            arm = ARM.format(name="arm", x=0, backend="ideal")
            watch = Watch(FORCE, A_STATE).run(head(400) + arm + task)
        finally:
            sensor.kill()
            sensor.join()
    samples, states = watch.records("arm.force"), watch.records("arm.aState")
    pushed = samples["sensor"].any(axis=1)
    taps = samples["stamp"][1:][pushed[1:] & ~pushed[:-1]]
    taps = taps[taps < (seconds + 0.5) * SECOND]
    moving = abs(states["cmd_qd"]).max(axis=1) > _MOVING
    starts = states["stamp"][1:][moving[1:] & ~moving[:-1]]
    answers = np.searchsorted(starts, taps)
    if not len(taps) or answers[-1] == len(starts):
        raise UlnaError("the arm did not give way to the taps")
    device, driver = _beat(watch, "force", taps), _beat(watch, "driver", starts[answers])
    between = (driver["stamp"] - device["stamp"]) / SECOND
    period = Timing().servo / SECOND  # the whole periods of a delay are in the stamp already
    return between + driver["late"] % period + driver["busy"] - device["late"] % period


def report(seconds: float) -> bool:
    delays, period = measure(seconds), Timing().servo / SECOND
    median, worst = np.median(delays), delays.max()
    print(f"force to command, {len(delays)} taps: median {median * 1e3:.2f} ms", end=", ")
    print(f"worst {worst * 1e3:.2f} ms, {(delays > period).sum()} over a period")
    print(f"  worst {worst / period:.2f} periods (target 1)\n")
    return bool(worst <= period)
