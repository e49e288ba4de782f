"""Linux input events: their decoding, and the devices that they come from."""

import errno
import fcntl
import os
import struct
import termios
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

from ulna.devices.device import MS
from ulna.devices.link import drain
from ulna.devices.mapping import ABS, CODE_COUNTS, CODES, KEY, REL, SYN

EVENT = struct.Struct("llHHi")  # seconds, microseconds, type, code, value
REPORT, DROPPED = 0, 3  # codes of SYN
REL_RANGE = 350  # a SpaceMouse's full deflection
REL_HOLD = 60 * MS  # the kernel drops relative events of zero, so silence is the only sign of rest
KEY_HOLD = 150 * MS  # of a character from a terminal: longer than the gap between its repeats

Code = tuple[int, int]  # type and code


def event(kind: int, code: int, value: int) -> bytes:
    return EVENT.pack(0, 0, kind, code, value)


def request(direction: int, number: int, size: int) -> int:
    """The code of an ioctl of evdev's, which reads (2) or writes (1) so many bytes."""
    return direction << 30 | size << 16 | ord("E") << 8 | number


@dataclass
class Snapshot:
    """What a device has, and its state."""

    values: dict[Code, int] = field(default_factory=dict)
    ranges: dict[int, tuple[int, int]] = field(default_factory=dict)  # of its absolute axes


class Source(Protocol):
    def open(self, now: int) -> None: ...
    def snapshot(self) -> Snapshot: ...
    def read(self, now: int) -> bytes: ...
    def close(self) -> None: ...


class Decoder:
    """One device's state, which changes a whole packet at a time."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.state = source.snapshot()
        self.waiting = b""
        self.damaged = 0  # overruns, and values outside their axis's range
        self._packet: dict[Code, int] = {}
        self.dropping = False  # its state is unknown until the packet ends
        self._moved: dict[int, int] = {}  # when each relative axis last sent an event

    def feed(self, now: int, chunk: bytes, after_packet: Callable[[], None] = lambda: None) -> None:
        data = self.waiting + chunk
        whole = len(data) - len(data) % EVENT.size
        self.waiting = data[whole:]
        for _, _, kind, code, value in EVENT.iter_unpack(data[:whole]):
            if (kind, code) == (SYN, DROPPED):
                self.dropping = True
                self.damaged += 1
            elif (kind, code) == (SYN, REPORT):
                self._end_packet(now)
                after_packet()
            elif (kind, code) in self.state.values:
                self._packet[kind, code] = value

    def _end_packet(self, now: int) -> None:
        if self.dropping:  # the kernel's queue overran, perhaps over the dead-man's release
            self.state, self.dropping = self._source.snapshot(), False
        else:
            self.state.values.update(self._packet)
            self._moved.update({code: now for kind, code in self._packet if kind == REL})
            self.damaged += any(k == ABS and abs(self._scaled(c)) > 1.5 for k, c in self._packet)
        self._packet.clear()

    def _scaled(self, code: int) -> float:
        low, high = self.state.ranges[code]
        return (2 * self.state.values[ABS, code] - low - high) / (high - low)

    def value(self, now: int, kind: int, code: int) -> float:
        """0 or 1 for a key, and -1 to 1 for an axis. What cannot be believed is 0."""
        raw = self.state.values.get((kind, code))
        if raw is None or self.dropping:
            return 0.0
        if kind == KEY:
            return float(raw != 0)
        if kind == REL:
            value = raw / REL_RANGE * (now - self._moved.get(code, -REL_HOLD) < REL_HOLD)
        else:
            value = self._scaled(code)
        return min(max(value, -1.0), 1.0) if abs(value) <= 1.5 else 0.0


class EventDevice:
    """A device under /dev/input."""

    def __init__(self, path: str) -> None:
        self._path, self._fd = path, -1

    def open(self, now: int) -> None:
        self._fd = os.open(self._path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)

    def _get(self, number: int, size: int) -> bytes:
        return fcntl.ioctl(self._fd, request(2, number, size), bytes(size))

    def _bits(self, number: int, kind: int) -> list[int]:
        bits = int.from_bytes(self._get(number, max(CODE_COUNTS[kind] // 8, 8)), "little")
        return [code for code in range(CODE_COUNTS[kind]) if bits >> code & 1]

    def snapshot(self) -> Snapshot:
        state = Snapshot()
        for kind in (KEY, REL):  # EVIOCGBIT
            state.values.update({(kind, code): 0 for code in self._bits(0x20 + kind, kind)})
        state.values.update({(KEY, code): 1 for code in self._bits(0x18, KEY)})  # EVIOCGKEY
        for code in self._bits(0x20 + ABS, ABS):
            value, low, high, *_ = struct.unpack("6i", self._get(0x40 + code, 24))  # EVIOCGABS
            if low < high:
                state.values[ABS, code], state.ranges[code] = value, (low, high)
        return state

    def read(self, now: int) -> bytes:
        return b"".join(drain(self._fd))

    def close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1


class Terminal(EventDevice):
    """Letters and digits typed in a terminal, which does not report when a key is released.

    A key counts as held while it repeats, and any held key counts as the dead-man too.
    """

    def __init__(self, path: str, dead_man: int) -> None:
        super().__init__(path)
        self._dead_man = dead_man
        self._keys = {ord(n[4].lower()): c for n, (_, c) in CODES.items() if n[:-1] == "KEY_"}
        self._held, self._until = 0, 0
        self._modes: Any = None

    def open(self, now: int) -> None:
        super().open(now)
        try:
            self._modes, modes = termios.tcgetattr(self._fd), termios.tcgetattr(self._fd)
            modes[3] &= ~(termios.ICANON | termios.ECHO)  # Ctrl-C still works
            modes[6][termios.VMIN], modes[6][termios.VTIME] = 1, 0
            termios.tcsetattr(self._fd, termios.TCSAFLUSH, modes)
        except termios.error:
            raise OSError(errno.ENOTTY, "not a terminal") from None

    def snapshot(self) -> Snapshot:
        return Snapshot({(KEY, code): 0 for code in (*self._keys.values(), self._dead_man)})

    def read(self, now: int) -> bytes:
        before = self._held
        if typed := super().read(now):
            # An arrow key arrives as an escape and a letter, which must not count as that letter.
            self._held = 0 if b"\x1b" in typed else self._keys.get(typed.lower()[-1], 0)
            self._until = now + KEY_HOLD
        elif now >= self._until:
            self._held = 0
        if self._held == before:
            return b""
        # The dead-man goes down before the key, since it arms only from neutral.
        changes = (before, 0), (self._dead_man, self._held != 0), (self._held, 1)
        return b"".join(event(KEY, *change) + event(SYN, REPORT, 0) for change in changes)

    def close(self) -> None:
        if self._modes and self._fd >= 0:
            with suppress(termios.error):
                termios.tcsetattr(self._fd, termios.TCSAFLUSH, self._modes)
        super().close()
