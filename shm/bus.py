"""A run's shared structures, by name, and the readers and writers that use them."""

import ctypes
import fcntl
import mmap
import os
import secrets
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import posix_ipc

from ulna.common.errors import UlnaError
from ulna.common.jit import Record
from ulna.common.records import aligned_blank, leading_fields
from ulna.shm import ring
from ulna.shm.layouts import LOG, Layout, Level

_MAP_FIXED = 0x10
_libc = ctypes.CDLL(None, use_errno=True)
_SEGMENTS = Path("/dev/shm")


@dataclass(frozen=True, eq=False)
class Channel:
    """One shared structure: a ring of records in a segment of its own."""

    owner: str  # an arm, a process or "cell"
    layout: Layout
    words: Any

    @property
    def name(self) -> str:
        return f"{self.owner}.{self.layout.name}"


@cache
def _entries() -> tuple[Any, Any]:
    """The compiled `publish` and `read_latest`. Calling them directly saves Numba's dispatch."""
    words = numba.int64[::1]
    return (
        ring.publish.compile((words, words, numba.int64)),
        ring.read_latest.compile((words, words, words)),
    )


class _Port:
    """A private record, `data`. Kernels take `array`, its one-element array: that is far faster."""

    def __init__(self, channel: Channel, dtype: np.dtype | None = None) -> None:
        self.channel = channel
        self._ring = channel.words
        self.array = aligned_blank(dtype or channel.layout.dtype)
        self._words = self.array.view(np.int64)
        self.data: Record = self.array[0]
        self._publish, self._read = _entries()


class Writer(_Port):
    """Fill `data`, then publish it. A channel has one writer."""

    def publish(self, now: int) -> None:
        self._publish(self._ring, self._words, now)


class Reader(_Port):
    """`data` is the last record read; its `seq` is 0 before the first."""

    def __init__(self, channel: Channel, until: str | None = None) -> None:
        """With `until`, it reads only the fields before that one."""
        super().__init__(channel, leading_fields(channel.layout.dtype, until) if until else None)
        self._scratch = aligned_blank(self._words.dtype, len(self._words))
        self._head = self._ring[ring.HEAD :].data  # read first, to skip the call if nothing is new
        self.header = self._words[:2].data  # `seq` and `stamp`, as plain ints and far faster
        self._drained = 0
        self.lost = 0  # records overwritten before `drain` came for them

    def poll(self) -> bool:
        """Bring `data` up to date, and say whether it changed."""
        return self._head[0] != self.header[0] and self._read(
            self._ring, self._words, self._scratch
        )

    def latest(self) -> Record:
        self.poll()
        return self.data

    def seek(self, seq: int) -> bool:
        """Read record number `seq` into `data`, and say whether the ring still had it."""
        ring.read_since(self._ring, seq - 1, self._words.reshape(1, -1))
        return self._words[0] == seq

    def pending(self) -> int:
        return self._head[0] - self._drained

    def drain(self) -> Any:
        """A new array of every record since the last call. Not for a real-time tick."""
        rows = np.empty((min(self.pending(), self._ring[ring.SLOTS]), len(self._words)), np.int64)
        count, reached = ring.read_since(self._ring, self._drained, rows)
        self.lost += reached - self._drained - count
        self._drained = reached
        return rows[:count].reshape(-1).view(self.channel.layout.dtype)


class Log:
    """A process's messages to the user. The master shows them, and the capture keeps them."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer

    def say(self, now: int, level: Level, text: str) -> None:
        room = LOG.dtype["text"].itemsize
        self._writer.data["level"] = level
        self._writer.data["text"] = text.encode()[:room].decode(errors="ignore").encode()
        self._writer.publish(now)

    def info(self, now: int, text: str) -> None:
        self.say(now, Level.INFO, text)

    def warn(self, now: int, text: str) -> None:
        self.say(now, Level.WARNING, text)

    def fault(self, now: int, text: str) -> None:
        self.say(now, Level.FAULT, text)


class Bus:
    """Creates a run's channels. Processes forked afterwards share them, unless it is `private`."""

    def __init__(self, private: bool = False) -> None:
        self.prefix = f"ulna-{os.getuid()}-{os.getpid()}-{secrets.token_hex(4)}"
        self.orphaned = False  # set in a process that has outlived its master
        self._channels: dict[str, Channel] = {}
        self._private, self._lock = private, -1
        if private:
            return
        sweep()
        # Held by every process of the run, so `sweep` can tell live segments from leftovers.
        self._lock = os.open(_SEGMENTS / f"{self.prefix}~", os.O_CREAT | os.O_EXCL, 0o600)
        fcntl.flock(self._lock, fcntl.LOCK_SH)
        os.rename(_SEGMENTS / f"{self.prefix}~", _SEGMENTS / self.prefix)

    def create(self, owner: str, layout: Layout, slots: int = 8) -> Channel:
        width = layout.dtype.itemsize // 8
        size = 8 * (ring.HEADER + slots * width)
        name = f"{owner}.{layout.name}"
        if self._private:
            words = aligned_blank(np.dtype(np.int64), size // 8)
        else:
            words = _create_segment(self.prefix, name, size)
        words[ring.VERSION], words[ring.SLOTS], words[ring.WIDTH] = layout.version, slots, width
        if layout.counted:
            last = layout.fields[-1]
            words[ring.ITEM] = item = np.dtype(last.kind).itemsize // 8
            words[ring.ARRAY] = width - item * last.shape[0]
        channel = self._channels[name] = Channel(owner, layout, words)
        return channel

    def __iter__(self) -> Iterator[Channel]:
        return iter(self._channels.values())

    def has(self, owner: str, layout: Layout) -> bool:
        return f"{owner}.{layout.name}" in self._channels

    def reader(self, owner: str, layout: Layout, until: str | None = None) -> Reader:
        return Reader(self._channels[f"{owner}.{layout.name}"], until)

    def writer(self, owner: str, layout: Layout) -> Writer:
        return Writer(self._channels[f"{owner}.{layout.name}"])

    def log(self, process: str) -> Log:
        return Log(self.writer(process, LOG))

    def close(self) -> None:
        """Remove the segments' names. Those who have them mapped can go on using them."""
        if self._lock >= 0:
            _remove(self.prefix)
            os.close(self._lock)
            self._lock = -1

    def __enter__(self) -> "Bus":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _map(fd: int, size: int) -> Any:
    """A segment's words. Python's own mapping of it would keep a descriptor until collected."""
    words = np.frombuffer(mmap.mmap(-1, size), np.int64)
    place = ctypes.c_void_p(words.ctypes.data), ctypes.c_size_t(size)
    access, flags = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED | _MAP_FIXED
    if _libc.mmap(*place, access, flags, fd, ctypes.c_long(0)) == -1:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return words


def _create_segment(prefix: str, name: str, size: int) -> Any:
    try:
        segment = posix_ipc.SharedMemory(f"/{prefix}.{name}", posix_ipc.O_CREX, 0o600)
        try:
            os.posix_fallocate(segment.fd, 0, size)  # fail now, not by SIGBUS in a tick
            return _map(segment.fd, size)
        finally:
            segment.close_fd()
    except (OSError, posix_ipc.Error) as error:
        raise UlnaError(f"cannot create {name} ({error}). Free space in /dev/shm.") from None


def attach(prefix: str, owner: str, layout: Layout) -> Channel:
    """Map a running cell's channel from an unrelated process of the same user."""
    name = f"{prefix}.{owner}.{layout.name}"
    try:
        segment = posix_ipc.SharedMemory(f"/{name}")
    except posix_ipc.Error as error:
        raise UlnaError(f"cannot open {name} ({error}). Is the cell running?") from None
    try:
        words = _map(segment.fd, segment.size)
    finally:
        segment.close_fd()
    if words[ring.VERSION] != layout.version:
        raise UlnaError(f"{name} has another layout. Use the release of Ulna that the cell runs.")
    return Channel(owner, layout, words)


def sweep() -> None:
    """Remove what this user's crashed runs left behind."""
    for path in _SEGMENTS.glob(f"ulna-{os.getuid()}-*"):
        if "." not in path.name and not path.name.endswith("~"):
            with suppress(OSError), path.open() as lock:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                _remove(path.name)


def _remove(prefix: str) -> None:
    for path in (*_SEGMENTS.glob(f"{prefix}.*"), _SEGMENTS / prefix):
        path.unlink(missing_ok=True)


def warm() -> None:
    """Compile or load the ring's kernels."""
    words = np.zeros(ring.HEADER + LOG.dtype.itemsize // 4, np.int64)
    words[ring.SLOTS], words[ring.WIDTH] = 2, LOG.dtype.itemsize // 8
    channel = Channel("", LOG, words)
    Writer(channel).publish(0)
    Reader(channel).poll()
    Reader(channel).drain()
