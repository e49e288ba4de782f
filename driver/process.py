"""The driver process: the servo cycle, between a back end and the shared structures."""

import time

import numpy as np

from ulna.collision.shapes import SHAPE
from ulna.common.errors import UlnaError
from ulna.common.jit import Record
from ulna.driver.backends.base import Backend
from ulna.driver.cycle import REPORT, cycle
from ulna.driver.faults import describe
from ulna.driver.observer import carry
from ulna.driver.records import STARTING, Fault
from ulna.driver.setup import driver_record
from ulna.driver.spec import DriverSpec
from ulna.driver.steady import SteadyClock
from ulna.kinematics.chain import FRAMES
from ulna.shm import ring
from ulna.shm.bus import Reader
from ulna.shm.direct import bind
from ulna.shm.layouts import A_STATE, CONTROL, RAIL, RR_GOAL
from ulna.shm.process import HISTORY, Timing


class Driver:
    def __init__(
        self, name: str, backend: Backend, spec: DriverSpec, timing: Timing,
        scene: Reader | None = None, bit: int = 0,
    ) -> None:  # fmt: skip
        """`scene` reads the cell's obstacles, among whose arms this one is number `bit`."""
        self._bus = bus = backend.bus
        self._arm = arm = backend.arm
        self._backend, self._log = backend, bus.log(name)
        self._goal, self._control = bus.reader(arm.name, RR_GOAL), bus.reader("cell", CONTROL)
        self._state = bus.writer(arm.name, A_STATE)
        self._rail = bus.reader(arm.name, RAIL) if arm.on_rail else None
        rail_period = HISTORY / self._rail.channel.words[ring.SLOTS] if self._rail else 0.0
        record = driver_record(arm, spec, timing, min(rail_period, 0.05))
        record["curve"]["own_clock"] = backend.own_clock
        self._watch, self._error = record["watch"], ""
        self._period = timing.servo
        self._steady = SteadyClock(timing.servo) if backend.own_clock else None
        self._enabled = False  # the command has started from a measurement since the last reset
        self._generation = 0

        backend.driver_log = self._log
        backend.open()
        records = record.base, np.array([arm.equipped.chain]), np.zeros(1, FRAMES)
        self._cycle = bind(
            cycle,
            *records,
            backend.measured.base,
            self._rail.array if self._rail else np.zeros(1, RAIL.dtype),
            self._goal.array,
            self._control.array,
            backend.command.base,
            self._state.array,
            then=(False, False, 0),
        )
        self._scene, self._bit, self._torque = scene, bit, None
        self._carry = bind(carry, *records[:2], then=(0.0, np.zeros(3)))
        if spec.mode == "torque":
            from ulna.driver.torque.control import TorqueControl

            obstacles = scene.data["all"] if scene else np.zeros(1, SHAPE)
            shared = obstacles, self._control.array, self._state.array
            self._torque = TorqueControl(backend, spec, bit, (*records, *shared))

    def wait(self) -> None:
        try:
            self._backend.wait()
        except Exception as error:
            self._fail(error)
            time.sleep(self._backend.period)

    def tick(self, now: int) -> None:
        stamp = now
        if self._steady:
            now = self._steady.advance(now - self._backend.backlog * self._period)
            stamp = max(now, stamp - 2 * self._period)  # readers tell staleness by the stamp
        try:
            fresh = bool(self._backend.read(stamp))
        except Exception as error:
            fresh = False
            self._fail(error)
        self._goal.poll()
        self._control.poll()
        if self._rail:
            self._rail.poll()
        if self._scene and self._scene.poll():
            self._take_scene(self._scene.data)

        request = self._cycle(fresh, self._bus.orphaned, now)
        if self._torque:
            self._torque.tick(now)

        if self._enabled or self._enable():
            try:
                self._backend.write(now)
            except Exception as error:
                self._fail(error)
        if self._generation:
            self._state.publish(stamp)
            if self._torque:
                self._torque.report.publish(stamp)
        if request == REPORT:
            reason = self._error or describe(self._arm, self._watch)
            self._log.fault(now, f"{self._arm.name}: {reason}")
        elif request and not (self._torque and self._torque.report.data["braking"]):
            self._recover()

    def close(self) -> None:
        self._backend.close()

    def _take_scene(self, scene: Record) -> None:
        hand = scene["hands"][self._bit]
        self._carry(float(hand["mass"]), hand["com"])
        if self._torque:
            self._torque.take_scene(scene, hand)

    def _enable(self) -> bool:
        generation = int(self._state.data["generation"])
        self._enabled, self._generation = generation > self._generation, generation
        return self._enabled

    def _fail(self, error: Exception) -> None:
        """Latch a back end's error, unless a fault came first. The next cycle reports it."""
        if not self._watch["fault"]:
            self._watch["fault"] = Fault.BACKEND
            blame = f"the back end failed with {type(error).__name__}: "
            self._error = f"{'' if isinstance(error, UlnaError) else blame}{error}"

    def _recover(self) -> None:
        """Start again from a new measurement. A fault whose cause remains is latched again."""
        watch, self._error, self._enabled = self._watch, "", False
        watch["fault"] = watch["reset_wanted"] = watch["arm_silence"] = watch["halt_ticks"] = 0
        self._state.data["driver_state"] = STARTING
        self._generation = int(self._state.data["generation"])  # parking raises it too
        try:
            self._backend.recover()
        except Exception as error:
            self._fail(error)
