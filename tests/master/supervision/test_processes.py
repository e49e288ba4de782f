"""`ulna run`, as real processes."""

import csv
import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from support.runs import K1207, assert_within_limits, cli, started, summary_of, until

import ulna

MODEL = ulna.load_model("k1207")
LONG = "[[step]]\nmove = { joints = [200, 0, 0, 0, 0, 0, 0], relative = true }\nduration = 8\n"


@pytest.fixture
def moving(tmp_path):
    """A run in mid-move: (process, pids by name, the prefix of its segments)."""
    (tmp_path / "s.toml").write_text("[capture]\nrate = 400" + K1207 + LONG)
    with started("run", "s.toml", "--json", "--capture", "c.mcap", cwd=tmp_path) as (process, cell):
        until(lambda: cell.state().arm.qd[0] > 0.3)
        pids = {row["name"]: row["pid"] for row in cell.status()["processes"]}
        prefix = cell.description["segments"]
        yield process, pids, cell
    assert not list(Path("/dev/shm").glob(f"{prefix}*"))
    assert not any(Path(f"/proc/{pid}").exists() for pid in pids.values())


def assert_braked(path):
    cmd = ulna.load_capture(path).channels["arm.aState"]["arm.cmd"]
    assert_within_limits(cmd, MODEL)
    assert 0.01 < cmd[-1, 0] - cmd[0, 0] < np.radians(190)
    assert np.ptp(cmd[-20:], axis=0).max() == 0


def test_killing_the_trajectory_process_brakes_and_names_it(moving, tmp_path):
    process, pids, _ = moving
    assert set(pids) == {"master", "trajectory", "driver", "sim", "capture"}
    for name, pid in pids.items():
        assert Path(f"/proc/{pid}/cmdline").read_text().startswith(f"ulna-{name}")
    os.kill(pids["trajectory"], signal.SIGKILL)
    summary = summary_of(process)
    assert process.returncode == 3
    assert summary["status"] == "fault" and "trajectory" in summary["reason"]
    assert_braked(tmp_path / "c.mcap")
    assert len(ulna.load_capture(tmp_path / summary["black_box"]).t) > 100


def test_ctrl_c_brakes_and_closes_the_capture(moving, tmp_path):
    process, pids, _ = moving
    for pid in pids.values():  # as a terminal does
        os.kill(pid, signal.SIGINT)
    summary = summary_of(process)
    assert summary["status"] == "interrupted", summary["reason"]
    assert process.returncode == 3
    assert_braked(tmp_path / "c.mcap")


def test_a_run_can_be_stopped_but_not_commanded(moving, tmp_path):
    process, _, cell = moving
    with pytest.raises(ulna.CellError, match="running a scenario"):
        cell.move(arm_angle=1)
    assert cli("stop").returncode == 0
    assert summary_of(process)["status"] == "stopped"
    assert_braked(tmp_path / "c.mcap")


def test_a_run_beside_another_ends_with_a_capture_that_exports(moving, tmp_path):
    (tmp_path / "b.toml").write_text(K1207 + "[[step]]\nmove = { arm_angle = 10 }")
    result = cli("run", "b.toml", "--json", "--capture", "b.mcap", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert np.degrees(json.loads(result.stdout)["arms"]["arm"]["arm_angle"]) == pytest.approx(
        10, abs=0.1
    )

    before = (tmp_path / "b.mcap").read_bytes()
    assert cli("run", "b.toml", "--preview", "--capture", "b.mcap", cwd=tmp_path).returncode == 2
    assert (tmp_path / "b.mcap").read_bytes() == before
    assert cli("export", "b.mcap", "--csv", "b.csv", cwd=tmp_path).returncode == 0
    with open(tmp_path / "b.csv") as file:
        rows = list(csv.DictReader(file))
    assert float(rows[0]["arm.cmd1"]) == pytest.approx(-np.pi / 2)
    assert float(rows[2]["t"]) - float(rows[1]["t"]) == pytest.approx(0.05, abs=0.03)
