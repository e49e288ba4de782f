"""The Franka back end against franky-sim, a third party's server for the same protocol."""

import json
from pathlib import Path

import numpy as np
import pytest
from support.franka_limits import ControlUnit
from support.franka_serving import (
    FIRST_POSE,
    again_after_a_stall,
    needs_franky_sim,
    serving,
    was_reset,
)
from support.runs import cli, preview, started, until

import ulna

pytestmark = needs_franky_sim

EXAMPLE = (Path(ulna.__file__).parent / "examples" / "fr3-loop.toml").read_text()


def scenario(folder, settings):
    path = folder / "fr3.toml"
    path.write_text(EXAMPLE.replace('backend = "sim"', f'backend = "franka", {settings}'))
    return path


def replay(motion, by_velocity=False):
    """Feed a motion to the documented control unit. Returns how many cycles had no command."""
    (first, start, _), *_, (last, _, _) = commands = motion["commands"]
    assert by_velocity or start == pytest.approx(motion["start"], abs=0.002)
    unit = ControlUnit(np.array(motion["start"] if by_velocity else start))
    given = {n: (None, np.array(dq)) if by_velocity else (np.array(q),) for n, q, dq in commands}
    for number in range(first, last + 1):
        unit.cycle(*given.get(number, ()))
    assert not unit.violations
    return last + 1 - first - len(given)


@again_after_a_stall
def test_the_example_runs_with_a_load_and_thresholds(tmp_path):
    with serving() as server:
        thresholds = (
            "collision_thresholds = { joint_torque = 25, force = [30, 40, 50], torque = 9 }"
        )
        path = scenario(tmp_path, f"{server.settings}, {thresholds}")
        tool = "tool = { mass = 1.0, com = [0, 0, 30] }\ndriver = "
        path.write_text(path.read_text().replace("driver = ", tool, 1))
        result = cli("run", path, "--real", "--json", "--capture", tmp_path / "real.mcap")
        assert result.returncode == 0, result.stderr
        (motion,) = server.motions()
    assert replay(motion) > 20 and motion["finished"]
    assert motion["thresholds"] == [25] * 7 + [30, 40, 50, 9, 9, 9]
    # Its Desk has a Hand of 0.73 kg at (-10, 0, 30) mm.
    assert motion["load"] == pytest.approx([0.27, 0.0073 / 0.27, 0, 0.03])
    arm, capture = (
        json.loads(result.stdout)["arms"]["arm"],
        ulna.load_capture(tmp_path / "real.mcap"),
    )
    assert arm["cmd"] == pytest.approx(FIRST_POSE, abs=1e-3)
    # How far the server's arm lags depends on the machine's load, so it is the reference.
    assert arm["q"] == pytest.approx(motion["end"], abs=0.01)
    assert np.ptp(capture["arm.q1"]) > 0.5 * np.ptp(capture["arm.cmd1"]) > 0.3
    assert capture["arm.cmd1"][0] == pytest.approx(0.03, abs=0.002)
    received = [capture.models["arm"].arm_angle(q) for _, q, _ in motion["commands"][::10]]
    assert min(received) < np.radians(-14.8) and max(received) > np.radians(14.8)
    assert capture["arm.sensor_fz"][-1] == pytest.approx(-5)


@again_after_a_stall
def test_errors_are_named_and_a_reset_recovers(tmp_path):
    with serving() as server:
        path = scenario(tmp_path, server.settings + ', mode = "velocity"')
        with started("serve", path, "--real", "--no-capture", cwd=tmp_path) as (process, cell):
            motion = cell.move(position=[0, 0, 0.1], relative=True, duration=3, block=False)
            until(lambda: abs(cell.state().arm.qd).max() > 0.02)
            server.order("reflex")
            with pytest.raises(ulna.MotionError, match="cartesian_reflex"):
                motion.wait()
            until(lambda: was_reset(cell))
            height = cell.state().arm.position[2]
            cell.move(position=[0, 0, -0.02], relative=True, duration=0.6)
            until(lambda: cell.state().arm.position[2] < height - 0.015)
        assert process.returncode == 0
        motions = server.motions()
    assert len(motions) == 2
    for motion in motions:
        replay(motion, by_velocity=True)


@again_after_a_stall
def test_a_zero_wrench_estimate_stops_only_what_uses_force(tmp_path):
    with serving() as server:
        path = scenario(tmp_path, server.settings)
        with started("serve", path, "--real", "--no-capture", cwd=tmp_path) as (_, cell):
            down = {"position": [0, 0, -0.1], "relative": True, "duration": 30}
            guarded = cell.move(**down, bounds=[{"force": 20}], block=False)
            until(lambda: cell.status()["state"] == "running")
            server.order("singular")
            with pytest.raises(ulna.MotionError, match="force sensor of arm went stale"):
                guarded.wait()
            until(lambda: was_reset(cell))
            cell.move(position=[0, 0, 0.01], relative=True, duration=0.3)
            assert any("near a singularity" in event["text"] for event in cell.events())


def test_an_old_library_is_refused(tmp_path, monkeypatch):
    record = tmp_path / "pylibfranka-0.21.2.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Name: pylibfranka\nVersion: 0.21.2\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ulna.InputError, match=r"pylibfranka 0\.21\.2 .*pylibfranka>=0\.21\.3"):
        ulna.run(scenario(tmp_path, 'address = "127.0.0.1"'), real=True)


@again_after_a_stall
def test_a_lost_link_is_a_fault(tmp_path):
    with serving() as server:
        path = scenario(tmp_path, server.settings)
        with started("run", path, "--real", "--json", cwd=tmp_path) as (process, cell):
            until(lambda: cell.status()["state"] == "running")
            server.process.kill()
            reason = json.loads(process.stdout.read())["reason"]
            assert process.wait(60) == 3 and "lost the link" in reason


def test_nothing_is_contacted_without_the_flag(tmp_path):
    with pytest.raises(ulna.InputError, match="--real"):
        ulna.run(scenario(tmp_path, 'address = "127.0.0.1"'))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("rate = 1000", "rate = 500", "1000 Hz"),
        ('model = "fr3"', 'model = "iiwa14"', "FR3|range"),
        ("", "", "driver.address: is missing"),
    ],
)
def test_a_scenario_that_does_not_suit_the_arm(tmp_path, old, new, words):
    path = scenario(tmp_path, 'mode = "position"')
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ulna.InputError, match=words):
        ulna.run(path, real=True)


def test_a_preview_simulates_the_arm_and_its_wrench(tmp_path):
    text = scenario(tmp_path, 'mode = "position"').read_text()
    summary, capture = preview(text[: text.index("[[step]]")] + "[[step]]\nwait = 0.1", tmp_path)
    assert summary.ok and "arm.sensor_fz" in capture


def test_moves_are_planned_inside_the_control_units_limits(tmp_path):
    text = scenario(tmp_path, 'mode = "position"').read_text()
    step = "[[step]]\nmove = { joints = [100, 0, 0, 0, 0, 0, 0], relative = true }"
    summary, capture = preview(text[: text.index("[[step]]")] + step, tmp_path)
    model = capture.models["arm"]
    assert summary.ok and model.max_velocity[0] == pytest.approx(2.46)
    assert model.max_acceleration == pytest.approx(8) and model.upper[2] < 2.8901
