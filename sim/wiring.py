"""How the master adds the simulator to a cell."""

from collections.abc import Sequence

import numpy as np

from ulna.collision.shapes import SHAPE
from ulna.common.errors import InputError, choose_from, located
from ulna.shm import layouts
from ulna.shm.bus import Bus
from ulna.shm.process import Loop, Pace, Phase, Process, Timing, history
from ulna.sim import collisions, contact, gripper, servo
from ulna.sim.arm import SimArm
from ulna.sim.geoms import Declared
from ulna.sim.layouts import CONTACT, DOOR, OBJECT, owner_name
from ulna.sim.scenery import scenery
from ulna.sim.spec import MAX_THINGS, SimSpec

__all__ = ["Declared", "SimArm", "scenery", "warm", "wire"]

_NOTHING = Declared()


def wire(
    bus: Bus, arms: Sequence[SimArm], spec: SimSpec, timing: Timing, declared: Declared = _NOTHING
) -> list[Process]:
    if not arms:
        return []
    _check(arms, spec)
    _check_loose(declared, [*(arm.arm.name for arm in arms), *(name for _, name in spec.names())])
    bus.create("sim", CONTACT, 256)
    slots = history(timing.servo)
    for arm in arms:
        bus.create(arm.arm.name, layouts.SIM_STATE)
        if arm.range_sensor:
            bus.create(arm.arm.name, layouts.RANGE, slots)
    for door in spec.door:
        bus.create(door.name, DOOR, slots)
    for name in (*(each.name for each in spec.object), *(each.name for each in declared.loose)):
        bus.create(owner_name(name), OBJECT, slots)

    def build() -> Loop:
        from ulna.sim.process import Simulator

        return Simulator(bus, arms, spec, timing.servo, declared)

    return [Process("sim", "sim", build, timing.servo, timing.offset(Phase.SIM), Pace.CATCH_UP)]


def _check(arms: Sequence[SimArm], spec: SimSpec) -> None:
    names = [arm.arm.name for arm in arms]
    for arm in arms:
        n = arm.arm.model.n
        for i, push in enumerate(arm.spec.pushes):
            with located(f"arm.sim.pushes[{i + 1}].link"):
                push.frame(arm.arm.model)
        for i, failure in enumerate(arm.spec.failures):
            if failure.joint > n:
                problem = f"arm '{arm.arm.name}' has no joint {failure.joint}"
                key = f"arm.sim.failures[{i + 1}].joint"
                raise InputError(problem, f"Give a number from 1 to {n}.", key=key)
    for key, name in spec.names():
        if name in names:
            raise InputError(f"'{name}' is an arm's name", "Choose another.", key=f"sim.{key}")
    for i, bar in enumerate(spec.bar):
        key = f"sim.bar[{i + 1}].arms"
        for name in bar.arms:
            if name not in names:
                raise InputError(f"no simulated arm is '{name}'", choose_from(name, names), key=key)
        if bar.arms[0] == bar.arms[1]:
            raise InputError("names one arm twice", "Name two different arms.", key=key)


def _check_loose(declared: Declared, taken: list[str]) -> None:
    if len(declared.loose) > MAX_THINGS:
        cure = f"Give at most {MAX_THINGS} a mass."
        raise InputError(f"{len(declared.loose)} are loose", cure, key="object")
    for each in declared.loose:
        if (name := owner_name(each.name)) in (*taken, ""):
            problem = f"a loose object is captured under its name, and '{name}' is not free"
            raise InputError(problem, "Give it a name of its own.", key="object")
        taken.append(name)


def warm() -> None:
    """Compile or load the simulator's kernels."""
    unit, fingers = np.zeros(1, servo.UNIT), np.zeros(1, gripper.FINGERS)
    channels = layouts.SIM_STATE, layouts.SERVO, layouts.SIM_RAIL, layouts.SIM_GRIPPER
    state, command, rail, goal = (np.zeros(1, layout.dtype) for layout in channels)
    unit["period"] = 1
    row, rows = np.zeros(6), np.zeros((0, 9))
    servo.waiting(unit, command)
    servo.command(unit, command, rail, 0)
    servo.shift_gear(unit, row, row, row)
    servo.drive(unit, 1.0, row, row, row, row, 0.0)
    servo.measure(unit, row, row, row, row, row, rows, state, 0)
    gripper.drive(fingers, goal, 1.0, row, row, row, state)
    touches, bars = np.zeros(0, contact.TOUCH), np.zeros(0, contact.BAR)
    contact.springs(touches, bars, 1.0, rows, rows, rows, rows)
    kinds = collisions.STATE, collisions.PART, SHAPE, collisions.PAIR, SHAPE, collisions.FIXED
    tables = [np.zeros(int(kind is collisions.STATE), kind) for kind in kinds]
    collisions.collide(*tables, row, rows, rows, rows, rows)
    collisions.shape_at(tables[2], 0, (0.0, 0.0, 0.0))
