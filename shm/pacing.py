"""The compiled part of the tick clock: all that happens between two ticks, in one call."""

import time
from typing import Any

import numpy as np
from numba import types

from ulna.common.jit import Record, inline, kernel
from ulna.shm.ring import HEAD, load_acquire, publish

ATTEND = -1  # in place of a time: the master has written to cell.control, or died

_SECOND = 1_000_000_000
_BURST = 4_000_000  # ns of CPU time without a sleep, after which a process must rest
_MONOTONIC, _CPU_TIME = time.CLOCK_MONOTONIC, time.CLOCK_THREAD_CPUTIME_ID
_ABSOLUTE, _INTERRUPTED = 1, 4

_int, _pointer = types.intc, types.voidptr
_gettime: Any = types.ExternalFunction("clock_gettime", _int(_int, _pointer))
_nanosleep: Any = types.ExternalFunction("clock_nanosleep", _int(_int, _int, _pointer, types.intp))
_getppid = types.ExternalFunction("getppid", _int())

PACER = np.dtype(
    [
        ("epoch", "i8"),
        ("period", "i8"),
        ("backlog", "i8"),  # ticks that may be run late; older ones are dropped
        ("due", "i8"),  # of the next tick, since the epoch
        ("woke", "i8"),  # when the running tick began, or 0 between ticks
        ("burst", "i8"),  # the CPU time at which the process fell behind, or 0
        ("master", "i8"),  # the parent that the process expects
        ("control", "i8"),  # the last record of cell.control that it has seen
        ("timespec", "i8", 2),
    ]
)


@inline
def _read(pacer: Record, clock: int) -> int:
    _gettime(clock, pacer.timespec.ctypes)
    return pacer.timespec[0] * _SECOND + pacer.timespec[1]


@inline
def _sleep_until(pacer: Record, deadline: int) -> None:
    pacer.timespec[0], pacer.timespec[1] = deadline // _SECOND, deadline % _SECOND
    status = _INTERRUPTED
    while status == _INTERRUPTED:
        status = _nanosleep(_MONOTONIC, _ABSOLUTE, pacer.timespec.ctypes, 0)


@inline
def _rest(pacer: Record) -> None:
    """Make a process that is behind sleep now and then: SCHED_FIFO would let it take a core."""
    used = _read(pacer, _CPU_TIME)
    if pacer.burst == 0:
        pacer.burst = used
    elif used - pacer.burst > _BURST:
        _sleep_until(pacer, _read(pacer, _MONOTONIC) + (used - pacer.burst) // 3)
        pacer.burst = used


@kernel
def finish_tick(pacers: Any, beats: Any, words: Any, ring: Any, control: Any) -> bool:
    """Publish the heartbeat of the tick that has just run. False if the master needs attention."""
    pacer, beat = pacers[0], beats[0]
    if pacer.woke:
        beat.busy = (_read(pacer, _MONOTONIC) - pacer.woke) / _SECOND
        beat.worst = max(beat.worst, beat.late)
        beat.ticks += 1
        pacer.woke = 0
        publish(ring, words, pacer.due - pacer.period)
    return load_acquire(control, HEAD) == pacer.control and _getppid() == pacer.master


@kernel(nogil=True)
def next_tick(pacers: Any, beats: Any, words: Any, ring: Any, control: Any) -> int:
    """Finish the last tick, sleep until the next, and return when that was due, or ATTEND."""
    pacer, beat = pacers[0], beats[0]
    if not finish_tick(pacers, beats, words, ring, control):
        return ATTEND
    deadline = pacer.epoch + pacer.due
    if _read(pacer, _MONOTONIC) < deadline:
        pacer.burst = 0
        _sleep_until(pacer, deadline)
    else:
        _rest(pacer)
    pacer.woke = _read(pacer, _MONOTONIC)
    behind = (pacer.woke - deadline) // pacer.period
    dropped = max(0, behind - pacer.backlog)
    beat.late = (pacer.woke - deadline) / _SECOND
    beat.missed += dropped + (behind > dropped)
    pacer.due += (dropped + 1) * pacer.period
    return pacer.due - pacer.period


@kernel(nogil=True)
def own_tick(pacers: Any, beats: Any) -> int:
    """Begin a tick that the hardware has called for. It is late if the gap exceeded a period."""
    pacer, beat = pacers[0], beats[0]
    deadline = pacer.epoch + pacer.due
    if _read(pacer, _MONOTONIC) > deadline - pacer.period // 2:
        pacer.burst = 0
    else:  # `wait` did not block
        _rest(pacer)
    pacer.woke = _read(pacer, _MONOTONIC)
    late = max(0, pacer.woke - deadline)
    beat.late = late / _SECOND
    beat.missed += late // pacer.period
    pacer.due = pacer.woke - pacer.epoch + pacer.period
    return pacer.woke - pacer.epoch
