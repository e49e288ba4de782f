"""A stand-in cell whose every record is a known function of time, feeding the real capture."""

from dataclasses import replace

import numpy as np

import ulna
from ulna.capture import wiring
from ulna.capture.spec import CaptureSpec
from ulna.kinematics.arm import Arm, Tool
from ulna.shm.bus import Bus
from ulna.shm.layouts import A_STATE, HEARTBEAT, TRACKING
from ulna.shm.process import SECOND, Phase, Process, Timing, enlist, history

START = np.radians([-90, -43.3, 0, -101, -180, -54.3, -90])
SERVO = Timing().servo


def joints_at(t, n=7):
    return np.resize(START, n) + 0.3 * np.sin(np.multiply.outer(t, 0.5 + 0.1 * np.arange(n)))


def pose_at(t):
    """Along x at 0.1 m/s, turning about z at 1 rad/s."""
    return 0.1 * t, 0.9, 0.0, 0.0, 0.0, np.sin(t / 2), np.cos(t / 2)


class Cell:
    def __init__(self, path, names=("left",), model=None, preview=True, channels=(), **options):
        model = model or ulna.load_model("k1207")
        arms = [Arm(name, model, joints_at(0.0, model.n), Tool()) for name in names]
        self.bus, self.n, self.ticks = Bus(), model.n, 0
        self.timing = Timing(preview=preview)
        overwrite = options.pop("overwrite", False)
        self.recording = wiring.Recording(
            wiring.claim(path, "demo", overwrite), arms, CaptureSpec(), self.timing,
            options.pop("name", "demo"), "# the scenario\n", {"obstacles": []}, overwrite,
        )  # fmt: skip
        self.recording = replace(self.recording, spec=CaptureSpec(**options))
        for owner, layout in (*((n, x) for n in names for x in (A_STATE, TRACKING)), *channels):
            self.bus.create(owner, layout, history(SERVO))
        (self.process,) = wiring.wire(self.bus, self.recording)
        enlist(self.bus, [self.process, Process("driver-left", "driver", None, SERVO, 0)])
        self.states = {name: self.bus.writer(name, A_STATE) for name in names}
        self.plans = {name: self.bus.writer(name, TRACKING) for name in names}
        self.heart = self.bus.writer("driver-left", HEARTBEAT)
        self.log, self.notes = self.bus.log("driver-left"), wiring.Notes(self.bus)
        self.body = self.process.build()

    @property
    def now(self):
        return self.ticks * SERVO

    def run(self, seconds, each=lambda cell: None, capturing=True):
        for _ in range(round(seconds * SECOND / SERVO)):
            each(self)
            t, plan = self.now / SECOND, self.now + self.timing.offset(Phase.TRAJECTORY)
            measured = self.now + self.timing.offset(Phase.DRIVER)
            for writer in self.plans.values():
                writer.data["desired"] = pose_at(t + SERVO / SECOND)
                writer.data["progress"], writer.data["clearance"] = t, np.inf
                writer.publish(plan)
            for writer in self.states.values():
                writer.data["q"][: self.n] = q = joints_at(t, self.n)
                writer.data["cmd"][: self.n] = q + 0.001
                writer.data["hand"] = np.add(pose_at(t), (0, 0.002, 0, 0, 0, 0, 0))
                writer.publish(measured)
            self.heart.publish(measured)
            if capturing and self.now % self.process.period == 0:
                self.body.tick(self.now + self.process.offset)
            self.ticks += 1
        return self

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.body.close()
        self.bus.close()


def record(path, seconds, **options):
    with Cell(path, **options) as cell:
        cell.run(seconds)
    return path
