"""A driver in lockstep, with the test in the place of the trajectory process and the master."""

from contextlib import contextmanager

import numpy as np

import ulna
from ulna.driver import Backend, wiring
from ulna.driver.spec import DriverSpec
from ulna.kinematics.arm import Arm, Tool
from ulna.shm.bus import Bus
from ulna.shm.layouts import A_STATE, CONTROL, LOG, RAIL, RR_GOAL, Level
from ulna.shm.process import SECOND, Phase, Timing, enlist, history

START = np.radians([-90, -43.3, 0, -101, -180, -54.3, -90])
SERVO = 2_500_000


class Puppet(Backend):
    """An arm that obeys at once, until the test interferes through `meddle`."""

    def open(self):
        self.q[:] = self.arm.start[self.joints]
        self.meddle, self.fresh, self.recoveries, self.sent = lambda: None, True, 0, []

    def read(self, now):
        self.meddle()
        return self.fresh

    def write(self, now):
        self.sent.append(self.cmd_qd.copy())
        self.q[:] = self.q + self.cmd_qd * self.period if self.by_velocity else self.cmd

    def recover(self):
        self.recoveries += 1


class Rig:
    def __init__(self, bus, arm, spec, timing):
        self.bus, self.model, self.timing, self.n = bus, arm.model, timing, arm.model.n
        self.dt, self.ticks = timing.servo / SECOND, 0
        bus.create("cell", CONTROL)
        bus.create("arm", RR_GOAL)
        bus.create("arm", RAIL, history(10_000_000))
        (process,) = wiring.wire(bus, arm, spec, timing, name="driver")
        enlist(bus, [process])
        self.control, self.goal = bus.writer("cell", CONTROL), bus.writer("arm", RR_GOAL)
        self.rail = bus.writer("arm", RAIL)
        self._states, self._log = bus.reader("arm", A_STATE), bus.reader("driver", LOG)
        self._rows, self._faults = [], []
        self.loop = process.build()
        self.arm = self.loop._backend

    @property
    def state(self):
        return self._states.latest()

    @property
    def cmd(self):
        return self.state["cmd"][: self.n].copy()

    def send(self, q, qd=0.0):
        self.goal.data["generation"] = self.state["generation"]
        self.goal.data["goal_q"][: self.n], self.goal.data["goal_qd"][: self.n] = q, qd
        self.goal.publish(self.ticks * self.timing.servo + self.timing.offset(Phase.TRAJECTORY))

    def tick(self, count=1):
        for _ in range(count):
            self.loop.tick(self.ticks * self.timing.servo + self.timing.offset(Phase.DRIVER))
            self.ticks += 1
            if self.ticks % 1000 == 0:
                self._rows.append(self._states.drain())

    def play(self, path, seconds):
        """Send path(t) for one trajectory period ahead, t being the time since the rig began."""
        steps = self.timing.trajectory // self.timing.servo
        for _ in range(round(seconds / self.dt / steps)):
            t, span = self.ticks * self.dt, steps * self.dt
            self.send(path(t + span), (path(t + span) - path(t)) / span)
            self.tick(steps)

    def order(self, **fields):
        for name, value in fields.items():
            self.control.data[name] = value
        self.control.publish(0)

    def column(self, name):
        self._rows.append(self._states.drain())
        values = np.concatenate([rows[name] for rows in self._rows])
        return values[:, : self.n] if values.ndim > 1 else values

    def faults(self):
        self._faults += [r["text"].decode() for r in self._log.drain() if r["level"] == Level.FAULT]
        return self._faults

    def assert_within_limits(self):
        cmd, model = self.column("cmd"), self.model
        assert (cmd >= np.minimum(model.lower, cmd[0])).all()
        assert (cmd <= np.maximum(model.upper, cmd[0])).all()
        assert (abs(np.diff(cmd, axis=0)) / self.dt <= model.max_velocity + 1e-9).all()
        assert (abs(np.diff(cmd, 2, axis=0)) / self.dt**2 <= model.max_acceleration + 1e-6).all()


@contextmanager
def rig(model=None, start=START, steps=1, servo=SERVO, tool=None, on_rail=False, **settings):
    arm = Arm("arm", model or ulna.load_model("k1207"), np.array(start), tool or Tool(), on_rail)
    spec = DriverSpec(**{"backend": "support.driver:Puppet", **settings})
    with Bus() as bus:
        made = Rig(bus, arm, spec, Timing(servo, steps * servo))
        made.tick()
        yield made


def swing(start=START, size=0.3, rate=2.5, delay=0.0025):
    """A smooth path that leaves `start` from rest, within the K-1207's limits."""
    sizes = size * np.cos(np.arange(len(start)) * 2.0)
    return lambda t: start + sizes * (1 - np.cos(rate * max(0.0, t - delay)))
