"""Planned steps through the processes, and `ulna plan`."""

import json
from pathlib import Path

import numpy as np
import pytest
from support.planning import sphere_gaps
from support.runs import (
    assert_within_limits,
    cli,
    distance_from_line,
    hand_path,
    preview,
    started,
    until,
)

import ulna
from ulna import examples

EXAMPLE = examples.find("plan-ahead").read_text()
SPIN = """
[units]
angle = "deg"
[[arm]]
model = "fr3"
start = [0, -45, 0, -135, 0, 90, 45]
[[step]]
path = { poses = [{}, { rpy = [180, 0, -170] }, { rpy = [180, 0, 70] }, { rpy = [180, 0, 0] }] }
"""


def commands(capture):
    return capture["arm.cmd"]


def test_the_planned_example_completes_on_its_path(tmp_path):
    summary, capture = preview("plan-ahead", tmp_path)
    model = ulna.load_model("k1207")
    assert summary.status == "done"
    assert_within_limits(commands(capture), model)
    points = hand_path(model, commands(capture)[::5])[:, :3, 3]
    corner, end = np.array([-0.6, 0.7, 0.0]), np.array([-0.9, 0.0, 0.0])
    off = [distance_from_line(points, corner, other) for other in (points[0], end)]
    assert np.min(off, axis=0).max() < 1e-4 and np.linalg.norm(points[-1] - end) < 1e-5
    assert np.nanmin(capture["arm.clearance"]) > 0.019


@pytest.mark.parametrize(
    "redundancy",
    [
        '{ scheme = "configuration" }',
        '{ goals = [{ type = "joint_limits" }] }',
        '{ goals = [{ type = "manipulability" }] }',
        '{ goals = [{ type = "springs" }] }',
        '{ goals = [{ type = "gravity" }] }',
        '{ scheme = "resolved_rate", joint_weights = "centre" }',
        '{ scheme = "pseudoinverse" }',
        '{ scheme = "self_motion" }',
    ],
)
def test_each_local_scheme_stops_short_in_the_example(tmp_path, redundancy):
    local = f"plan = false\nredundancy = {redundancy}"
    (file := tmp_path / "local.toml").write_text(EXAMPLE.replace("plan = { margin = 20 }", local))
    summary = ulna.run(file, preview=True)
    assert summary.status == "unreachable" and "fixture" in summary.reason


def test_a_reconfiguration_runs_only_with_leave(tmp_path):
    summary, capture = preview(SPIN, tmp_path)
    assert summary.status == "unreachable" and "allow_reconfiguration" in summary.reason
    assert np.ptp(commands(capture), axis=0).max() < 1e-9
    summary, capture = preview(SPIN + "plan = { allow_reconfiguration = true }", tmp_path)
    model, cmd = ulna.load_model("fr3"), commands(capture)
    assert summary.status == "done"
    assert_within_limits(cmd, model)
    assert np.allclose(
        model.fk(cmd[-1]), ulna.pose(model.fk(cmd[0])[:3, 3], (np.pi, 0, 0)), atol=1e-5
    )


def test_an_obstacle_that_appears_on_the_route_stops_the_arm(tmp_path):
    ball = {"center": np.array([-0.75, 0.35, 0.0]), "radius": 0.05}
    change = "changes = [{ at = 1, obstacle = { center = [-750, 350, 0], radius = 50 } }]"
    summary, capture = preview(EXAMPLE + change, tmp_path, rate=50)
    assert summary.status == "unreachable"
    assert sphere_gaps(ulna.load_model("k1207"), commands(capture), **ball).min() > 0


def test_the_command_plans_a_spreadsheet_and_writes_its_files(tmp_path):
    rows = "Seam 4\nX [mm];Y [mm];Z [mm]\n400,5;-100;450\n400,5;200;450\n"
    (tmp_path / "seam.csv").write_text(rows)
    done = cli(
        "plan", "seam.csv", "--model", "fr3", "--start", "0,-45,0,-135,0,90,45", "--angle-unit",
        "deg", "--weight", "gravity=2", "-o", "q.csv", "--timed", "t.csv", "--map", "m.svg",
        "--json", cwd=tmp_path,
    )  # fmt: skip
    summary, model = json.loads(done.stdout), ulna.load_model("fr3")
    assert done.returncode == 0 and not summary["approach"] and summary["poses"] == 2
    q, timed = (np.loadtxt(tmp_path / f, delimiter=",", skiprows=1) for f in ("q.csv", "t.csv"))
    assert np.allclose(model.fk(q[1, 2:])[:3, 3], (0.4005, 0.2, 0.45))
    assert timed[-1, 0] == pytest.approx(summary["duration"])
    assert np.allclose(timed[-1, 1:8], q[1, 2:]) and "<svg" in (tmp_path / "m.svg").read_text()
    refused = cli("plan", "seam.csv", "--model", "fr3", "-o", "seam.csv", cwd=tmp_path)
    assert refused.returncode == 2 and (tmp_path / "seam.csv").read_text() == rows


def test_the_command_plans_a_scenarios_step_from_where_the_arm_will_be(tmp_path):
    earlier = "[[step]]\nmove = { joints = [0, -45, 0, -135, 0, 90, 100] }\n[[step]]"
    (tmp_path / "spin.toml").write_text(SPIN.replace("[[step]]", earlier))
    failed = cli("plan", "spin.toml", "--json", "--map", "m.png", cwd=tmp_path)
    summary = json.loads(failed.stdout)
    assert failed.returncode == 3 and summary["reconfigurations_needed"] == 1
    assert "joint7" in summary["causes"][0] and (tmp_path / "m.png").exists()
    done = cli("plan", "spin.toml", "--allow-reconfiguration", cwd=tmp_path)
    assert done.returncode == 0 and "0, -45, 0, -135, 0, 90, 100\n" in done.stdout


def test_a_route_at_full_speed_is_not_pushed_aside(tmp_path):
    summary, capture = preview(EXAMPLE.replace("{ margin = 20 }\nduration = 8", "true"), tmp_path)
    assert summary.status == "done" and np.nanmin(capture["arm.time_scale"]) == 1
    assert 0.0045 < np.nanmin(capture["arm.clearance"]) < 0.02


def test_a_route_through_a_singularity_keeps_its_joints(tmp_path):
    model = ulna.load_model("iiwa14")
    q = np.linspace((0, 0.5, 0.2, -0.6, 0.3, 0.7, 0), (0.3, 0.4, 0.5, 0.6, 0.1, -0.5, 0.4), 41)
    poses = ", ".join(f"{{ pose = {pose.tolist()} }}" for pose in hand_path(model, q))
    scenario = f'[[arm]]\nmodel = "iiwa14"\nstart = {q[0].tolist()}\n'
    summary, capture = preview(f"{scenario}[[step]]\npath = {{ poses = [{poses}] }}", tmp_path)
    planned = ulna.plan(model, hand_path(model, q), start=q[0]).q
    apart = np.linalg.norm(commands(capture)[:, None] - planned, axis=2).min(axis=0)
    assert summary.status == "done" and apart.max() < 0.004
    assert np.nanmin(capture["arm.time_scale"]) == 1


def test_behaviours_act_on_a_planned_route(tmp_path):
    dither = 'behaviours = [{ type = "dither", amplitude = [0, 0, 2], period = 1 }]'
    summary, capture = preview(EXAMPLE + dither, tmp_path, rate=20)
    height = hand_path(ulna.load_model("k1207"), commands(capture))[:, 2, 3]
    assert summary.status == "done" and np.ptp(height[len(height) // 2 :]) > 0.003


def test_a_running_cell_plans_in_a_worker_which_a_cancel_ends(tmp_path):
    (tmp_path / "s.toml").write_text(SPIN)
    with started("serve", "s.toml", "--no-capture", cwd=tmp_path) as (process, client):
        children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
        hand, others = client.state().arm.pose, set(children.read_text().split())
        there = ulna.pose((0, 0.1, 0)) @ hand
        client.follow([hand, there] * 400, block=False)
        began = until(lambda: (state := client.state()).running and state.t)
        until(lambda: client.state().t > began + 0.2)
        client.cancel()
        until(lambda: others - set(children.read_text().split()))
        client.follow([there])
        until(lambda: np.allclose(client.state().arm.pose, there, atol=2e-3))
        assert client.last_plan()["map"]["legs"]


def test_what_was_left_out_of_a_file_is_said_by_every_route(tmp_path):
    (tmp_path / "p.csv").write_text("x,y,z,rot_z\n0.31,0,0.59,0\n0.31,0.01,0.59,1\n")
    text = '[[arm]]\nmodel = "fr3"\n[[step]]\nname = "Подход"\npath = { file = "p.csv" }\n'
    (tmp_path / "s.toml").write_text(text + "plan = false\n", "cp1251")
    encoding, columns = ulna.run(tmp_path / "s.toml", preview=True).warnings
    assert "s.toml: The file is not UTF-8" in encoding and "ignored: rot_z" in columns
    planned = cli("plan", "p.csv", "--scenario", "s.toml", "--json", cwd=tmp_path)
    assert json.loads(planned.stdout)["warnings"] == [encoding, columns]
    assert f"warning: {columns}" in planned.stderr
    (tmp_path / "s.toml").write_text(text.replace("p.csv", "шов.csv"), "cp1251")
    with pytest.raises(ulna.InputError, match=r"cannot be read.*not UTF-8"):
        ulna.run(tmp_path / "s.toml", preview=True)
