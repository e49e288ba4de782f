"""Long work is done beside the master's loop. The tests freeze the workers to make it endless."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest
from support.runs import started, until

import ulna

TWO_ARMS = """
[[arm]]
name = "left"
model = "k1207"
[[arm]]
name = "right"
model = "k1207"
mount.position = [4, 0, 0]
"""
UP = {"position": [0, 0, 0.01], "relative": True}
LONG_PROGRAM = [{"wait": 600}] * 1000


def workers(master):
    found = []
    for pid in Path(f"/proc/{master.pid}/task/{master.pid}/children").read_text().split():
        with suppress(OSError):
            if Path(f"/proc/{pid}/cmdline").read_text().startswith("ulna-worker"):
                found.append(int(pid))
    return found


def send(pids, number):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, number)


def freeze(master):
    pids = until(lambda: len(found := workers(master)) == 3 and found)
    send(pids, signal.SIGSTOP)
    return pids


def due(cell, motion):
    """Let the master tick, so that it hands the step to a worker."""
    now = cell.state().t
    until(lambda: cell.state().t > now + 0.03)
    return motion


def test_the_master_answers_whatever_its_workers_do(tmp_path):
    (tmp_path / "s.toml").write_text(TWO_ARMS)
    with started("serve", "s.toml", "--no-capture", cwd=tmp_path) as (master, cell):
        # A stop ends a rehearsal or a plan, and the worker with it.
        for plan in (False, True):
            frozen = freeze(master)
            motion = due(cell, cell.step(move=UP, arm="left", plan=plan, block=False))
            assert not motion.done
            cell.stop()
            with pytest.raises(ulna.MotionError, match="operator"):
                motion.wait()
            cell.reset()
            until(lambda: set(frozen) - set(workers(master)))  # noqa: B023
            send(frozen, signal.SIGCONT)

        # A client can stop while another of its threads waits for a program to be read.
        frozen = freeze(master)
        with ThreadPoolExecutor() as pool:
            reading = pool.submit(cell.submit, LONG_PROGRAM)
            with ulna.connect() as other:
                due(other, None)
                cell.stop()
            send(frozen, signal.SIGCONT)
            with pytest.raises(ulna.CellError, match="stopped"):
                reading.result()
        cell.reset()

        # A cancel drops the waiting steps of its arm alone.
        *_, last = [cell.submit(LONG_PROGRAM, block=False) for _ in range(2)]
        other_arm = cell.step(wait=600, arm="right", block=False)
        cell.cancel("left")
        assert cell.status()["waiting"] <= 1
        assert cell.request("step", number=last.numbers[-1])["status"] == "skipped"
        cell.stop()
        with pytest.raises(ulna.MotionError, match="operator"):
            other_arm.wait()
        cell.reset()

        # A worker that dies fails its step, and is replaced.
        frozen = freeze(master)
        motion = due(cell, cell.move(**UP, arm="left", block=False))
        send(frozen, signal.SIGKILL)
        with pytest.raises(ulna.MotionError, match="worker process died"):
            motion.wait()

        # Parallel steps wait for the slower rehearsal. A change that comes meanwhile is kept.
        until(lambda: not set(frozen) & set(workers(master)))
        frozen = freeze(master)
        send(frozen[:1], signal.SIGCONT)
        steps = [{"arm": "left", "move": UP}, {"arm": "right", "move": UP, "parallel": True}]
        motion = due(cell, cell.submit(steps, block=False))
        cell.set("right", redundancy={"scheme": "pseudoinverse"})
        assert not cell.state().running
        send(frozen, signal.SIGCONT)
        motion.wait()
        left, right = (cell.request("step", number=number) for number in motion.numbers)
        assert left["start"] == right["start"]
        assert cell.state().arms["right"]["scheme"] == "pseudoinverse"
        assert not [event for event in cell.events() if event["level"] == "fault"]
    assert not [pid for pid in frozen if Path(f"/proc/{pid}").exists()]
