"""What worked with a release goes on working. The files in the folders here are never edited."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import surface
from support.runs import cli, started

import ulna

FIRST = Path(__file__).with_name("0.1")
END = [0.6, 0.1, 0.55]  # of the scenario, and so of its capture


def test_every_released_name_argument_flag_and_key_remains():
    present, broken = surface.read(surface.surface()), []
    records = sorted(FIRST.parent.glob("*/surface.txt"))
    for record in records:
        for name, arguments in surface.read(record.read_text().splitlines()).items():
            whys = surface.breaks(arguments, present[name]) if name in present else ["is gone"]
            broken += [f"{name.rstrip('(')}: {why}" for why in whys]
    assert records and not broken, "\n".join(broken)


@pytest.mark.parametrize(
    ("present", "why"),
    [
        ("a; b=1; *; c=2", None),
        ("a=0; b=1; d=3; *; e=4; c=2", None),
        ("a; b=1; c=2", None),
        ("a; b=1", "c is gone"),
        ("x; b=1; *; c=2", "a is gone"),
        ("a; d=3; b=1; *; c=2", "order"),
        ("a; *; b=1; c=2", "order"),
        ("a; b=2; *; c=2", "default of b"),
        ("a; b; *; c=2", "b has become required"),
        ("a; b=1; *; c=2; d", "d is new, and required"),
    ],
)
def test_only_additions_are_allowed(present, why):
    found = "\n".join(surface.breaks("a; b=1; *; c=2", present))
    assert why in found if why else not found


def dh_product(q):
    """The released model's tip, from the standard convention's definition."""
    rows = zip([-90, 90, 90, -90, -90, 90, 0], [0.34, 0, 0.4, 0, 0.4, 0, 0.1], strict=True)
    tip, angles = np.eye(4), q + np.radians([10, 0, 0, 0, 0, 0, 0])
    for (alpha, d), theta in zip(rows, angles, strict=True):
        tip = tip @ ulna.pose([0, 0, d], [np.radians(alpha), 0, theta])
    return tip @ ulna.pose([0, 0, 0.02], [0, 0, np.pi / 2])


def test_the_model_opens_whole():
    model, q = ulna.load_model(FIRST / "arm.toml"), np.linspace(-1, 1, 7)
    assert model.fk(q) == pytest.approx(dh_product(q))
    assert np.degrees(model.home) == pytest.approx([0, 30, 0, -70, 0, 60, 0])
    waist = model.joints[0]
    limits = waist.lower, waist.upper, waist.velocity, waist.acceleration, waist.jerk
    assert np.degrees(limits) == pytest.approx([-170, 170, 90, 400, 8000])
    assert (model.name, waist.name, waist.effort, model.floor) == ("seven", "waist", 200, -0.5)
    assert model.upper[6] == np.inf and any("the masses." in note for note in model.notes)
    assert model.gravity_torque(q) == pytest.approx([0, 36.3972, 0, -12.6111, 0, 0, 0], abs=1e-4)


def test_the_scenario_runs():
    summary = ulna.run(FIRST / "scenario.toml", preview=True)
    assert [step["status"] for step in summary.steps] == ["done"] * 9, summary.reason
    assert summary.arms["left"]["position"] == pytest.approx(END, abs=1e-4)
    assert summary.arms["left"]["arm_angle"] == pytest.approx(np.radians(20), abs=2e-3)


def test_the_capture_opens_whole(tmp_path):
    capture = ulna.load_capture(FIRST / "capture.mcap")
    assert not capture.warnings and (len(capture.t), len(capture.events)) == (11, 9)
    assert len(capture.columns) >= 105
    assert capture.scenario == (FIRST / "scenario.toml").read_text()
    assert capture.note("summary")["status"] == "done" and capture.note("plan")
    assert capture.models["left"].fk(capture["left.q"][-1])[:3, 3] == pytest.approx(END, abs=1e-4)
    assert capture.extras["obstacles"][0]["name"] == "ball"
    result = cli("export", FIRST / "capture.mcap", "--csv", tmp_path / "run.csv")
    assert result.returncode == 0, result.stderr
    assert "left.q7" in (tmp_path / "run.csv").read_text()


def test_the_clients_command_the_back_end(tmp_path, monkeypatch):
    folder = shutil.copytree(FIRST, tmp_path / "cell")
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    with started("serve", "cell.toml", "--real", "--no-capture", cwd=folder) as (process, cell):
        for script in ("client.py", "wire.py"):
            command = [sys.executable, script, cell.description["name"]]
            result = subprocess.run(command, cwd=folder, stderr=subprocess.PIPE, timeout=600)
            assert result.returncode == 0, result.stderr.decode()
    assert process.returncode == 0
    assert (folder / "journal.txt").read_text().split() == ["open", "close"]
