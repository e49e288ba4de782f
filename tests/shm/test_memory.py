"""A real cell's page faults and memory."""

import os
import weakref

import numpy as np
from support.runs import started

from benchmarks import memory
from ulna.shm.memory import prefault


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
