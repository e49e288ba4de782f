"""The client against a cell in its own process."""

import gc
import os
import threading
import weakref
from pathlib import Path

import numpy as np
import pytest
from support.runs import K1207, lockstep

import ulna
from ulna.client import in_process

CELL = K1207 + "gripper = {}\nforce_sensor = {}\n"
UP = {"position": [0, 0, 0.03], "relative": True}


def test_blocking_calls_advance_time_and_others_do_not():
    with lockstep(CELL) as cell:
        assert isinstance(cell, ulna.Client) and cell.state().state == "idle"
        assert cell.state().arm["gripper_width"] > 0.05
        start, began = cell.state().arm.position, cell.time()
        motion = cell.move(**UP, duration=1.2, block=False)  # outlasts the lease
        assert cell.time() == began and not motion.done
        with pytest.raises(TimeoutError):
            motion.wait(0.1)
        assert motion.wait()["status"] == "done"
        assert cell.time() - began == pytest.approx(1.2, abs=0.1)
        assert next(cell.watch()).arm.position - start == pytest.approx([0, 0, 0.03], abs=1e-3)
        assert len(cell.submit([{"wait": 0.001}] * 100, block=False).numbers) == 100
        cell.stop()
        with pytest.raises(ulna.CellError, match="Reset it first"):
            cell.move(**UP)
        cell.reset()
        with pytest.raises(ulna.InputError, match="position"):
            cell.move(position=[1, 2])
        with pytest.raises(ulna.InputError, match="finite"):
            cell.sleep(np.nan)
    with pytest.raises(ulna.CellError, match="closed"):
        cell.state()


def test_a_blocking_call_in_a_pause_raises_and_its_step_is_kept():
    with lockstep(K1207 + "[control]\nrate = 100\n") as cell:
        cell.pause()
        motion = cell.move(**UP, block=False)
        with pytest.raises(ulna.CellError, match=r"step 1 cannot end in a paused .* resume\(\)"):
            motion.wait()
        cell.resume()
        assert motion.wait()["status"] == "done"


def test_cells_side_by_side_repeat_bit_for_bit_however_time_is_cut():
    with lockstep(CELL) as one, lockstep(CELL) as other:
        for _ in range(5):
            for cell, parts in ((one, [0.1]), (other, [0.033, -1, 0.067])):
                cell.stream_pose(ulna.pose([0, 0, 0.005]) @ cell.state().arm.pose)
                for seconds in parts:
                    cell.sleep(seconds)
        assert one.state().arm["cmd_qd"].any()
        np.testing.assert_equal(one.request("state"), other.request("state"))


def test_closing_brakes_completes_the_capture_and_leaves_nothing(tmp_path):
    def resources():
        gc.collect()
        segments = list(Path("/dev/shm").glob(f"ulna-*-{os.getpid()}-*"))
        return len(os.listdir("/proc/self/fd")), threading.active_count(), segments

    lockstep(CELL).close()
    before = resources()
    with lockstep(CELL, capture=tmp_path / "c.mcap") as cell:
        assert resources()[2] == before[2]
        cell.move(**UP, duration=1, block=False)
        cell.sleep(0.5)
    assert all(now <= was for now, was in zip(resources(), before, strict=True))
    speeds = np.abs(ulna.load_capture(tmp_path / "c.mcap")["arm.cmd_qd"]).max(axis=1)
    assert speeds.max() > 0.05 and speeds[-1] == 0
    with pytest.raises(ulna.InputError, match="exists"):
        lockstep(CELL, capture=tmp_path / "c.mcap")


def test_restarts_do_not_pile_up_closed_cells(monkeypatch):
    monkeypatch.setattr(in_process, "_MOST_GARBAGE", 10)
    with lockstep(K1207) as cell:
        first = weakref.ref(cell._connection.cell.master.cell.bus)
        gc.collect()  # which leaves it among the old objects, as a long episode does
        for _ in range(3):
            cell.restart()
        assert first() is None
