"""An arm's device processes, and one more for the emulators of those that are not real."""

from collections.abc import Callable, Sequence
from functools import partial

from ulna.common.errors import InputError
from ulna.common.libfranka import check_library
from ulna.devices.device import MS, Device, Place
from ulna.devices.emulator import Emulator, Emulators
from ulna.devices.link import Cable, Locator
from ulna.devices.ports import Announce, CableEnd, FaultScript, Port, Pty, Udp
from ulna.devices.spec import (
    Devices,
    ForceSensor,
    FrankaHand,
    Gripper,
    Joystick,
    Misbehaviour,
    Rail,
)
from ulna.kinematics.arm import Arm
from ulna.shm import layouts
from ulna.shm.bus import Bus, Reader
from ulna.shm.layouts import Field, Layout
from ulna.shm.process import Phase, Process, Timing, history


def wire(
    bus: Bus,
    arm: Arm,
    devices: Devices,
    timing: Timing,
    suffix: str = "",
    groups: Sequence[str] = (),
) -> list[Process]:
    """Create the channels that the arm's devices write, and return their processes.

    `groups` are those that the arm is in.
    """
    wiring = _Wiring(bus, arm, timing, suffix)
    if devices.force_sensor:
        wiring.add_force_sensor(devices.force_sensor)
    if isinstance(devices.gripper, FrankaHand):
        wiring.add_franka_hand(devices.gripper)
    elif devices.gripper:
        wiring.add_gripper(devices.gripper)
    if devices.rail:
        wiring.add_rail(devices.rail)
    if devices.joystick:
        wiring.add_joystick(devices.joystick, groups)
    if not wiring.emulators:
        return wiring.processes
    build, offset = partial(Emulators, wiring.emulators), timing.offset(Phase.EMULATOR)
    emulators = Process(f"emulator{suffix}", "emulator", build, timing.servo, offset)
    return [emulators, *wiring.processes]


def plug_layout(key: str) -> Layout:
    """Where an emulator listens. It is a name, not a descriptor, so that it can be unplugged."""
    return Layout(f"{key}_plug", (Field("where", "S64"),))


def _serial_port(place: Place, announce: Announce, script: Sequence[Misbehaviour]) -> Port:
    if place.cable:
        return CableEnd(place.cable)
    return Pty(announce, FaultScript(script), place.lockstep)


class _Wiring:
    """Each device's modules are imported only if the arm has one, for a quicker start."""

    def __init__(self, bus: Bus, arm: Arm, timing: Timing, suffix: str) -> None:
        self._bus, self._arm, self._timing, self._suffix = bus, arm, timing, suffix
        self.processes: list[Process] = []
        self.emulators: list[Callable[[], Emulator]] = []

    def add_force_sensor(self, spec: ForceSensor) -> None:
        from ulna.devices.force.emulator import Ft300Emulator, NetFtEmulator
        from ulna.devices.force.ft300 import Ft300
        from ulna.devices.force.netft import NetFt

        def emulator(announce: Announce) -> Emulator:
            if spec.type == "ft300":
                port = _serial_port(place, announce, spec.misbehave)
                return Ft300Emulator(port, self._world(), spec)
            port = Udp(announce, FaultScript(spec.misbehave), place.lockstep)
            return NetFtEmulator(port, self._world(), spec)

        place = self._place("force_sensor", layouts.FORCE, 0, spec.port or spec.address, spec)
        self._check_world(place, "port" if spec.type == "ft300" else "address")
        driver = Ft300 if spec.type == "ft300" else NetFt
        self._add(place, partial(driver, place, self._locator(place, emulator), spec))

    def add_gripper(self, spec: Gripper) -> None:
        from ulna.devices.gripper.driver import Robotiq
        from ulna.devices.gripper.emulator import RobotiqEmulator

        def emulator(announce: Announce) -> Emulator:
            fingers = self._bus.writer(place.arm, layouts.SIM_GRIPPER)
            port = _serial_port(place, announce, spec.misbehave)
            return RobotiqEmulator(port, self._world(), fingers, spec)

        place = self._place("gripper", layouts.GRIPPER, 20 * MS, spec.port, spec)
        self._check_world(place, "port")
        self._bus.create(place.arm, layouts.SIM_GRIPPER)
        self._add(place, partial(Robotiq, place, self._locator(place, emulator), spec))

    def add_franka_hand(self, spec: FrankaHand) -> None:
        from ulna.devices.franka_hand.driver import Hand
        from ulna.devices.franka_hand.emulator import EmulatedHand
        from ulna.devices.franka_hand.link import HandLink

        def driver() -> Device:
            if place.where:
                return Hand(place, HandLink(place.where), spec)
            fingers = self._bus.writer(place.arm, layouts.SIM_GRIPPER)
            return Hand(place, EmulatedHand(self._world(), fingers, spec), spec)

        place = self._place("gripper", layouts.GRIPPER, 20 * MS, spec.address, spec)
        self._check_world(place, "address")
        if place.where:
            check_library("gripper.address")
        self._bus.create(place.arm, layouts.SIM_GRIPPER)
        self._add(place, driver)

    def add_rail(self, spec: Rail) -> None:
        from ulna.devices.rail.driver import Grbl
        from ulna.devices.rail.emulator import GrblEmulator

        def emulator(announce: Announce) -> Emulator:
            carriage = self._bus.writer(place.arm, layouts.SIM_RAIL)
            port = _serial_port(place, announce, spec.misbehave)
            return GrblEmulator(port, carriage, spec, float(self._arm.start[0]))

        place = self._place("rail", layouts.RAIL, 5 * MS // 2, spec.port, spec)
        self._bus.create(place.arm, layouts.SIM_RAIL)
        self._add(place, partial(Grbl, place, self._locator(place, emulator), spec))

    def add_joystick(self, spec: Joystick, groups: Sequence[str]) -> None:
        from ulna.devices.joystick.driver import hand_controller

        place = self._place("joystick", layouts.JOYSTICK, 10 * MS, " and ".join(spec.ports), spec)
        self._add(place, partial(hand_controller, place, spec, (place.arm, *groups)))

    def _check_world(self, place: Place, key: str) -> None:
        if not place.where and not self._bus.has(place.arm, layouts.SIM_STATE):
            cure = f"Give it, or remove {place.key}. Only a simulated arm can have an emulated one."
            raise InputError("is missing", cure, key=f"{place.key}.{key}")

    def _world(self) -> Reader:
        return self._bus.reader(self._arm.name, layouts.SIM_STATE)

    def _place(
        self, key: str, layout: Layout, interval: int, where: str | None, spec: object
    ) -> Place:
        """Create a device's channel. It ticks in step with the servo, at least each `interval`."""
        period = self._timing.servo * max(interval // self._timing.servo, 1)
        self._bus.create(self._arm.name, layout, history(period))
        process, lockstep = layout.name + self._suffix, self._timing.preview
        where = "" if lockstep else where or ""
        cable = Cable() if lockstep and not getattr(spec, "misbehave", ()) else None
        return Place(self._bus, self._arm.name, key, process, period, where, lockstep, cable)

    def _locator(self, place: Place, emulator: Callable[[Announce], Emulator]) -> Locator:
        """Where the driver is to connect: to the hardware, or else to a new emulator."""
        if place.where:
            return lambda: place.where
        layout = plug_layout(place.key)
        self._bus.create(place.arm, layout)
        writer, reader = self._bus.writer(place.arm, layout), self._bus.reader(place.arm, layout)

        def announce(where: str) -> None:
            writer.data["where"] = where.encode()
            writer.publish(0)

        self.emulators.append(partial(emulator, announce))
        # Each name is tried once: if its emulator has died, another program may have it by now.
        return lambda: reader.data["where"].decode() if reader.poll() else ""

    def _add(self, place: Place, driver: Callable[[], Device]) -> None:
        def build() -> Device:
            device = driver()
            if place.where:
                device.connect_hardware()
            return device

        offset = self._timing.offset(Phase.DEVICE)
        self.processes.append(Process(place.process, "device", build, place.period, offset))
