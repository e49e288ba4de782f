"""The tick clock, in real forked processes."""

import os
import signal
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from ulna.common.errors import InputError
from ulna.shm import bus as buses
from ulna.shm import clock
from ulna.shm.bus import Bus
from ulna.shm.layouts import A_STATE, CONTROL, HEARTBEAT, LOG, Level
from ulna.shm.process import SECOND, Pace, Process, enlist
from ulna.shm.realtime import RealtimeSpec

PERIOD, OFFSET = 2_000_000, 700_000
ORDINARY = RealtimeSpec(enabled=False)


class Loop:
    def __init__(self, tick=lambda now: None, close=lambda: None):
        self.tick, self.close = tick, close


def until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def fork(work):
    if pid := os.fork():
        return pid
    status = 99
    try:
        status = work()
    finally:
        os._exit(status)


class Child:
    def __init__(self, bus, build, pace=Pace.SKIP, role="device", spec=ORDINARY):
        buses.warm()
        clock.warm()
        process = Process("probe", role, build, PERIOD, OFFSET, pace)
        bus.create("cell", CONTROL)
        enlist(bus, [process])
        self.control = bus.writer("cell", CONTROL)
        self.beats, self.log = bus.reader("probe", HEARTBEAT), bus.reader("probe", LOG)
        master = os.getpid()
        self.pid = fork(lambda: clock.run(process, bus, master, spec))

    def begin(self):
        until(self.beats.poll)
        self.control.data["epoch"] = time.monotonic_ns()
        self.control.publish(0)

    def reach(self, ticks):
        until(lambda: self.beats.latest()["ticks"] >= ticks)

    def wait(self):
        status, self.pid = os.waitpid(self.pid, 0)[1], 0
        return os.waitstatus_to_exitcode(status)

    def quit(self):
        self.control.data["quit"] = True
        self.control.publish(0)
        return self.wait()


@contextmanager
def running(*args):
    with Bus() as bus:
        child = Child(bus, *args)
        try:
            yield child
        finally:
            if child.pid:
                os.kill(child.pid, signal.SIGKILL)
                child.wait()


def stall_once(seconds):
    stalls = [seconds]
    return lambda: Loop(lambda now: stalls and now > 5 * PERIOD and time.sleep(stalls.pop()))


def test_ticks_fall_on_the_grid_and_signals_are_left_to_the_master(tmp_path):
    with running(lambda: Loop(close=(tmp_path / "closed").touch)) as child:
        child.begin()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            os.kill(child.pid, number)
        child.reach(30)
        assert Path(f"/proc/{child.pid}/comm").read_text() == "ulna-probe\n"
        assert child.quit() == 0
        ready, *_ = beats = child.beats.drain()
    assert ready["ticks"] == 0
    assert (beats["stamp"][1:] % PERIOD == OFFSET).all()
    assert (np.diff(beats["ticks"]) == 1).all() and (beats["late"] >= 0).all()
    assert (tmp_path / "closed").exists()


def test_skipped_ticks_are_counted():
    with running(stall_once(0.03)) as child:
        child.begin()
        child.reach(20)
        child.quit()
        beats = child.beats.drain()
    last = beats[-1]
    assert np.diff(beats["stamp"][1:]).max() >= 14 * PERIOD
    assert last["ticks"] + last["missed"] == last["stamp"] // PERIOD + 1
    assert last["worst"] > 0.027 and beats["busy"].max() >= 0.03


def test_catching_up_is_bounded():
    with running(stall_once(0.3), Pace.CATCH_UP) as child:
        child.begin()
        child.reach(80)
        child.quit()
        beats = child.beats.drain()[1:]
    after = beats[np.argmax(beats["busy"] >= 0.3) :]
    assert after["stamp"][1] - after["stamp"][0] >= 0.3 * SECOND - clock.BACKLOG - PERIOD
    assert (after["late"] > PERIOD / SECOND).sum() >= clock.BACKLOG // PERIOD - 1


@pytest.mark.parametrize("pace", Pace)
def test_a_process_that_never_waits_is_made_to_rest(pace):
    def spin(now):
        end = time.thread_time() + (0.0002 if pace is Pace.OWN else 0.003)
        while time.thread_time() < end:
            pass

    def sleeps(pid):
        status = Path(f"/proc/{pid}/status").read_text()
        return int(status.split("\nvoluntary_ctxt_switches:")[1].split()[0])

    with running(lambda: Loop(spin), pace) as child:
        child.begin()
        child.reach(2)
        before = sleeps(child.pid)
        until(lambda: sleeps(child.pid) > before + 3)
        assert child.quit() == 0


@pytest.mark.parametrize(
    ("error", "status", "text"),
    [
        (InputError("no such port", "Plug it in."), 2, b"no such port. Plug it in."),
        (KeyError("x"), 3, b"the probe process failed with KeyError at test_clock.py"),
    ],
)
def test_a_failed_build_is_a_logged_fault(error, status, text):
    def build():
        raise error

    with running(build) as child:
        assert child.wait() == status
        assert child.log.latest()["level"] == Level.FAULT
        assert child.log.data["text"].startswith(text)
        assert not child.beats.poll()


def test_a_failed_tick_closes_the_body(tmp_path):
    with running(lambda: Loop(lambda now: 1 / 0, (tmp_path / "closed").touch)) as child:
        child.begin()
        assert child.wait() == 3
        assert b"ZeroDivisionError" in child.log.latest()["text"]
    assert (tmp_path / "closed").exists()


def test_an_orphan_ticks_until_the_arm_rests_then_cleans_up(tmp_path):
    def master():
        bus = Bus()
        bus.create("arm", A_STATE)
        state = bus.writer("arm", A_STATE)
        state.data["cmd_qd"][0] = 100

        def tick(now):
            state.data["cmd_qd"][0] = max(0, state.data["cmd_qd"][0] - bus.orphaned)
            state.publish(now)

        def close():
            (tmp_path / "speed").write_text(str(state.data["cmd_qd"][0]))

        (tmp_path / "prefix").write_text(bus.prefix)
        child = Child(bus, lambda: Loop(tick, close))
        child.begin()
        child.reach(3)
        os.kill(os.getpid(), signal.SIGKILL)

    clock.warm()
    os.waitpid(fork(master), 0)
    prefix = (tmp_path / "prefix").read_text()
    until(lambda: not list(Path("/dev/shm").glob(f"{prefix}*")))
    assert (tmp_path / "speed").read_text() == "0.0"


def test_required_real_time_refuses_before_the_arm_is_opened(tmp_path):
    spec = RealtimeSpec(required=True, cores={"driver": (4095,)})
    with running(lambda: (tmp_path / "opened").touch(), Pace.SKIP, "driver", spec) as child:
        assert child.wait() == 2 and not (tmp_path / "opened").exists()
        assert b"realtime.required" in child.log.latest()["text"]
