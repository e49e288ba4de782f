"""What a client needs of a cell, and how it gets that from one that runs in real time."""

import time
from collections.abc import Iterator
from threading import Event, Thread
from typing import Any, Protocol

import zmq

from ulna.client.link import KeyFile, Link, NoAnswer

HEARTBEAT = 0.1  # s


class Connection(Protocol):
    shared: bool  # other clients can reach the cell, and so can resume it

    def request(self, op: str, **args: Any) -> Any:
        """One request of the wire protocol."""

    def command(self, op: str, **args: Any) -> Any:
        """A request that takes command of the cell, which heartbeats then keep."""

    def post(self, op: str, commands: bool, /, **args: Any) -> None:
        """A request that is not waited for. A later one raises its refusal."""

    def states(self) -> Iterator[Any]: ...

    def poll(self) -> Any:
        """The newest state that the cell has published since the last call, or None."""

    def time(self) -> float: ...

    def sleep(self, seconds: float) -> None: ...

    def close(self) -> None: ...


class LiveConnection:
    shared = True

    def __init__(self, cell: str | None, key: KeyFile, server_key: KeyFile, timeout: float) -> None:
        self._link = Link(cell, key, server_key, timeout)
        # A stop must not queue behind another thread's long request.
        self._stop_link = Link(self._link.cell, key, server_key, timeout)
        self._commanding, self._closed = Event(), Event()
        self._subscription: zmq.Socket | None = None
        Thread(target=self._send_heartbeats, daemon=True).start()

    def _send_heartbeats(self) -> None:
        while not self._closed.wait(HEARTBEAT):
            if self._commanding.is_set():
                self._link.ping()

    def request(self, op: str, **args: Any) -> Any:
        result = (self._stop_link if op == "stop" else self._link).request(op, **args)
        if op == "release":
            self._commanding.clear()
        return result

    def command(self, op: str, **args: Any) -> Any:
        self._commanding.set()
        try:
            return self.request(op, **args)
        except (NoAnswer, KeyboardInterrupt):
            self._link.notify("release", HEARTBEAT)  # the cell must not act on it later
            raise

    def post(self, op: str, commands: bool, /, **args: Any) -> None:
        if commands:
            self._commanding.set()
        self._link.post(op, **args)

    def poll(self) -> Any:
        if self._subscription is None:
            self._subscription = self._link.open(zmq.SUB, self._link.telemetry)
        return self._link.receive(self._subscription) if self._subscription.poll(0) else None

    def states(self) -> Iterator[Any]:
        with self._link.open(zmq.SUB, self._link.telemetry) as socket:
            while True:
                yield self._link.receive(socket)

    def time(self) -> float:
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def close(self) -> None:
        self._closed.set()
        self._stop_link.close()
        if self._subscription is not None:
            self._subscription.close()
        if self._commanding.is_set():
            self._link.notify("release", 1.0)
        self._link.close()
