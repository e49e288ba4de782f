"""Connections that never block: a serial port, and a UDP socket."""

import errno
import fcntl
import os
import socket
import sys
import termios
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol
from urllib.parse import urlsplit

import serial

MAX_READS = 64  # in one tick, so that a device that floods the line cannot hold it up

# Returns the port or address to connect to. Hardware has a fixed one, and an emulator announces a
# new one whenever it is plugged in. "" means that there is none yet.
Locator = Callable[[], str]


class Link(Protocol):
    """Any of these may raise OSError, which means that the device is gone."""

    def open(self) -> bool: ...
    def read(self, now: int) -> list[bytes]: ...
    def write(self, data: bytes) -> None: ...
    def close(self) -> None: ...


def drain(fd: int) -> list[bytes]:
    """All that waits on a non-blocking descriptor."""
    chunks = []
    with suppress(BlockingIOError):
        for _ in range(MAX_READS):
            chunks.append(chunk := os.read(fd, 4080))
            if not chunk:
                raise OSError(errno.ENODEV, os.strerror(errno.ENODEV))
    return chunks


def read_terminal(fd: int, lockstep: bool) -> list[bytes]:
    """The input of a serial port or a pseudo-terminal.

    One of the kernel's ordinary threads hands a terminal its input, and a read that finds none
    waits for that thread. In `lockstep` the wait makes a run repeatable. In real time a busy
    machine could stretch it until the process seemed frozen, so only what has arrived is read.
    """
    if lockstep:
        return drain(fd)
    count = int.from_bytes(fcntl.ioctl(fd, termios.FIONREAD, bytes(4)), sys.byteorder)
    return [os.read(fd, count)] if count else []


class SerialLink:
    def __init__(self, locate: Locator, baud: int, lockstep: bool) -> None:
        self._locate, self._lockstep = locate, lockstep
        # With an inter-byte timeout, "no data" raises EAGAIN, and only a hang-up reads as empty.
        self._port = serial.Serial(baudrate=baud, timeout=0, inter_byte_timeout=0, exclusive=True)

    def open(self) -> bool:
        if path := self._locate():
            self._port.port = path
            try:
                self._port.open()
            except (ValueError, termios.error) as error:
                raise OSError(str(error)) from None
        return bool(path)

    def read(self, now: int) -> list[bytes]:
        return read_terminal(self._port.fd, self._lockstep)

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError):  # a device that takes no bytes shows up as silent
            os.write(self._port.fd, data)

    def close(self) -> None:
        with suppress(OSError):
            self._port.close()


class Cable:
    """A serial line to an emulator in the same process. It costs far less than a terminal."""

    def __init__(self) -> None:
        self.outward: list[bytes] = []
        self.inward: list[bytes] = []

    def open(self) -> bool:
        return True

    def read(self, now: int) -> list[bytes]:
        received, self.inward = self.inward, []
        return [b"".join(received)] if received else []

    def write(self, data: bytes) -> None:
        self.outward.append(data)

    def close(self) -> None:
        pass


class UdpLink:
    def __init__(self, locate: Locator, default_port: int) -> None:
        self._locate, self._default_port = locate, default_port
        self._socket: socket.socket | None = None

    def open(self) -> bool:
        if address := self._locate():
            where = urlsplit(f"//{address}")
            self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            self._socket.setblocking(False)
            # Connected, so that the kernel drops datagrams from anyone else.
            self._socket.connect((where.hostname, where.port or self._default_port))
        return bool(address)

    def read(self, now: int) -> list[bytes]:
        assert self._socket
        datagrams = []
        with suppress(OSError):  # "unreachable" passes by itself, and shows up as silence
            for _ in range(4 * MAX_READS):
                datagrams.append(self._socket.recv(2048))
        return datagrams

    def write(self, data: bytes) -> None:
        assert self._socket
        with suppress(OSError):
            self._socket.send(data)

    def close(self) -> None:
        if self._socket:
            self._socket.close()
