"""An emulator's end of the cable, and the scripted ways in which it goes wrong."""

import os
import select
import socket
import tty
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from ulna.devices.link import MAX_READS, Cable, read_terminal
from ulna.devices.spec import Misbehaviour
from ulna.shm.process import SECOND

Announce = Callable[[str], None]  # tells the driver where to connect; "" when unplugged


class FaultScript:
    """The misbehaviours that are in force, by type."""

    def __init__(self, script: Sequence[Misbehaviour] = ()) -> None:
        self._spans = [
            (round(m.at * SECOND), round((m.at + m.duration) * SECOND), m) for m in script
        ]
        self.active: dict[str, Misbehaviour] = {}

    def update(self, now: int) -> None:
        if self._spans:
            self.active = {m.type: m for start, end, m in self._spans if start <= now < end}

    def __contains__(self, kind: str) -> bool:
        return kind in self.active


class Port:
    """Call `receive` at the start of a tick, and `flush` at its end."""

    def __init__(self, faults: FaultScript) -> None:
        self.faults = faults
        self._outbox: deque[tuple[int, bytes]] = deque(maxlen=4096)
        self._sent = 0

    def receive(self, now: int) -> list[bytes]:
        raise NotImplementedError

    def _transmit(self, frame: bytes) -> None:
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    def send(self, due: int, frame: bytes) -> None:
        """Queue a frame, damaged as the script says, and differently each time."""
        if active := self.faults.active:
            self._sent += 1
            at = self._sent * 7 % (len(frame) - 1)
            if "silence" in active or "unplug" in active:
                return
            if "bad_checksum" in active:
                frame = self._corrupt(frame, at)
            if "torn" in active:
                frame = frame[: at + 1]
            if "delay" in active:
                due += round(active["delay"].delay * SECOND)
        self._outbox.append((due, frame))

    def _corrupt(self, frame: bytes, at: int) -> bytes:
        return frame[:at] + bytes([frame[at] ^ 0x40]) + frame[at + 1 :]

    def flush(self, now: int) -> None:
        while self._outbox and self._outbox[0][0] <= now:
            self._transmit(self._outbox.popleft()[1])


class Pty(Port):
    """A pseudo-terminal. Unplugging destroys it, as it does a USB adapter's device node."""

    def __init__(self, announce: Announce, faults: FaultScript, lockstep: bool) -> None:
        super().__init__(faults)
        self._announce, self._lockstep = announce, lockstep
        self._fds: tuple[int, ...] = ()
        self._plug()

    def _plug(self) -> None:
        self._fds = ours, theirs = os.openpty()  # theirs stays open, or ours would read as hung up
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        self._announce(os.ttyname(theirs))

    def receive(self, now: int) -> list[bytes]:
        self.faults.update(now)
        if "unplug" in self.faults:
            self.close()
            return []
        if not self._fds:
            self._plug()
        return read_terminal(self._fds[0], self._lockstep)

    def _transmit(self, frame: bytes) -> None:
        with suppress(BlockingIOError):  # nobody is reading
            os.write(self._fds[0], frame)

    def close(self) -> None:
        if self._fds:
            self._announce("")  # first, since the name may soon be somebody else's terminal
            for fd in self._fds:
                os.close(fd)
            self._fds = ()
            self._outbox.clear()


class CableEnd(Port):
    """For an emulator in lockstep that has no misbehaviour to act out."""

    def __init__(self, cable: Cable) -> None:
        super().__init__(FaultScript())
        self._cable = cable

    def receive(self, now: int) -> list[bytes]:
        received, self._cable.outward = self._cable.outward, []
        return [b"".join(received)] if received else []

    def _transmit(self, frame: bytes) -> None:
        self._cable.inward.append(frame)

    def close(self) -> None:
        pass


class Udp(Port):
    """A socket on loopback, which answers whoever spoke last."""

    def __init__(self, announce: Announce, faults: FaultScript, lockstep: bool = False) -> None:
        super().__init__(faults)
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self._socket.setblocking(False)
        self._address = self._socket.getsockname()
        self._peer: Any = None
        self._lockstep = lockstep
        self._collected = False  # since the last tick began
        self._inbox: list[bytes] = []
        announce(f"127.0.0.1:{self._address[1]}")

    def receive(self, now: int) -> list[bytes]:
        self.faults.update(now)
        if not self._collected:
            self._collect()
        self._collected = False
        received, self._inbox = self._inbox, []
        return [] if "unplug" in self.faults else received

    def _collect(self) -> None:
        # A busy kernel may deliver loopback traffic late, but keeps its order. So once a datagram
        # to ourselves has arrived, so has all that was sent before it, in either direction.
        if self._lockstep:
            self._socket.sendto(b"", self._address)
        for _ in range(MAX_READS):
            try:
                datagram, sender = self._socket.recvfrom(64)
            except BlockingIOError:
                if self._lockstep and select.select([self._socket], [], [], 1.0)[0]:
                    continue
                return
            if sender == self._address:
                return
            self._peer = sender
            self._inbox.append(datagram)

    def _corrupt(self, frame: bytes, at: int) -> bytes:
        return b""  # the receiver's kernel drops a datagram whose checksum is bad

    def _transmit(self, frame: bytes) -> None:
        if frame and self._peer:
            with suppress(OSError):
                self._socket.sendto(frame, self._peer)
            if self._lockstep:
                self._collect()
                self._collected = True

    def close(self) -> None:
        self._socket.close()
