"""Running scenarios from tests: in lockstep, or as real processes."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from msgspec.structs import replace as replace_spec
from support.launcher import Command

import ulna
from ulna.common.endpoints import live_cells
from ulna.master.scenario.loading import load_scenario, parse_scenario

ULNA = [sys.executable, "-m", "ulna"]
K1207 = """
[units]
angle = "deg"
[[arm]]
model = "k1207"
start = [-90, -43.3, 0, -101, -180, -54.3, -90]
"""


def preview(source, folder, rate=None):
    """Preview an example or a scenario's text, captured at every tick: (summary, capture)."""
    scenario = parse_scenario(source) if "\n" in source else load_scenario(source)
    capture = replace_spec(scenario.capture, rate=rate or scenario.control.rate)
    path = Path(folder) / f"run{len(list(Path(folder).iterdir()))}.mcap"
    summary = ulna.run(replace(scenario, capture=capture), preview=True, capture=path)
    return summary, ulna.load_capture(path)


def lockstep(source, **options):
    """The client of an example's cell, or of a scenario text's, in lockstep."""
    return ulna.lockstep(parse_scenario(source) if "\n" in source else source, **options)


def cell_of(example):
    """An example's text, without its steps."""
    return load_scenario(example).text.split("[[step]]")[0]


def recorded(source, folder, script):
    """The capture of `script(cell)` in lockstep, whose every command must be inside the limits."""
    path = Path(folder) / f"run{len(list(Path(folder).iterdir()))}.mcap"
    with lockstep(source + "\n[capture]\nrate = 400\n", capture=path) as cell:
        script(cell)
    run = ulna.load_capture(path)
    for name, model in run.models.items():
        assert_within_limits(run[f"{name}.cmd"], model)
    return run


def commanded_hand(run, arm="arm"):
    return run.models[arm].fk(run[f"{arm}.cmd"])[:, :3, 3]


def assert_within_limits(cmd, model, dt=0.0025):
    assert np.isfinite(cmd).all()
    assert (cmd >= model.lower - 1e-9).all() and (cmd <= model.upper + 1e-9).all()
    assert (np.abs(np.diff(cmd, axis=0)) / dt <= model.max_velocity * (1 + 1e-6)).all()
    assert (np.abs(np.diff(cmd, 2, axis=0)) / dt**2 <= model.max_acceleration * (1 + 1e-6)).all()


def hand_path(model, q):
    return np.array([model.fk(row) for row in q])


def distance_from_line(points, start, end):
    direction = (end - start) / np.linalg.norm(end - start)
    return np.linalg.norm(np.cross(points - start, direction), axis=1)


def distance_from_polyline(points, corners):
    legs, offsets = np.diff(corners, axis=0), points[:, None] - corners[:-1]
    shares = ((offsets * legs).sum(axis=2) / ((legs**2).sum(axis=1) + 1e-30)).clip(0, 1)
    return np.linalg.norm(offsets - shares[..., None] * legs, axis=2).min(axis=1)


def cli(*args, cwd=None):
    with Command(args, cwd) as process:
        output, errors = process.communicate(600)
    return subprocess.CompletedProcess(process.args, process.returncode, output, errors)


def until(condition, timeout=60):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return result


@contextmanager
def started(*args, cwd):
    """A real `ulna run` or `ulna serve`, with a client connected. Yields (process, client)."""
    name = f"t{time.monotonic_ns()}"
    with Command([*args, "--name", name], cwd) as process:
        try:
            until(lambda: process.poll() is not None or name in live_cells(), 300)
            assert process.poll() is None, process.errors
            with ulna.connect(name, timeout=300, lease=5) as client:
                yield process, client
        finally:
            process.terminate()
            process.wait(60)


def summary_of(process):
    output = process.stdout.read()
    process.wait(60)
    return json.loads(output)
