"""An arm's devices and their emulators in lockstep, in a world that the test controls."""

import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np

from ulna.common.schema import decode
from ulna.devices import wiring
from ulna.devices.spec import Devices
from ulna.shm import layouts
from ulna.shm.bus import Bus
from ulna.shm.process import SECOND, Lockstep, Phase, Process, Timing, enlist

DT = 0.0025


class World:
    """Stands for the simulator and the driver: a wrench, two fingers, and the rail's command."""

    def __init__(self, bus):
        self._state = bus.writer("arm", layouts.SIM_STATE)
        self._fingers = bus.has("arm", layouts.SIM_GRIPPER) and bus.reader(
            "arm", layouts.SIM_GRIPPER
        )
        self._state.data["gripper_width"] = 0.085
        self.a_state = bus.writer("arm", layouts.A_STATE)
        self.a_state.data["generation"] = 1
        self.a_state.data["driver_state"] = layouts.DriverState.FOLLOWING
        self.wrench = lambda t: np.array([1.0, -2.0, 3.0, 0.1, -0.2, 0.3]) * (1 + t)
        self.command = None  # the rail's, by time
        self.object_width = 0.0

    def tick(self, now):
        state = self._state.data
        state["wrench"] = self.wrench(now / SECOND)
        if self._fingers and (goal := self._fingers.latest())["seq"]:
            to_go = max(goal["width"], self.object_width) - state["gripper_width"]
            state["gripper_speed"] = np.clip(to_go / DT, -goal["speed"], goal["speed"])
            state["gripper_width"] += state["gripper_speed"] * DT
            state["gripper_contact"] = 0 < state["gripper_width"] <= self.object_width + 1e-9
        self._state.publish(now)
        if self.command:
            self.a_state.data["cmd"][0] = self.command(now / SECOND)
            self.a_state.publish(now)

    def close(self):
        pass


class Bench:
    """`only` keeps some of the processes; `preview=False` lets a `port` be a real one."""

    def __init__(self, start=0.2, only=None, preview=True, **tables):
        self.bus = bus = Bus()
        try:
            for layout in (layouts.SIM_STATE, layouts.A_STATE, layouts.GRIPPER_GOAL):
                bus.create("arm", layout)
            bus.create("cell", layouts.CONTROL)
            arm, timing = SimpleNamespace(name="arm", start=[start]), Timing(preview=preview)
            wired = wiring.wire(bus, arm, decode(tables, Devices), timing)
            self.processes = [p for p in wired if only is None or p.name in only]
            enlist(bus, self.processes)
            self.world = World(bus)
            world = Process(
                "world", "sim", lambda: self.world, timing.servo, timing.offset(Phase.SIM)
            )
            self.clock = Lockstep([world, *self.processes])
        except BaseException:
            bus.close()
            raise
        self._control = bus.writer("cell", layouts.CONTROL)
        self._goal = bus.writer("arm", layouts.GRIPPER_GOAL)

    def run(self, until):
        self.clock.run_until(round(until * SECOND))
        return self

    def run_while(self, waiting):
        """Keep pace with a device in another thread."""
        deadline = time.monotonic() + 30
        while waiting():
            assert time.monotonic() < deadline, self.said()
            self.run(self.clock.now / SECOND + DT)
            time.sleep(DT)

    def records(self, layout):
        return self.bus.reader("arm", layout).drain()

    def latest(self, layout):
        return self.bus.reader("arm", layout).latest()

    def said(self, level=None):
        rows = [row for p in self.processes for row in self.bus.reader(p.name, layouts.LOG).drain()]
        return "\n".join(row["text"].decode() for row in rows if level in (None, row["level"]))

    def grip(self, width, speed=0.15, force=50.0, grasp=False):
        self._goal.data["width"], self._goal.data["speed"] = width, speed
        self._goal.data["force"], self._goal.data["grasp"] = force, grasp
        self._goal.publish(self.clock.now)

    def halt(self, flag="halt"):
        self._control.data[flag] = True
        self._control.publish(self.clock.now)

    def reset(self):
        self._control.data["halt"] = False
        self._control.data["resets"] += 1
        self._control.publish(self.clock.now)

    def plug(self, key):
        """The pseudo-terminal or the loopback address at which an emulator listens."""
        where = self.latest(wiring.plug_layout(key))["where"].decode()
        assert where.startswith(("/dev/pts/", "127.0.0.1:"))
        return where

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.clock.close()
        self.bus.close()


@contextmanager
def served(**tables):
    """Only the emulators, kept going by a thread, for a client that blocks."""
    with Bench(only=["emulator"], preview=False, **tables) as bench:
        done = threading.Event()

        def serve():
            while not done.is_set():
                bench.run(bench.clock.now / SECOND + DT)
                time.sleep(DT / 2)

        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield bench
        finally:
            done.set()
            thread.join()


def times(records):
    return records["stamp"] / SECOND
