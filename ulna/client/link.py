"""Requests and replies over ZeroMQ."""

import math
import os
import threading
import time
from contextlib import suppress
from os import PathLike
from typing import Any

import msgspec
import zmq

from ulna.common import endpoints, keys
from ulna.common.errors import InputError, UlnaError, choose_from

KeyFile = str | PathLike[str] | None
_READING_SPEED = 1e5  # bytes/s at which even a busy cell reads a request; it extends the timeout
_HEARTBEAT = 100  # ms
_PING, _POSTED = -1, -2  # the ids of requests whose replies nobody waits for


class CellError(UlnaError):
    """The cell refused a request, or did not answer."""


class NoAnswer(CellError):
    pass


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, PathLike):
        return os.fspath(value)
    raise InputError(f"a {type(value).__name__} cannot be sent", "Pass numbers, lists and dicts.")


def given(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def encode(op: str, number: int, args: dict[str, Any]) -> bytes:
    envelope = {"op": op, "id": number, "protocol": endpoints.PROTOCOL, "args": given(**args)}
    message = msgspec.msgpack.encode(envelope, enc_hook=_plain)
    if len(message) > endpoints.MAX_MESSAGE:
        limit = endpoints.MAX_MESSAGE >> 20
        raise InputError(f"the request is larger than {limit} MiB", "Send it in parts.")
    return message


def result_of(reply: dict[str, Any]) -> Any:
    if "error" in reply:
        raise (InputError if reply["bad_input"] else CellError)(reply["error"])
    return reply["result"]


def find_cell(cell: str | None) -> str:
    """The named cell, or else the only one that this user is running."""
    if cell and "://" in cell:
        return cell
    live = endpoints.live_cells()
    if not live or (cell and cell not in live):
        named = f" named {cell[:40]!r}" if cell else ""
        others = choose_from(cell or "", live) if live else "Start one with `ulna serve SCENARIO`."
        raise CellError(f"no cell{named} is running. {others}")
    if not cell and len(live) > 1:
        raise InputError("several cells are running", choose_from("", live))
    return cell or live[0]


class Link:
    """Safe to share between threads."""

    def __init__(self, cell: str | None, key: KeyFile, server_key: KeyFile, timeout: float) -> None:
        self.cell, self._timeout = find_cell(cell), timeout
        command, self.telemetry = endpoints.addresses(self.cell)
        self._curve = None
        if command.startswith("tcp://"):
            if key is None or server_key is None:
                cure = "Give your .key_secret file and the cell's .key; `ulna keys` makes them."
                raise InputError("a TCP connection needs keys", cure)
            self._curve = (*keys.read_secret(key), keys.read_public(server_key))
        self._lock = threading.Lock()
        self._requests = 0
        self._refusal: Any = None  # the reply to a posted request that failed
        self._answer_due = math.inf  # when the oldest unanswered post becomes a silence
        self._socket = self.open(zmq.DEALER, command)

    def open(self, kind: int, address: str) -> zmq.Socket:
        socket: zmq.Socket = zmq.Context.instance().socket(kind)
        socket.linger = 0
        socket.immediate = True  # a request must never wait in a queue for a cell to come back
        if kind == zmq.SUB:
            socket.conflate = True
            socket.subscribe(b"")
        if self._curve:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = self._curve
        try:
            socket.connect(address)
        except zmq.ZMQError as error:
            socket.close()
            problem = f"cannot connect to {address} ({error.strerror})"
            raise InputError(problem, "Check the address.") from None
        return socket

    def receive(self, socket: zmq.Socket) -> Any:
        if not socket.poll(round(1000 * self._timeout)):
            raise self._silence()
        return msgspec.msgpack.decode(socket.recv())

    def _silence(self) -> CellError:
        hint = "that it is running, and admits your key" if self._curve else "that it is running"
        return NoAnswer(f"{self.cell} did not answer in {self._timeout:g} s. Check {hint}.")

    def request(self, op: str, **args: Any) -> Any:
        return self._exchange(op, args, self._timeout)

    def notify(self, op: str, timeout: float) -> None:
        """Send a request and ignore its answer, or the lack of one."""
        with suppress(UlnaError):
            self._exchange(op, {}, timeout)

    def post(self, op: str, **args: Any) -> None:
        """Send a request without waiting. If the cell refuses it, a later `post` raises that."""
        with self._lock:
            self._check_open()
            self._read_replies()
            self._send_at_once(encode(op, _POSTED, args))
            refusal, self._refusal = self._refusal, None
            if refusal:
                result_of(refusal)
            self._answer_due = min(self._answer_due, time.monotonic() + self._timeout)
            if time.monotonic() > self._answer_due:
                raise self._silence()

    def ping(self) -> None:
        """It must not wait for the answer: over a slow link, that would hold up other requests."""
        with self._lock:
            if not self._socket.closed:
                self._read_replies()
                self._send_at_once(encode("ping", _PING, {}))

    def _send_at_once(self, message: bytes) -> None:
        with suppress(zmq.Again):
            self._socket.send(message, zmq.DONTWAIT)

    def _read_replies(self) -> None:
        while self._socket.poll(0):
            self._read_reply()

    def _read_reply(self) -> Any:
        reply, self._answer_due = msgspec.msgpack.decode(self._socket.recv()), math.inf
        if reply["id"] == _POSTED and "error" in reply:
            self._refusal = reply
        return reply

    def _check_open(self) -> None:
        if self._socket.closed:
            raise CellError("this client is closed. Connect again.")

    def _exchange(self, op: str, args: dict[str, Any], timeout: float) -> Any:
        with self._lock:
            self._check_open()
            self._requests += 1
            message = encode(op, self._requests, args)
            deadline = time.monotonic() + timeout + len(message) / _READING_SPEED
            self._socket.poll(round(1000 * timeout), zmq.POLLOUT)
            try:
                self._socket.send(message, zmq.DONTWAIT)
            except zmq.Again:
                raise self._silence() from None
            return result_of(self._await_reply(deadline))

    def _await_reply(self, deadline: float) -> Any:
        pinged = time.monotonic()
        while True:
            if self._socket.poll(_HEARTBEAT):
                reply = self._read_reply()
                if reply["id"] in (self._requests, 0):  # others answer a ping, or came too late
                    return reply
            if time.monotonic() > deadline and not self._socket.poll(0):
                raise self._silence()
            if time.monotonic() - pinged >= _HEARTBEAT / 1000:
                pinged = time.monotonic()
                self._send_at_once(encode("ping", _PING, {}))  # or the cell would take it for dead

    def close(self) -> None:
        with self._lock:
            self._socket.close()
