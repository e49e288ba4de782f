"""A link to the Hand that never blocks, over pylibfranka's `Gripper`, whose calls all do.

They hold Python's global lock as well, so no thread can read or stop the Hand during one. Three
child processes share the connection instead: one reads, one makes the calls, and one waits to stop.

Messages are JSON lists. A call is a method's name and its arguments, such as ["move", 0.04, 0.1].
Back come ["state", width, max_width, is_grasped], and [name, error] as each call ends.
"""

import ctypes
import json
import os
import signal
import socket
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from ulna.common.libfranka import plain
from ulna.devices.link import drain

_PR_SET_PDEATHSIG = 1
_READ_INTERVAL = 0.01  # s, at least


def encode(*message: object) -> bytes:
    return json.dumps(message).encode()


STOP = encode("stop")


class HandLink:
    def __init__(self, address: str) -> None:
        import pylibfranka

        self._connect = partial(pylibfranka.Gripper, address)
        self._reader = 0  # its pid, which is also the process group of all three

    def open(self) -> bool:
        self._calls, calls = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._stops, stops = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._calls.setblocking(False)
        with calls, stops:
            self._reader = _fork(partial(_serve, self._connect, calls, stops))
        os.setpgid(self._reader, self._reader)
        self._stops.send(b"go")  # its own children must be born into the group
        return True

    def read(self, now: int) -> list[bytes]:
        messages = drain(self._calls.fileno())
        for name, error, *_ in map(json.loads, messages):
            if name == "lost":
                raise OSError(error)
            if name == "stop":  # an answer to the call that it cut short may be still to come
                self.close()
                self.open()
        return messages

    def write(self, data: bytes) -> None:
        if data:
            (self._stops if data == STOP else self._calls).send(data)

    def close(self) -> None:
        if self._reader:
            with suppress(ProcessLookupError):
                os.killpg(self._reader, signal.SIGKILL)
            os.waitpid(self._reader, 0)
            self._reader = 0
            self._calls.close()
            self._stops.close()


def _fork(work: Callable[[], object]) -> int:
    """The child has ordinary priority, which matters: libfranka spins on a closed socket."""
    parent = os.getpid()
    with warnings.catch_warnings(action="ignore"):  # the child uses no thread
        if pid := os.fork():
            return pid
    try:
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
        if os.getppid() == parent:
            work()
    finally:
        os._exit(0)


def _serve(connect: Callable[[], Any], calls: socket.socket, stops: socket.socket) -> None:
    def obey() -> None:
        while True:
            calls.send(_call(gripper, calls.recv(4096)))

    def stop() -> None:
        message = stops.recv(4096)
        os.kill(caller, signal.SIGKILL)  # or it would take the answer
        calls.send(_call(gripper, message))

    stops.recv(4096)
    try:
        gripper = connect()
        caller = _fork(obey)
        _fork(stop)
        while True:
            state = gripper.read_once()
            calls.send(encode("state", state.width, state.max_width, state.is_grasped))
            time.sleep(_READ_INTERVAL)
    except Exception as error:
        calls.send(encode("lost", plain(error)))
        signal.pause()


def _call(gripper: Any, message: bytes) -> bytes:
    name, *arguments = json.loads(message)
    try:
        return encode(name, "" if getattr(gripper, name)(*arguments) else "no success")
    except Exception as error:
        return encode(name, plain(error))
