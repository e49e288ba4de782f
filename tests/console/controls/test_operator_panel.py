"""The console's controls on a real cell, worked through its WebSocket."""

import os
import signal
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import trimesh
from support.console import Operator, console
from support.runs import preview, started, until

import ulna
from ulna.collision.obstacles import pack_obstacles
from ulna.console.controls.operator_panel import OperatorPanel
from ulna.console.controls.program import Program
from ulna.console.view.layout import Page
from ulna.console.web.server import WebServer

MODEL = ulna.load_model("k1207")
CELL = """
[units]
length = "mm"
angle = "deg"
[[arm]]
model = "k1207"
start = [-90, -43.3, 0, -101, -180, -54.3, -90]
gripper = {}
[[obstacle]]
center = [-600, 300, 600]
radius = 85
influence = 200
[[step]]
path = { poses = [{ position = [0, 850, 50] }, { position = [80, 850, 100] }] }
"""
SWING = {"joints": [-0.5, 0, 0, 0, 0, 0, 0], "relative": True}


@pytest.fixture
def opened(tmp_path):
    (tmp_path / "s.toml").write_text(CELL)
    with (
        started("serve", "s.toml", "--no-capture", cwd=tmp_path) as (_, cell),
        console(cwd=tmp_path) as (process, url),
        closing(Operator(url)) as operator,
    ):
        operator.sees("Then preview the move")
        yield cell, operator, process


def hand(cell):
    return MODEL.fk(cell.state().arm.cmd)[:3, 3]


def test_a_page_that_opens_before_the_first_frame_offers_nothing_to_execute(tmp_path):
    (tmp_path / "s.toml").write_text(CELL)
    with ulna.lockstep(tmp_path / "s.toml") as cell, WebServer(0) as web:
        about = cell.description
        page = Page(web.server, cell.models, about["scenery"], about["scenario"], cell.state())
        OperatorPanel(cell, page, None, Program())
        with closing(Operator(web.url)) as operator:
            for label in ("Preview", "Execute", "Stack waypoint"):
                assert until(lambda label=label: operator.control(label))["disabled"], label
            assert not operator.control("Reset") and not operator.control("Cancel move")


def test_waypoints_run_and_their_saved_scenario_repeats_them(opened, tmp_path):
    cell, operator, _ = opened
    start = hand(cell)
    operator.drag("/handle0", [0.05, -0.1, 0.1])
    operator.press("Execute", force=True)
    operator.sees("Preview the move first")
    operator.set("Arm angle", 15.0)
    operator.press("Stack waypoint")
    operator.sees("arm angle 15°")
    operator.set("Elbow", "self-motion")
    operator.set("Self-motion 1", -10.0)
    operator.press("Stack waypoint")
    operator.sees("p -10°")
    operator.set("Gripper, mm", 60.0)
    operator.press("Stack the gripper")
    operator.sees("gripper to 60 mm")
    assert np.array_equal(hand(cell), start)

    operator.run()
    end = cell.state().arm
    assert hand(cell) == pytest.approx(start + np.array([0.05, -0.1, 0.1]), abs=1e-4)
    assert abs(np.degrees(end.arm_angle) - 15) > 2
    assert end["gripper_width"] == pytest.approx(0.06, abs=1e-3)
    until(lambda: operator.text.count('class="done"') == 3)
    until(lambda: not cell.status()["commanded"])

    operator.press("Save as scenario")
    summary, capture = preview(until(lambda: operator.download).decode(), tmp_path, 20)
    assert summary.ok
    assert capture["arm.cmd"][-1] == pytest.approx(end.cmd, abs=1e-3)


def test_jogs_schemes_obstacles_and_following(opened):
    cell, operator, _ = opened
    before = cell.state().arm.cmd
    operator.set("Jog joint", "7")
    operator.set("Jog now", "+1")
    operator.sees("Done.")
    assert np.degrees(cell.state().arm.cmd - before) == pytest.approx([0] * 6 + [1], abs=1e-3)

    move, weights = {"position": [0.05, 0, 0], "relative": True}, [1, 1, 100, 1, 1, 1, 1]
    plain, weighted = (
        cell.preview([{"move": move, "redundancy": {"scheme": "resolved_rate", **more}}]).q["arm"]
        for more in ({}, {"joint_weights": weights})
    )
    operator.set("Scheme", "resolved rate")
    operator.set("Weight 3", 100)
    operator.drag("/handle0", [0.05, 0, 0])
    operator.run()
    assert cell.state().arm.cmd == pytest.approx(weighted[-1], abs=3e-4)
    assert np.abs(weighted[-1] - plain[-1]).max() > 3e-3
    operator.sees("<td>resolved rate")

    operator.drag("/handle0", [0, 0, 0.02])
    operator.press("Preview")
    operator.sees("The preview succeeded")
    operator.set("Obstacle", "obstacle1")
    until(lambda: operator.nodes["/obstacle-handle"].get("position") == [-0.6, 0.3, 0.6])
    operator.drag("/obstacle-handle", [0, 0, 0.25])
    operator.sees("The cell has changed since the preview")
    assert [o["center"] for o in cell.obstacles()] == [pytest.approx([-0.6, 0.3, 0.85])]
    until(lambda: operator.control("Execute")["disabled"])
    operator.press("Add a sphere")
    until(lambda: len(cell.obstacles()) == 2 and "/obstacle1/influence" in operator.nodes)
    operator.press("Remove obstacle")
    until(lambda: len(cell.obstacles()) == 1 and "/obstacle1" not in operator.nodes)

    start = hand(cell)
    operator.set("Follow live", True)  # which must forget the target that is 20 mm up
    operator.sees("now follows")
    operator.drag("/handle0", [0, -0.03, 0])
    until(lambda: np.allclose(hand(cell) - start, [0, -0.03, 0], atol=2e-4))
    cell.stop()
    operator.sees("no longer follows")
    operator.press("Reset")
    until(lambda: cell.state().state == "idle")
    assert not operator.control("Follow live")["value"]


def test_every_shape_can_be_added_and_edited(opened):
    cell, operator, _ = opened

    def becomes(name, key, value):
        def its():
            return next((each.get(key) for each in cell.obstacles() if each["name"] == name), None)

        until(lambda: its() == pytest.approx(value, abs=1e-6))

    for shape, label, typed, key, value in (
        ("box", "Size, mm", [100, 50, 20], "size", [0.1, 0.05, 0.02]),
        ("cylinder", "Roll, pitch, yaw", [90, 0, 0], "rpy", [np.pi / 2, 0, 0]),
        ("bin", "Walls, mm", 4, "thickness", 0.004),
        ("plane", "Roll, pitch, yaw", [0, 180 - 1e-9, 0], "normal", [0, 0, -1]),
        ("capsule", "Radius, mm", 10, "radius", 0.01),
    ):
        operator.set("New shape", shape)
        operator.press(f"Add a {shape}")
        until(lambda name=f"{shape}1": operator.control("Obstacle")["value"] == name)
        operator.set(label, typed)
        becomes(f"{shape}1", key, value)
    operator.set("Solid", True)
    becomes("capsule1", "solid", True)

    operator.set("New shape", "mesh")
    operator.upload(
        "Add a mesh", "part.STL", trimesh.creation.box((40, 20, 10)).export(file_type="stl")
    )
    becomes("mesh1", "scale", 0.001)
    operator.set("File's unit, mm", 2)
    becomes("mesh1", "scale", 0.002)
    assert sorted(pack_obstacles(cell.obstacles())[-1]["extent"]) == pytest.approx(
        [0.01, 0.02, 0.04]
    )
    operator.upload("Add a mesh", "notes.stl", b"no mesh")
    operator.sees("holds no triangles")


def test_planned_moves_show_their_map_and_a_failed_preview_cannot_run(opened):
    cell, operator, _ = opened
    operator.press("Preview the scenario's steps")
    operator.sees("The planner's map")
    assert cell.last_plan() is None
    operator.press("Execute")
    operator.sees("Done.")
    assert hand(cell) == pytest.approx([0.08, 0.85, 0.1], abs=2e-4)

    operator.set("Elbow", "planned")
    operator.drag("/handle0", [0, -0.05, 0])
    operator.run()
    assert cell.last_plan()["step"] == 2

    operator.set("Any free way", True)
    operator.drag("/handle0", [0, 0, 0.02])
    operator.press("Stack waypoint")
    operator.sees("by any free way")
    operator.run()
    operator.set("Any free way", False)

    operator.set("Elbow", "arm angle")
    operator.set("Position, mm", [80, 2000, 100])
    operator.sees("looks out of reach")
    operator.press("Preview")
    operator.sees("The preview failed")
    operator.press("Execute", force=True)
    operator.sees("Preview the move first")
    assert hand(cell) == pytest.approx([0.08, 0.8, 0.12], abs=2e-4)


def test_a_lost_console_is_reported_and_stops_only_its_own_move(opened):
    cell, operator, process = opened
    assert Path(f"/proc/{process.pid}/comm").read_text() == "ulna-console\n"
    until(lambda: cell.status()["watchers"] == ["the console"])
    operator.set("Duration, s", 60.0)
    operator.drag("/handle0", [0, 0, 0.1])
    operator.press("Preview")
    operator.press("Execute")
    until(lambda: cell.state().running)
    operator.close()  # now nobody can press Stop, so the console's own move ends
    until(lambda: cell.state().state == "idle" and not cell.status()["commanded"])
    assert cell.request("step", number=1)["status"] == "stopped"

    motion = cell.step(move=SWING, duration=300, block=False)
    with closing(Operator(operator.url)) as operator:
        operator.sees("step 2: move")
        operator.set("Jog now", "+1")
        operator.sees("The cell is busy")
        os.kill(process.pid, signal.SIGKILL)
    lost = until(lambda: [e for e in cell.events() if "the console was lost" in e["text"]])
    assert lost[0]["level"] == "warning"
    until(lambda: cell.state().arm["cmd_qd"][0] < 0)
    assert not motion.done
