"""Faults in the master itself, and resets, with real processes."""

import os
import signal
import subprocess
import sys

import numpy as np
from support.runs import K1207, assert_within_limits, started, until

import ulna
from ulna.master.running import Observer

FAILING = """
import ulna
from ulna.master.running import Observer

class Failing(Observer):
    def tick(self, master):
        if master.states["arm"].latest()["cmd_qd"][0] > 0.3:
            raise ZeroDivisionError("on purpose")

ulna.run("s.toml", capture="c.mcap", observer=Failing())
"""
PATIENT = K1207 + "driver = { timeout = 2 }\n"  # on a busy machine


def test_an_exception_in_the_master_brakes_the_arm_before_it_is_raised(tmp_path):
    move = "[[step]]\nmove = { joints = [90, 0, 0, 0, 0, 0, 0], relative = true }\n"
    (tmp_path / "s.toml").write_text(PATIENT + move)
    run = subprocess.run(
        [sys.executable, "-c", FAILING], cwd=tmp_path, capture_output=True, text=True, timeout=600
    )
    assert "ZeroDivisionError: on purpose" in run.stderr
    box = ulna.load_capture(tmp_path / "c.blackbox.mcap")
    cmd = box.channels["arm.aState"]["arm.cmd"]
    assert_within_limits(cmd, box.models["arm"])
    assert np.ptp(cmd[-20:], axis=0).max() == 0 < cmd[-1, 0] - cmd[0, 0] < np.radians(80)
    assert any("master process failed with ZeroDivisionError" in e.text for e in box.events)


def test_a_reset_does_not_clear_a_process_that_is_still_frozen(tmp_path):
    (tmp_path / "s.toml").write_text(PATIENT + "gripper = {}\n")
    with started("serve", "s.toml", cwd=tmp_path) as (_, cell):
        until(lambda: cell.status()["state"] == "idle")
        pid = next(row["pid"] for row in cell.status()["processes"] if row["name"] == "gripper")
        os.kill(pid, signal.SIGSTOP)
        until(lambda: (status := cell.status())["state"] == "fault" and status["at_rest"])
        cell.request("reset")
        until(lambda: "gripper process is still not responding" in cell.status()["reason"])
        os.kill(pid, signal.SIGCONT)


def test_a_step_s_fault_is_latched_in_the_tick_that_ends_the_step(tmp_path):
    """Or a client could reset in between, to no effect, and then lose its next step."""

    class Watching(Observer):
        def tick(self, master):
            assert bool(master.sequencer.failure) == bool(master.halt)

    step = "[[step]]\nmove = { position = [0, 0, 0.1], relative = true }\n"
    (tmp_path / "s.toml").write_text(K1207 + step + "bounds = [{ time = 0.1 }]\n")
    summary = ulna.run(tmp_path / "s.toml", preview=True, capture=False, observer=Watching())
    assert summary.status == "bound"
