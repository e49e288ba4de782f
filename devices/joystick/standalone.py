"""A hand controller outside any cell, as at a remote operator's site."""

from collections.abc import Sequence

from ulna.common.jit import Record
from ulna.devices.device import MS, Place
from ulna.devices.joystick.driver import hand_controller
from ulna.devices.spec import Joystick
from ulna.shm.bus import Bus
from ulna.shm.layouts import CONTROL, JOYSTICK, LOG

PERIOD = 20 * MS


class Standalone:
    """The cell's own driver, with its rules for the dead-man, on structures that nobody shares."""

    def __init__(self, spec: Joystick, name: str) -> None:
        with Bus() as bus:
            for owner, layout in (("cell", CONTROL), ("joystick", LOG), (name, JOYSTICK)):
                bus.create(owner, layout)
        place = Place(bus, name, "joystick", "joystick", PERIOD, " and ".join(spec.ports))
        self._device = hand_controller(place, spec)
        self._samples, self._log = bus.reader(name, JOYSTICK), bus.reader("joystick", LOG)
        if spec.real:
            self._device.connect_hardware()

    def read(self, now: int) -> Record:
        """A JOYSTICK record. An unplugged device has its dead-man released."""
        self._device.tick(now)
        return self._samples.latest()

    def play(self, now: int, force: Sequence[float]) -> None:
        self._device.play(now, force)

    def messages(self) -> list[str]:
        return [record["text"].decode() for record in self._log.drain()]

    def close(self) -> None:
        self._device.close()
