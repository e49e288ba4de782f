"""A sample of the fault campaign, and that its judgement can fail."""

import json
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import ulna
from benchmarks.faults import cases, motion

TOP = Path(__file__).parents[2]

MODEL = ulna.load_model("k1207")


def test_a_sample_of_every_kind_of_fault_is_survived(tmp_path):
    results = tmp_path / "results.jsonl"
    command = [sys.executable, "-m", "benchmarks.faults", "--sample", "--results", results]
    run = subprocess.run(command, cwd=TOP, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stdout + run.stderr
    rows = [json.loads(line) for line in results.read_text().splitlines()]
    assert {row["kind"] for row in rows} >= set(cases.KINDS) - {"none", "clock"}
    assert {row["move"] for row in rows} == set(cases.MOVES)
    assert sum(len(row["delays"]) for row in rows) >= 3
    if not shutil.which("cc"):
        pytest.skip("the clock fault needs a C compiler. On Debian: sudo apt-get install gcc")
    assert "clock" in {row["kind"] for row in rows}


def test_the_campaign_kills_and_freezes_every_process_in_every_move():
    drawn = [cases.draw(0, number) for number in range(cases.COUNT)]
    assert drawn[7] == cases.draw(0, 7) != cases.draw(1, 7)
    counts = Counter((case.kind, case.move, case.target) for case in drawn)
    for move, processes in cases.PROCESSES.items():
        assert all(counts[kind, move, name] for kind in ("kill", "freeze") for name in processes)
        assert {case.kind for case in drawn if case.move == move} == set(cases.KINDS) - {"none"}


def commands(coasting):
    """One joint at 0.5 rad/s, which brakes at its limit after that many ticks."""
    speed = np.clip(0.5 - 5 * motion.TICK * np.maximum(np.arange(80) - coasting, 0), 0, None)
    return np.array(MODEL.home) + np.outer(np.cumsum(speed) * motion.TICK, np.eye(7)[0])


@pytest.mark.parametrize("coasting", [11, 14, 30])
def test_the_judge_measures_when_braking_began(coasting):
    t, speed = motion.TICK * np.arange(80), motion.time_to_stop(MODEL, commands(coasting))
    assert motion.braking_delay(t, speed, t[10]) == pytest.approx(t[coasting + 1] - t[10])


def test_the_judge_sees_a_command_beyond_a_limit():
    good = commands(10)
    assert not list(motion.beyond_limits(MODEL, good))
    for value, word in ((1e-4, "acceleration"), (0.01, "velocity"), (9, "position")):
        bad = good.copy()
        bad[60:, 1] += value
        assert word in " ".join(motion.beyond_limits(MODEL, bad))
