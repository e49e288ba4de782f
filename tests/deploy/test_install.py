"""The installer and what it puts in place, below a temporary root."""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import time
import tomllib
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from support.runs import K1207, cli, until

import ulna
from ulna.common.endpoints import live_cells
from ulna.common.jit import cache_folder
from ulna.master.scenario.loading import load_scenario, parse_scenario
from ulna.shm import realtime

DEPLOY = Path(__file__).parents[2] / "deploy"


def install(root, *args):
    command = [sys.executable, DEPLOY / "install", "--root", root, *args]
    return subprocess.run(command, capture_output=True, text=True, timeout=1800)


def environment(folder, script):
    (folder / "bin").mkdir(parents=True)
    (folder / "bin/ulna").write_text(f"#!/bin/sh\n{script}\n")
    (folder / "bin/ulna").chmod(0o755)
    return folder


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """An installation of the Ulna under test. It shares the suite's kernels, to save minutes."""
    root, venv = tmp_path_factory.mktemp("root"), tmp_path_factory.mktemp("venv")
    environment(venv, f'exec {shlex.quote(sys.executable)} -m ulna "$@"')
    (root / "opt/ulna").mkdir(parents=True)
    cache_folder().mkdir(parents=True, exist_ok=True)
    (root / "opt/ulna/cache").symlink_to(cache_folder())
    result = install(root, "lab", "--venv", venv)
    assert result.returncode == 0, result.stderr
    assert f"The kernels are in {root}/opt/ulna/cache" in result.stdout
    return root


def unit(root):
    """The cell's unit, with its paths moved below the root."""
    text = (root / "etc/systemd/system/ulna@.service").read_text()
    return re.sub(r"/(opt|etc|run)/ulna", lambda path: f"{root}{path[0]}", text)


def setting(root, key):
    line = re.search(rf"^{key}=(.*)", unit(root), re.MULTILINE)[1]
    return line.replace("%i", "lab").replace("$ULNA_OPTIONS", "").split()


def test_a_dry_run_names_every_step_and_changes_nothing(tmp_path):
    result = install(tmp_path, "lab", "--dry-run", "--extra", "franka")
    assert result.returncode == 0 and not list(tmp_path.iterdir())
    for words in ("-m venv", "[franka]", "ulna compile", "ulna@.service", "lab/cell.toml"):
        assert words in result.stdout


def test_installing_again_loses_no_edit(tmp_path):
    root, venv = tmp_path / "root", environment(tmp_path / "venv", "true")
    assert install(root, "lab", "--venv", venv).returncode == 0
    cell, rules = root / "etc/ulna/lab/cell.toml", root / "etc/udev/rules.d/70-ulna.rules"
    assert load_scenario(cell).realtime.required
    cell.write_text("mine")
    rules.write_text("mine")
    assert install(root, "lab", "--venv", venv).returncode == 0
    assert cell.read_text() == Path(f"{rules}~").read_text() == "mine" != rules.read_text()


def test_a_failed_compile_installs_no_unit(tmp_path):
    result = install(tmp_path / "root", "lab", "--venv", environment(tmp_path / "venv", "false"))
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert not (tmp_path / "root/etc").exists()


@pytest.mark.parametrize(
    "args", [["../x"], ["a", "--isolate", "--cores", "1"], ["a", "--operator", "no one"]]
)
def test_bad_arguments_change_nothing(tmp_path, args):
    assert install(tmp_path, *args).returncode == 2 and not list(tmp_path.iterdir())


def test_a_python_that_the_service_could_not_see_is_refused(tmp_path):
    venv = environment(tmp_path / "venv", "true")
    (venv / "bin/python").symlink_to("/home/someone/python")
    result = install("/", "lab", "--dry-run", "--venv", venv)
    assert result.returncode == 2 and "cannot see /home/someone/python" in result.stderr


@pytest.mark.parametrize("cores", [2, 4, 8])
def test_the_plans_are_those_that_a_cell_follows(cores):
    text = (DEPLOY / f"plans/{cores}-cores.toml").read_text()
    spec = parse_scenario(K1207 + text).realtime
    assert spec.cores == realtime.plan(list(range(cores))) and spec.priority == realtime.PRIORITIES
    assert list(tomllib.loads(text)) == ["realtime"]


@pytest.mark.parametrize("cores", [2, 3, 4, 6, 8, 12])
def test_the_isolated_cores_are_those_of_the_servo_loop(tmp_path, cores):
    venv = environment(tmp_path / "venv", "true")
    install(tmp_path, "lab", "--venv", venv, "--isolate", "--cores", str(cores))
    options = (tmp_path / "etc/default/grub.d/ulna.cfg").read_text()
    isolated = realtime.core_list(re.search(r"isolcpus=\S+", options)[0])
    plan = realtime.plan(list(range(cores)))
    assert isolated == sorted({*plan["driver"], *plan["trajectory"]})


@pytest.mark.skipif(
    not shutil.which("systemd-analyze"),
    reason="needs systemd-analyze. On Debian: sudo apt-get install systemd",
)
def test_systemd_accepts_the_units(root, tmp_path):
    (tmp_path / "ulna@.service").write_text(unit(root))
    tune = shutil.copy(root / "etc/systemd/system/ulna-tune.service", tmp_path)
    command = ["systemd-analyze", "verify", tmp_path / "ulna@lab.service", tune]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 and "ulna" not in result.stdout + result.stderr, result.stderr


@contextmanager
def service(root, folder):
    """Does systemd's part: runs ExecStart, and waits for READY=1 and for the watchdog's food."""
    address = Path(os.environ["ULNA_RUNTIME"]) / f"notify{time.monotonic_ns()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(address))
        manager.settimeout(300)
        extra = {"NOTIFY_SOCKET": str(address)}
        extra["ULNA_CACHE"] = setting(root, "Environment")[0].partition("=")[2]
        with open(folder / "journal", "a") as journal:
            process = subprocess.Popen(
                setting(root, "ExecStart"), cwd=folder, env=os.environ | extra, stderr=journal
            )
        try:
            for awaited in (b"READY=1", b"WATCHDOG=1"):
                while manager.recv(64) != awaited:
                    pass
            with ulna.connect("lab") as cell:
                yield process, cell
        finally:
            process.terminate()
            process.wait(60)


def test_a_restart_starts_warm_and_resumes_nothing(root, tmp_path):
    step = "[[step]]\nmove = { position = [0, 0, 0.1], relative = true }"
    (root / "etc/ulna/lab/cell.toml").write_text(K1207 + step)
    with service(root, tmp_path) as (process, cell):
        cell.move(position=[0, 0, 0.1], relative=True, duration=10, block=False)
        until(lambda: abs(cell.state().arm.qd).max() > 0.005)
        process.kill()
    until(lambda: not live_cells())
    with service(root, tmp_path) as (process, cell):
        until(lambda: cell.state().t > 1)
        assert cell.status()["state"] == "idle"
    assert process.returncode == 0
    capture = ulna.load_capture(max(tmp_path.glob("*.mcap"), key=os.path.getmtime))
    assert max(np.ptp(capture[f"arm.cmd{j}"]) for j in range(1, 8)) < 1e-9
    journal = (tmp_path / "journal").read_text()
    assert "waiting for clients" in journal and "Compiling" not in journal


def test_a_rail_that_would_home_needs_consent_for_each_start(root, tmp_path):
    *_, scenario, consent = setting(root, "ExecCondition")
    assert scenario in setting(root, "ExecStart") and consent.endswith("/run/ulna/lab.attended")
    path, consent = tmp_path / "cell.toml", tmp_path / "lab.attended"
    rail = f'rail = {{ travel = [0, 1], port = "{tmp_path}/port", home = true }}'
    path.write_text(f'[[arm]]\nmodel = "k1207"\n{rail}')
    consent.touch()
    assert cli("may-start", path, consent).returncode == 0
    refusal = cli("may-start", path, consent)
    assert refusal.returncode == 1 and f"touch {consent}" in refusal.stderr
    path.write_text(path.read_text().replace("true", "false"))
    assert cli("may-start", path, consent).returncode == 0
