"""A simulated world with the test in the place of the drivers and the emulators."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ulna.collision.obstacles import pack_matter, pack_obstacles
from ulna.common.schema import decode
from ulna.common.spatial import rotation_of, turn_between
from ulna.kinematics.arm import Arm, Tool
from ulna.kinematics.loading import load_model
from ulna.shm import layouts
from ulna.shm.bus import Bus
from ulna.shm.process import Lockstep, Timing, enlist
from ulna.sim.layouts import CONTACT
from ulna.sim.spec import ArmSimSpec, SimSpec
from ulna.sim.wiring import Declared, SimArm, wire
from ulna.trajectory.channels import OBSTACLES

DT = 0.0025
DOWN = np.radians([0, -45, 0, -90, 0, -45, 0])  # the K-1207's hand points at the floor


def simulated(
    name="arm",
    model=None,
    start=DOWN,
    tool=None,
    stroke=None,
    sees=False,
    self_collision=True,
    **spec,
):
    tool = decode(tool or {}, Tool)
    model = (model or load_model("k1207")).with_tool(tool.matrix())
    spec = decode({"force_noise": 0, "torque_noise": 0, **spec}, ArmSimSpec)
    return SimArm(
        Arm(name, model, np.array(start, float), tool, False, stroke),
        spec,
        stroke,
        sees,
        self_collision,
    )


def below(arm, depth, x=0.0, y=0.0):
    return list(arm.arm.model.fk(arm.arm.start)[:3, 3] + (x, y, -depth))


def on_rail(arm):
    return replace(arm, arm=replace(arm.arm, on_rail=True))


def reach(model, q, target):
    """Joints near `q` that put the tip at `target`."""
    for _ in range(20):
        now = model.fk(q)
        error = [*(target - now)[:3, 3], *turn_between(rotation_of(now), rotation_of(target))]
        if np.abs(error).max() < 1e-9:
            break
        q = q + np.linalg.pinv(model.jacobian(q)) @ error
    return q


def cycloid(seconds):
    t = np.arange(1, round(seconds / DT) + 1) * DT / seconds
    return t - np.sin(2 * np.pi * t) / (2 * np.pi)


class Rig:
    def __init__(self, bus, clock, arms, period):
        self.bus, self.clock, self.period = bus, clock, period
        self.arms = {arm.arm.name: arm.arm for arm in arms}
        self.commanded = {name: arm.start for name, arm in self.arms.items()}
        self._servos = {name: bus.writer(name, layouts.SERVO) for name in self.arms}
        self._states = {name: bus.reader(name, layouts.SIM_STATE) for name in self.arms}

    def state(self, name="arm"):
        return self._states[name].latest()

    def q(self, name="arm"):
        return self.state(name)["q"][: self.arms[name].model.n].copy()

    def hand(self, name="arm"):
        return self.arms[name].model.fk(self.q(name))

    def load(self, name="arm"):
        """The force on the tool, in world axes."""
        flange = self.arms[name].model.fk(self.q(name), "flange")
        return flange[:3, :3] @ self.state(name)["wrench"][:3]

    def send(self, q, name="arm", mode=layouts.ServoMode.POSITION):
        servo = self._servos[name]
        servo.data["mode"] = mode
        servo.data["q"][: len(q)] = q if mode == layouts.ServoMode.POSITION else 0
        servo.data["qd"][: len(q)] = (q - self.commanded[name]) / (self.period * 1e-9)
        servo.publish(self.clock.now - self.period * 3 // 10)
        self.commanded[name] = q

    def write(self, layout, name="arm", **fields):
        writer = self.bus.writer(name, layout)
        for key, value in fields.items():
            writer.data[key] = value
        writer.publish(self.clock.now)

    def declare(self, *objects, **bits):
        declare(self.bus, self.clock.now, objects, **bits)

    def contacts(self):
        return self.bus.reader("sim", CONTACT).drain()

    def turn(self, joint, angle, seconds=0.5):
        start = self.commanded["arm"]
        for share in cycloid(seconds):
            self.send(start + share * angle * (np.arange(len(start)) == joint))
            self.tick()
        self.hold(0.1)

    def tick(self, count=1):
        self.clock.run_until(self.clock.now + count * self.period)

    def hold(self, seconds):
        for _ in range(round(seconds * 1e9 / self.period)):
            for name, q in self.commanded.items():
                self.send(q, name)
            self.tick()

    def shift(self, by, seconds=1.0):
        """Move the hand by a few centimetres, and let it settle."""
        model, start = self.arms["arm"].model, self.commanded["arm"]
        target = model.fk(start)
        target[:3, 3] += by
        end = reach(model, start, target)
        for share in cycloid(seconds):
            self.send(start + share * (end - start))
            self.tick()
        self.hold(0.2)


def declare(bus, now, objects, **bits):
    """Publish the scene, as the master does."""
    writer, shapes = bus.writer("cell", OBSTACLES), pack_obstacles(objects)
    for key, value in bits.items():
        shapes[key] = value
    writer.data["count"], writer.data["all"][: len(shapes)] = len(shapes), shapes
    writer.data["matter"][: len(shapes)] = pack_matter(objects)
    writer.publish(now)


@contextmanager
def world(*arms, period=2_500_000, objects=None, **spec):
    with Bus() as bus:
        declared = Declared()
        if objects is not None:
            declared = Declared(bus.create("cell", OBSTACLES, 3), objects)
            declare(bus, 0, objects)
        processes = wire(bus, arms, decode(spec, SimSpec), Timing(period, period, True), declared)
        enlist(bus, processes)
        for arm in arms:
            for layout in (layouts.SERVO, layouts.SIM_RAIL, layouts.SIM_GRIPPER):
                bus.create(arm.arm.name, layout)
        with Lockstep(processes) as clock:
            yield Rig(bus, clock, arms, period)
