"""A real cell's page faults and memory."""

import os
import sys
import weakref

import numpy as np
import pytest
from support.runs import started

import ulna
from benchmarks import memory
from ulna.driver.process import Driver
from ulna.master.running import Observer
from ulna.shm.memory import SET_UP, prefault
from ulna.trajectory.process import Trajectory


def test_no_real_time_process_has_a_page_fault_once_the_arm_is_enabled(tmp_path):
    (tmp_path / "cell.toml").write_text(memory.CELL)
    with started("serve", "cell.toml", cwd=tmp_path) as (master, cell):
        before = memory.page_faults(master.pid)
        memory.tour(cell, master.pid)
        faults = memory.page_faults(master.pid) - before
    assert all(before[name] for name in memory.REAL_TIME)
    assert {name: faults[name] for name in memory.REAL_TIME if faults[name]} == {}


def test_whatever_a_back_end_holds_can_be_prefaulted():
    held = [
        np.zeros(3, ">f8"),  # which Numba has no type for
        np.array([None]),
        np.ma.masked_array([1.0]),
        np.broadcast_to(1.0, (100, 100)),
        weakref.proxy(set()),  # of an object that is gone
        tuple([None] * 100_000),
    ]
    if not (pid := os.fork()):
        try:
            prefault(held)
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(pid, 0)[1] == 0


@pytest.mark.parametrize("example", ["fr3-loop", "polish", "hand-guide", "dual-squeeze"])
def test_no_tick_runs_the_set_up_code_that_is_left_unmapped(example, monkeypatch):
    """Whether such a call faults in a real cell depends on what lies beside it in memory."""
    called = set()

    def note(frame, *_):
        called.add(f"{frame.f_globals.get('__name__')}:{frame.f_code.co_name}")

    def watched(tick):
        def run(self, now):
            sys.setprofile(note)
            tick(self, now)
            sys.setprofile(None)

        return run

    class Brief(Observer):
        def tick(self, master):
            if master.now > 1e9:
                master.stop("stopped", "enough")

    for loop in (Driver, Trajectory):
        monkeypatch.setattr(loop, "tick", watched(loop.tick))
    ulna.run(example, preview=True, capture=False, observer=Brief())
    assert "ulna.trajectory.mover:step" in called
    assert not [name for name in called if SET_UP.match(name)]
