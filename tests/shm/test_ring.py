"""The shared structures, between real processes."""

import os
import signal
import stat
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
import pytest

from ulna.common.errors import UlnaError
from ulna.shm import bus as buses
from ulna.shm import ring
from ulna.shm.bus import Bus, Reader, attach
from ulna.shm.layouts import A_STATE, Field, layout

# Every word of record k is k, so that any mixture of two records shows.
FILLED = layout("filled", Field("words", "i8", (126,)))
MILLION = 1_000_000


@pytest.fixture(scope="module", autouse=True)
def kernels():
    buses.warm()
    words = np.zeros(ring.HEADER, np.int64)
    write(words, words.copy(), 0)
    read(words, words.copy(), words.copy(), 0, 0)


@numba.njit
def write(words, record, count):
    for _ in range(count):
        seq = words[ring.HEAD] + 1
        for i in range(len(record)):
            record[i] = seq
        ring.publish(words, record, seq)


@numba.njit
def read(words, record, scratch, last, polls):
    """How many new records were seen, and how many of them were torn or out of order."""
    seen = bad = 0
    while polls and record[0] < last:
        polls, before = polls - 1, record[0]
        if ring.read_latest(words, record, scratch):
            seen += 1
            bad += record[0] <= before
        for word in record:
            bad += word != record[0]
    return seen, bad


def blank():
    return np.zeros(FILLED.dtype.itemsize // 8, np.int64)


@contextmanager
def child(work):
    if not (pid := os.fork()):
        try:
            work()
        finally:
            os._exit(0)
    try:
        yield pid
    finally:
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)


def segments(prefix):
    return list(Path("/dev/shm").glob(f"{prefix}*"))


@pytest.mark.parametrize("slots", [2, 8])
def test_a_race_over_a_million_records_tears_none(slots):
    with Bus() as bus:
        words, record, seen = bus.create("arm", FILLED, slots).words, blank(), 0
        deadline = time.monotonic() + 60
        with child(lambda: write(words, blank(), 1000 * MILLION)):
            # On a busy machine the two may take turns, so go on until they have really met.
            while record[0] < MILLION or seen < 100:
                new, bad = read(words, record, blank(), record[0] + MILLION, MILLION)
                seen += new
                assert not bad and time.monotonic() < deadline


def test_draining_in_a_race_accounts_for_every_record():
    with Bus() as bus:
        channel = bus.create("arm", FILLED, 64)
        reader, last, count = Reader(channel), 0, 0
        with child(lambda: write(channel.words, blank(), MILLION)):
            while last < MILLION:
                if len(rows := reader.drain()):
                    assert (rows["words"] == rows["seq"][:, None]).all()
                    assert (np.diff(rows["seq"], prepend=last) > 0).all()
                    last, count = rows["seq"][-1], count + len(rows)
        assert count + reader.lost == MILLION


def test_a_writer_killed_in_mid_write_leaves_the_last_record_whole():
    half_written = 0
    with Bus() as bus:
        for attempt in range(200):
            channel = bus.create(f"arm{attempt}", FILLED, 2)
            words, reader = channel.words, Reader(channel)
            with child(lambda words=words: write(words, blank(), 1000 * MILLION)):
                while words[ring.HEAD] < 10:
                    time.sleep(0.001)
            assert reader.poll() and not reader.poll()
            assert (reader.data["words"] == words[ring.HEAD]).all()
            half_written += not words[ring.HEADER :: words[ring.WIDTH]].all()
            if half_written == 3:
                break
    assert half_written == 3


def test_two_runs_do_not_collide_and_their_segments_are_private():
    before = os.umask(0)
    try:
        with Bus() as first:
            first.create("arm", A_STATE)
            with Bus() as second:
                second.create("arm", A_STATE)
                second.writer("arm", A_STATE).publish(7)
                assert Reader(attach(second.prefix, "arm", A_STATE)).latest()["stamp"] == 7
            assert not first.reader("arm", A_STATE).poll() and not segments(second.prefix)
            assert [stat.S_IMODE(p.stat().st_mode) for p in segments(first.prefix)] == [0o600] * 2
        assert not segments(first.prefix)
    finally:
        os.umask(before)


def test_the_next_run_removes_what_a_crashed_one_left():
    def crash():
        Bus().create("arm", A_STATE)
        time.sleep(60)

    with child(crash) as pid:
        prefix, deadline = f"ulna-{os.getuid()}-{pid}-", time.monotonic() + 30
        while len(segments(prefix)) < 2:
            assert time.monotonic() < deadline
            time.sleep(0.005)
        Bus().close()
        assert len(segments(prefix)) == 2  # while it lives, they are not leftovers
    with Bus() as bus:
        bus.create("arm", A_STATE)
        assert not segments(prefix)


def test_another_layout_or_a_missing_cell_is_refused():
    with Bus() as bus:
        bus.create("arm", A_STATE)
        with pytest.raises(UlnaError, match="another layout"):
            attach(bus.prefix, "arm", replace(A_STATE, revision=A_STATE.revision + 1))
    with pytest.raises(UlnaError, match="Is the cell running"):
        attach(bus.prefix, "arm", A_STATE)
