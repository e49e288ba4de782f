"""Processes that do the master's long work: reading programs, rehearsing moves and planning.

A thread would not do, because it holds Python's interpreter lock while it computes. The workers are
forked before the first tick, since a fork stalls the master too.
"""

import ctypes
import gc
import os
import pickle
import signal
import socket
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from setproctitle import setproctitle

from ulna.common.errors import InputError, UlnaError
from ulna.master.scenario.loading import Scenario

T = TypeVar("T")
_PR_SET_PDEATHSIG = 1
_BULKY = 1 << 16  # bytes: a buffer this large goes beside the pickle, so it is never copied into it


def _pack(value: Any) -> list[Any]:
    buffers: list[memoryview] = []

    def in_band(buffer: pickle.PickleBuffer) -> bool:
        if bulky := buffer.raw().nbytes >= _BULKY:
            buffers.append(buffer.raw())
        return not bulky

    return [pickle.dumps(value, 5, buffer_callback=in_band), *buffers]


def _unpack(frames: list[Any]) -> Any:
    return pickle.loads(frames[0], buffers=frames[1:])


def _send(link: socket.socket, frames: list[Any]) -> None:
    for frame in (np.array([len(frames), *map(len, frames)], np.int64).tobytes(), *frames):
        link.sendall(frame, socket.MSG_NOSIGNAL)


def _receive(link: socket.socket) -> list[Any]:
    def read(size: int) -> Any:
        buffer, filled = np.empty(size, np.uint8), 0
        while filled < size:
            if not (count := link.recv_into(buffer[filled:].data, 0, socket.MSG_WAITALL)):
                raise ConnectionError
            filled += count
        return buffer

    (count,) = read(8).view(np.int64)
    return [read(size) for size in read(8 * count).view(np.int64)]


@dataclass(eq=False)
class _Worker:
    pid: int
    link: socket.socket
    task: "Task[Any] | None" = None
    dismissed: bool = False  # it is to be killed


class Task(Generic[T]):
    """Work under way."""

    _answer: list[Any] | None = None
    _worker: _Worker | None = None

    @property
    def done(self) -> bool:
        return self._answer is not None

    def result(self) -> T:
        """Call it once `done`. If the work raised an `UlnaError`, so does this."""
        assert self._answer
        value = _unpack(self._answer)
        if isinstance(value, UlnaError):
            raise value
        return value

    def cancel(self) -> None:
        if self._worker and not self.done:
            self._worker.dismissed = True

    def _exchange(self, worker: _Worker, request: list[Any]) -> None:
        """Runs in a thread, which only waits on the socket and so leaves the master free."""
        try:
            _send(worker.link, request)
            self._answer = _receive(worker.link)
        except OSError:
            self._answer = _pack(UlnaError("the master's worker process died"))


class Workers:
    """A pool, inside its `with` block. Outside it, as in a preview, work is done on the spot."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._all: list[_Worker] = []
        self._wanted = 0

    @property
    def real_time(self) -> bool:
        return self._wanted > 0

    def __enter__(self) -> "Workers":
        gc.freeze()  # a full collection would search all of Numba's objects, for tens of ms
        self._wanted = len(self._scenario.arms) + 1  # the last reads clients' programs
        self.replenish()
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self._all:
            os.kill(worker.pid, signal.SIGKILL)
        for worker in self._all:
            os.waitpid(worker.pid, 0)
            worker.link.close()
        self._all, self._wanted = [], 0
        gc.unfreeze()

    def start(self, work: Callable[..., T], *arguments: Any) -> Task[T]:
        """Begin `work(scenario, *arguments)`. The arguments are pickled, so keep them light."""
        task, request = Task[T](), _pack((work, arguments))
        if not self.real_time:
            task._answer = _answer(self._scenario, request, UlnaError)
            return task
        self.reap()
        idle = (w for w in self._all if not w.dismissed and (not w.task or w.task.done))
        try:
            worker = next(idle, None) or self._fork()
        except OSError as error:
            task._answer = _pack(UlnaError(f"no worker process could be started: {error}"))
            return task
        worker.task, task._worker = task, worker
        threading.Thread(target=task._exchange, args=(worker, request), daemon=True).start()
        return task

    def replenish(self) -> None:
        """Replace the workers that were cancelled or died. Call it while nothing moves."""
        with suppress(OSError):  # `start` tries again, and reports it
            for _ in range(self._wanted - sum(not worker.dismissed for worker in self._all)):
                self._fork()

    def reap(self) -> None:
        """End the workers whose work was cancelled, and forget those that have ended."""
        for worker in list(self._all):
            if worker.dismissed:
                os.kill(worker.pid, signal.SIGKILL)
            if (not worker.task or worker.task.done) and os.waitpid(worker.pid, os.WNOHANG)[0]:
                worker.link.close()
                self._all.remove(worker)

    def _fork(self) -> _Worker:
        (ours, theirs), master = socket.socketpair(), os.getpid()
        with theirs, warnings.catch_warnings(action="ignore"):  # the child uses no thread
            if (pid := os.fork()) == 0:
                try:
                    _become_worker(master, theirs.fileno())
                    while True:
                        _send(theirs, _answer(self._scenario, _receive(theirs), Exception))
                finally:
                    os._exit(0)
        self._all.append(_Worker(pid, ours))
        return self._all[-1]


def _become_worker(master: int, kept: int) -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != master:
        os._exit(0)
    gc.freeze()  # the master's garbage, such as a socket, is not for this process to finalize
    setproctitle("ulna-worker")
    os.nice(5)
    # The master's sockets and locks must close when the master closes them.
    nowhere = os.open(os.devnull, os.O_RDWR)
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        if descriptor > 2 and descriptor != kept:
            os.dup2(nowhere, descriptor)


def _answer(scenario: Scenario, request: list[Any], caught: type[Exception]) -> list[Any]:
    try:
        work, arguments = _unpack(request)
        return _pack(work(scenario, *arguments))
    except InputError as error:
        return _pack(error)
    except caught as error:
        expected = isinstance(error, UlnaError)
        return _pack(UlnaError(str(error) if expected else f"the work failed: {error!r:.300}"))
