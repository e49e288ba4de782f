"""The ZeroMQ endpoint: commands on a ROUTER socket, telemetry on a PUB socket.

It runs in the master, so nothing that a client sends or fails to read can delay a tick.
"""

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import msgspec
import zmq

from ulna.common.endpoints import MAX_MESSAGE, NameLock, addresses
from ulna.common.errors import InputError
from ulna.common.keys import read_public, read_secret
from ulna.master.endpoint.commands import Commands
from ulna.master.endpoint.telemetry import Telemetry
from ulna.master.supervision.loop import Master
from ulna.master.supervision.supervisor import Supervisor
from ulna.shm import clock
from ulna.shm.process import SECOND

_TELEMETRY_PERIOD = SECOND // 50
_BACKLOG = 16  # messages kept for, or from, one peer; a slow reader loses the rest


@dataclass(frozen=True)
class Remote:
    """A TCP endpoint. It admits only clients whose public key is in the `clients` folder."""

    address: str
    key: Path
    clients: Path

    def __post_init__(self) -> None:
        if "://" not in self.address:
            raise InputError(f"{self.address[:80]!r} is not an address", "Write tcp://host:port.")
        addresses(self.address)
        read_secret(self.key)
        if not self.admitted():
            cure = "Put each client's public .key file there; `ulna keys` makes one."
            raise InputError("holds no keys", cure, file=self.clients)

    def admitted(self) -> set[bytes]:
        return {read_public(file) for file in Path(self.clients).glob("*.key")}


class Server:
    def __init__(
        self,
        master: Master,
        supervisor: Supervisor,
        name_lock: NameLock,
        remote: Remote | None,
        serving: bool,
    ) -> None:
        self._master = master
        self._telemetry = Telemetry(master, supervisor, name_lock.name)
        _ = self._telemetry.description  # now, since it would hold up a tick
        self._commands = Commands(master, self._telemetry, serving, lambda: clock.now(master.epoch))
        self._context = zmq.Context()
        self._poller = zmq.Poller()
        self._publishers: list[zmq.Socket] = []
        self._authenticator: Any = None
        self._published = 0
        try:
            self._bind(name_lock.command, name_lock.telemetry, None)
            if remote:
                self._admit(remote)
                self._bind(*addresses(remote.address), read_secret(remote.key))
        except BaseException:
            self.close()
            raise

    def _admit(self, remote: Remote) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        self._authenticator = ThreadAuthenticator(self._context)
        self._authenticator.start()
        admitted = remote.admitted()
        checker = SimpleNamespace(callback=lambda _domain, key: key in admitted)
        self._authenticator.configure_curve_callback("*", checker)

    def _bind(self, command: str, telemetry: str, keys: tuple[bytes, bytes] | None) -> None:
        for kind, address in ((zmq.ROUTER, command), (zmq.PUB, telemetry)):
            socket = self._context.socket(kind)
            socket.maxmsgsize = MAX_MESSAGE if kind == zmq.ROUTER else 1024
            socket.sndhwm = socket.rcvhwm = _BACKLOG
            if keys:
                socket.curve_publickey, socket.curve_secretkey = keys
                socket.curve_server = True
            try:
                socket.bind(address)
            except zmq.ZMQError as error:
                cure = "Choose another address."
                raise InputError(f"cannot listen on {address} ({error.strerror})", cure) from None
            if kind == zmq.ROUTER:
                self._poller.register(socket, zmq.POLLIN)
            else:
                self._publishers.append(socket)

    def attend_until(self, deadline: int) -> None:
        """Answer commands as they come, until that time on the monotonic clock."""
        while True:
            left = max(deadline - time.monotonic_ns(), 0)
            for socket, _ in self._poller.poll(math.ceil(left / 1e6)):
                peer, *frames = (frame.buffer for frame in socket.recv_multipart(copy=False))
                envelope = [b""] if len(frames) > 1 and not frames[0] else []  # for a REQ socket
                reply = partial(self._reply, socket, [bytes(peer), *envelope])
                if answer := self._commands.answer(bytes(peer), frames[-1], reply):
                    reply(answer)
            if time.monotonic_ns() >= deadline:
                return

    def _reply(self, socket: zmq.Socket, address: list[bytes], reply: bytes) -> None:
        self._master.flush()
        with suppress(zmq.Again):
            socket.send_multipart([*address, reply], zmq.DONTWAIT)

    def tick(self) -> None:
        self._commands.tick()
        if self._master.now - self._published >= _TELEMETRY_PERIOD:
            self._published = self._master.now
            message = msgspec.msgpack.encode(self._telemetry.state())
            for socket in self._publishers:
                socket.send(message, zmq.DONTWAIT)

    def close(self) -> None:
        if self._authenticator:
            self._authenticator.stop()
        self._context.destroy(linger=100)
