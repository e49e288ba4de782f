"""What all device processes do alike: connect, notice silence, reconnect, and tell the user."""

import errno
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from ulna.common.errors import InputError
from ulna.devices.link import Cable, Link, Locator, SerialLink
from ulna.shm.bus import Bus
from ulna.shm.layouts import CONTROL
from ulna.shm.process import SECOND

MS = SECOND // 1000
REOPEN = 250 * MS  # between attempts to open a lost device
REPEAT = 5 * SECOND  # before the same warning is given again

_CURES = {
    errno.ENOENT: "Plug it in, or correct the port: see /dev/serial/by-id and /dev/input/by-id.",
    errno.EACCES: "Join the group that owns the port (dialout or input), then log in again.",
    errno.EAGAIN: "Close the other program that is using it.",
}


@dataclass(frozen=True)
class Place:
    """A device's arm, process and port."""

    bus: Bus
    arm: str
    key: str  # in the arm's table: force_sensor, gripper, rail or joystick
    process: str
    period: int
    where: str = ""  # the port or address of real hardware
    lockstep: bool = False  # as in a preview
    cable: Cable | None = None  # to its emulator, in the place of a serial port

    @property
    def label(self) -> str:
        return f"{self.arm}: the {self.key.replace('_', ' ')}"

    def serial_link(self, locate: Locator, baud: int) -> Link:
        return self.cable or SerialLink(locate, baud, self.lockstep)

    def refuse(self, problem: str, cure: str) -> InputError:
        on = f" on {self.where}" if self.where else ""
        return InputError(f"{self.label}{on} {problem}", cure)


class Device:
    """A subclass speaks the protocol in `exchange`, and calls `heard` for each good sample."""

    silence_limit = 50 * MS  # without a good sample, before the user is told

    def __init__(self, place: Place, link: Link) -> None:
        self.place, self.link = place, link
        self.log = place.bus.log(place.process)
        self.control = place.bus.reader("cell", CONTROL)
        self._ending = place.bus.reader("cell", CONTROL)  # reading `control` would hide a reset
        self.connected = False
        self.silence = 0  # ns of our own ticks since the last good sample
        self._resets = 0
        self._missing = False
        self._reopen_at = 0
        self._warned: dict[str, int] = {}

    def begin(self, now: int) -> None:
        """The link has just opened."""

    def exchange(self, now: int, received: list[bytes]) -> None:
        raise NotImplementedError

    def unplugged(self, now: int) -> None:
        """The link has just been lost."""

    def stop_message(self) -> bytes:
        """What to send at the end, to leave the device at rest."""
        return b""

    def tick(self, now: int) -> None:
        self.silence += self.place.period
        try:
            if not self.connected and now >= self._reopen_at and self.link.open():
                self.connected = True
                self.was_reset()  # a reset made while it was unplugged must not start anything
                self.begin(now)
            if self.connected:
                self.exchange(now, self.link.read(now))
        except OSError:
            self._lose(now)
        if self.silence > self.silence_limit and not self._missing:
            self._missing = True
            self.warn(now, "gives no valid readings")

    def _lose(self, now: int) -> None:
        self.link.close()
        self._reopen_at = now + REOPEN * bool(self.place.where)
        if self.connected:
            self.connected, self._missing = False, True
            # When a run ends, an emulator may close its port before our last tick.
            if not self._ending.latest()["quit"]:
                self.warn(now, "is unplugged")
            self.unplugged(now)

    def heard(self, now: int) -> None:
        if self._missing:
            self._missing = False
            if self._due(now, "is back"):
                self.log.info(now, f"{self.place.label} is back")
        self.silence = 0

    def warn(self, now: int, text: str) -> None:
        if self._due(now, text):
            self.log.warn(now, f"{self.place.label} {text}")

    def fault(self, now: int, text: str) -> None:
        self.log.fault(now, f"{self.place.label} {text}")

    def _due(self, now: int, text: str) -> bool:
        if now - self._warned.get(text, -REPEAT) < REPEAT:
            return False
        if len(self._warned) > 100:
            self._warned.clear()
        self._warned[text] = now
        return True

    def was_reset(self) -> bool:
        """Update `control`, and say whether the operator has cleared a fault since last time."""
        if not self.control.poll():
            return False
        before, self._resets = self._resets, self.control.data["resets"]
        return bool(before != self._resets)

    def connect_hardware(self) -> None:
        """Make sure that real hardware is there, before the run starts. This may block."""
        try:
            self.connected = self.link.open()
            self.identify()
        except OSError as error:
            self.link.close()
            code = error.errno or 0
            reason = os.strerror(code) if code > 0 else error
            cure = _CURES.get(code, "Check the cable, and the port or address.")
            raise self.place.refuse(f"cannot be opened ({reason})", cure) from None
        except InputError:
            self.link.close()
            raise
        self.begin(0)

    def identify(self) -> None:
        """Raise InputError unless the right kind of device answers."""

    def ask(self, messages: list[bytes], answered: Callable[[bytes], bool], wait: float) -> None:
        """Send `messages` in turn, again and again, until the answer comes or `wait` s pass."""
        for poll in range(round(wait / 0.01)):
            if poll % 20 == 0:
                self.link.write(messages[poll // 20 % len(messages)])
            time.sleep(0.01)
            if sum(map(answered, self.link.read(0))):
                return
        cure = "Check its power and its cable, and that this is the right device."
        raise self.place.refuse("does not answer", cure)

    def close(self) -> None:
        if self.connected:
            self.connected = False
            with suppress(OSError):
                self.link.write(self.stop_message())
        self.link.close()
