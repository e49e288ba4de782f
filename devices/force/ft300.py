"""Robotiq FT 300: a stream of 16-byte frames at 100 Hz, which a Modbus write switches on."""

import struct
from collections.abc import Sequence

from ulna.devices import modbus
from ulna.devices.device import MS, Place
from ulna.devices.force.sensor import ForceDevice
from ulna.devices.link import Locator
from ulna.devices.spec import ForceSensor

BAUD = 19200
SLAVE = 9
HEADER = b"\x20\x4e"
COUNTS = struct.Struct("<6h")
SCALES = (100, 100, 100, 1000, 1000, 1000)  # counts per N and per N m
START = modbus.write_request(SLAVE, 410, b"\x02\x00")
STOP = b"\xff" * 50
RETRY = 100 * MS
MAX_REPEATS = 2  # the sensor's noise is many counts wide, so a live one does not repeat itself


def splitter() -> modbus.Splitter:
    return modbus.Splitter(HEADER[0], lambda data: 16 * data.startswith(HEADER))


def wrench_of(frame: bytes) -> Sequence[float]:
    return [n / scale for n, scale in zip(COUNTS.unpack_from(frame, 2), SCALES, strict=True)]


class Ft300(ForceDevice):
    def __init__(self, place: Place, locate: Locator, spec: ForceSensor) -> None:
        super().__init__(place, place.serial_link(locate, BAUD), spec)
        self._frames = splitter()
        self._previous, self._repeats = b"", 0
        self._silent = self._tries = 0

    def identify(self) -> None:
        self.ask([START, STOP], lambda chunk: bool(self._frames.feed(chunk)), 1.5)

    def begin(self, now: int) -> None:
        self._frames = splitter()
        self._silent = self._tries = 0
        if self.silence:  # else `identify` has just heard the stream
            self.link.write(START)

    def exchange(self, now: int, received: list[bytes]) -> None:
        self._silent += self.place.period
        if received:
            frames = self._frames.feed(b"".join(received))
            if self._frames.damaged:
                self._frames.damaged = 0
                self.warn(now, "sent a damaged frame")
            if frames:
                self._silent = self._tries = 0
                self.offer(now, [wrench_of(frame) for frame in frames if self._live(now, frame)])
        if self._silent > RETRY:
            # After a loss of power it needs START; if it is confused, STOP and a pause first.
            self.link.write(STOP if self._tries % 3 == 1 else START)
            self._silent, self._tries = 0, self._tries + 1

    def _live(self, now: int, frame: bytes) -> bool:
        self._repeats = self._repeats + 1 if frame == self._previous else 0
        self._previous = frame
        if self._repeats > MAX_REPEATS:
            self.warn(now, "is frozen on one reading")
        return self._repeats <= MAX_REPEATS

    def stop_message(self) -> bytes:
        return STOP
