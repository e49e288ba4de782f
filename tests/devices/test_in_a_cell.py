"""The devices in whole scenarios: against MuJoCo, and as real processes."""

import os
import signal
import termios

import numpy as np
import pytest
from support.runs import K1207, cli, preview, started, summary_of, until

ALL = """
tool = { position = [0, 0, 0.15], mass = 2.0 }
force_sensor = { type = "%s", mount = { position = [0, 0, 0.02], rpy = [0, 0, 30] } }
joystick = { script = [{ at = 0, x = 0.5 }] }
gripper = { misbehave = [{ type = "delay", delay = 0.1 }] }
[[step]]
gripper = { width = 0.05, speed = 0.15 }
"""


@pytest.mark.parametrize("sensor", ["ft300", "netft"])
def test_a_preview_reads_the_simulated_world(sensor, tmp_path):
    summary, capture = preview(K1207 + ALL % sensor, tmp_path)
    assert summary.status == "done" and not summary.warnings
    assert np.linalg.norm(capture["arm.sensor"][-1, :3]) == pytest.approx(2 * 9.81, abs=4)
    assert capture["arm.gripper_width"][-1] == pytest.approx(0.05, abs=0.001)
    assert capture["arm.stick_x"][-1] == pytest.approx(0.5, abs=1e-4)


def test_a_gripper_that_takes_100_ms_to_answer_delays_no_tick(tmp_path):
    move = "[[step]]\nmove = { position = [0, 0, 0.02], relative = true }\nduration = 0.6\n"
    slow = 'gripper = { misbehave = [{ type = "delay", delay = 0.1 }] }\n'
    _, without = preview(K1207 + move, tmp_path)
    _, capture = preview(K1207 + slow + move, tmp_path)
    assert np.diff(capture.channels["arm.gripper"].t).min() >= 0.1
    assert np.allclose(np.diff(capture.channels["arm.aState"].t), 0.0025)
    assert np.allclose(capture["arm.cmd"][:200], without["arm.cmd"][:200], atol=1e-9)


def test_as_processes_they_reconnect_and_nothing_waits_for_the_gripper(tmp_path):
    text = K1207 + (ALL % "ft300").replace(
        "mount =", 'misbehave = [{ type = "unplug", at = 0.2, duration = 0.2 }], mount ='
    )
    (tmp_path / "cell.toml").write_text(text)
    with started("serve", "cell.toml", cwd=tmp_path) as (_, cell):
        cell.gripper(0.03, speed=0.15)
        assert cell.state().arm["gripper_width"] == pytest.approx(0.03, abs=0.001)
        until(lambda: "arm: the force sensor is back" in [e["text"] for e in cell.events()])
        processes = {p["name"]: p for p in cell.status()["processes"]}
        assert {"force", "gripper", "joystick", "emulator"} <= processes.keys()
        # No tick, not even the gripper's own, sits out an answer.
        assert max(processes[name]["busy"] for name in ("gripper", "driver", "trajectory")) < 0.05


def test_keys_held_in_a_terminal_move_the_hand(tmp_path):
    keys, terminal = os.openpty()
    modes = termios.tcgetattr(terminal)
    stick = f'joystick = {{ type = "keyboard", port = "{os.ttyname(terminal)}" }}'
    (tmp_path / "cell.toml").write_text(K1207 + stick)
    with (
        open(keys, "wb", 0) as keyboard,
        open(terminal),
        started("serve", "cell.toml", "--no-capture", cwd=tmp_path) as (process, cell),
    ):
        start = cell.state().arm.position
        cell.step(behaviours=[{"type": "teleoperation"}], duration=600, block=False)
        until(lambda: keyboard.write(b"r") and cell.state().arm.position[2] > start[2] + 0.02)
        until(lambda: np.abs(cell.state().arm["cmd_qd"]).max() < 1e-3)
        assert cell.state().state == "running"
        assert cell.state().arm.position[:2] == pytest.approx(start[:2], abs=1e-3)
        process.terminate()
        process.wait(60)
        assert termios.tcgetattr(terminal) == modes


def test_a_missing_device_and_a_missing_flag_are_bad_input(tmp_path):
    step, port = "[[step]]\nwait = 0.1\n", tmp_path / "ttyUSB0"
    (tmp_path / "cell.toml").write_text(f'{K1207}gripper = {{ port = "{port}" }}\n{step}')
    for flags, words in (([], "--real"), (["--real"], f"the gripper on {port} cannot be opened")):
        result = cli("run", "cell.toml", "--no-capture", *flags, cwd=tmp_path)
        assert (result.returncode, words in result.stderr) == (2, True), result.stderr


def test_a_dead_rail_process_stops_the_run_and_is_named(tmp_path):
    with started("run", "rail-reach", "--json", "--no-capture", cwd=tmp_path) as (process, cell):
        until(lambda: abs(cell.state().arm["rail_speed"]) > 0.005)
        os.kill({p["name"]: p["pid"] for p in cell.status()["processes"]}["rail"], signal.SIGKILL)
        summary = summary_of(process)
    assert summary["status"] == "fault" and "rail" in summary["reason"]
