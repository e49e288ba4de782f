"""An arm's driver process, and the shared structures that it writes."""

import numpy as np

from ulna.common.errors import InputError
from ulna.driver.backends import fr3_stream
from ulna.driver.backends.sim import Sim
from ulna.driver.cycle import cycle
from ulna.driver.process import Driver
from ulna.driver.records import DRIVER
from ulna.driver.spec import DriverSpec
from ulna.kinematics.arm import Arm
from ulna.kinematics.chain import CHAIN, FRAMES
from ulna.shm.bus import Bus
from ulna.shm.layouts import A_STATE, CONTROL, FORCE, RAIL, RR_GOAL, SERVO, SIM_STATE
from ulna.shm.process import Pace, Phase, Process, Timing, history


def wire(bus: Bus, arm: Arm, spec: DriverSpec, timing: Timing, name: str = "") -> list[Process]:
    """Call it after the devices' `wire`: a wrist sensor takes the place of the arm's estimate."""
    name = name or f"driver-{arm.name}"
    if spec.mode == "torque" and not spec.backend_class.takes_torque:
        cure = 'Use mode = "position", or a back end that can.'
        raise InputError(f"'{spec.backend}' cannot send torques", cure, key="driver.mode")
    spec.backend_class.check(arm, spec, timing)
    backend = Sim if timing.preview else spec.backend_class
    force = spec.provides_force and not bus.has(arm.name, FORCE)
    bus.create(arm.name, A_STATE, history(timing.servo))
    bus.create(arm.name, SERVO)
    if force:
        bus.create(arm.name, FORCE, history(timing.servo))

    def build() -> Driver:
        return Driver(name, backend(bus, arm, spec, timing, force), spec, timing)

    pace = Pace.OWN if backend.own_clock else Pace.SKIP
    return [Process(name, "driver", build, timing.servo, timing.offset(Phase.DRIVER), pace)]


def warm() -> None:
    """Compile or load the servo cycle, and the kernels of the shipped back ends."""
    fr3_stream.warm()
    shared = (SIM_STATE, RAIL, RR_GOAL, CONTROL, SERVO, A_STATE)
    dtypes = (DRIVER, CHAIN, FRAMES, *(layout.dtype for layout in shared))
    cycle(*(np.zeros(1, dtype) for dtype in dtypes), False, False, 0)
