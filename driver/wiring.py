"""An arm's driver process, and the shared structures that it writes."""

import numpy as np

from ulna.driver.backends import fr3_stream
from ulna.driver.backends.sim import Sim
from ulna.driver.cycle import cycle
from ulna.driver.observer import carry
from ulna.driver.process import Driver
from ulna.driver.records import DRIVER
from ulna.driver.spec import DriverSpec
from ulna.driver.torque.compliance import COMPLIANCE
from ulna.kinematics.arm import Arm
from ulna.kinematics.chain import CHAIN, FRAMES
from ulna.shm.bus import Bus
from ulna.shm.layouts import (
    A_STATE,
    CONTROL,
    DEFLECTION,
    FORCE,
    RAIL,
    RR_GOAL,
    SERVO,
    SIM_STATE,
    Layout,
)
from ulna.shm.process import Pace, Phase, Process, Timing, history


def wire(
    bus: Bus, arm: Arm, spec: DriverSpec, timing: Timing, name: str = "",
    scene: Layout | None = None, bit: int = 0,
) -> list[Process]:  # fmt: skip
    """Call it after the devices' `wire`: a wrist sensor takes the place of the arm's estimate.

    `scene` is the layout of the cell's obstacles, and `bit` this arm's place among its arms.
    """
    name = name or f"driver-{arm.name}"
    if spec.mode == "torque":
        from ulna.driver.torque import control as torque

        torque.check(arm, spec, timing)
        bus.create(arm.name, COMPLIANCE)
        bus.create(arm.name, DEFLECTION, history(timing.servo))
    spec.backend_class.check(arm, spec, timing)
    backend = Sim if timing.preview else spec.backend_class
    force = spec.provides_force and not bus.has(arm.name, FORCE)
    bus.create(arm.name, A_STATE, history(timing.servo))
    bus.create(arm.name, SERVO)
    if force:
        bus.create(arm.name, FORCE, history(timing.servo))

    def build() -> Driver:
        until = None if spec.mode == "torque" else "matter"  # else it needs only the held weight
        obstacles = bus.reader("cell", scene, until) if scene else None
        return Driver(name, backend(bus, arm, spec, timing, force), spec, timing, obstacles, bit)

    pace = Pace.OWN if backend.own_clock else Pace.SKIP
    return [Process(name, "driver", build, timing.servo, timing.offset(Phase.DRIVER), pace)]


def warm() -> None:
    """Compile or load the servo cycle, and the kernels of the shipped back ends."""
    fr3_stream.warm()
    shared = (SIM_STATE, RAIL, RR_GOAL, CONTROL, SERVO, A_STATE)
    dtypes = (DRIVER, CHAIN, FRAMES, *(layout.dtype for layout in shared))
    records = [np.zeros(1, dtype) for dtype in dtypes]
    cycle(*records, False, False, 0)
    records[1]["links"] = 1
    carry(*records[:2], 0.0, np.zeros(3))
