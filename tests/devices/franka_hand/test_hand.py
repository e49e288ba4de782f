"""The Franka Hand's driver and shape, with the emulated Hand."""

import numpy as np
import pytest
import trimesh
from support.devices import Bench, times
from support.models import ROBOTS
from support.runs import preview

import ulna
from ulna.devices.franka_hand.emulator import EmulatedHand
from ulna.master.scenario.loading import parse_scenario
from ulna.shm.layouts import GRIPPER

HAND = {"type": "franka_hand"}
FR3 = '[[arm]]\nmodel = "fr3"\ngripper = { type = "franka_hand" }\n'


@pytest.fixture
def calls(monkeypatch):
    made, write = [], EmulatedHand.write

    def record(hand, data):
        made.extend(data.decode().split('"')[1:2])
        write(hand, data)

    monkeypatch.setattr(EmulatedHand, "write", record)
    return made


def reading(bench):
    last = bench.latest(GRIPPER)
    return round(1e3 * last["gripper_width"]), last["gripper_moving"], last["gripper_holding"]


def test_it_goes_to_a_width_no_faster_than_it_can(calls):
    with Bench(gripper=HAND) as bench:
        bench.grip(0.025, speed=1.0)
        assert reading(bench.run(0.5))[1] and reading(bench.run(0.8)) == (25, False, False)
        records = bench.records(GRIPPER)
        speeds = np.diff(records["gripper_width"]) / np.diff(times(records))
        assert speeds.min() == pytest.approx(-0.1) and records["goal_seq"][-1] == 1
        bench.grip(0.1)
        assert reading(bench.run(1.6)) == (80, False, False)
        assert calls == ["move", "move"] and not bench.said()


@pytest.mark.parametrize(
    ("goal", "expected"),
    [
        ({"width": 0.0}, ["grasp"]),
        ({"width": 0.03, "grasp": True}, ["grasp"]),
        ({"width": 0.03}, ["move", "stop", "grasp"]),
    ],
)
def test_it_grips_what_it_meets_and_keeps_hold_until_told_to_open(calls, goal, expected):
    with Bench(gripper=HAND) as bench:
        bench.world.object_width = 0.04
        bench.grip(**goal)
        assert reading(bench.run(1.5)) == (40, False, True)
        assert bench.records(GRIPPER)["gripper_moving"].tolist().count(True) > 20
        assert np.diff(bench.records(GRIPPER)["gripper_moving"]).sum() <= 2  # one motion
        bench.grip(0.0405, force=70)  # as a policy that echoes the measured width
        bench.run(1.6).halt()
        bench.run(1.7).reset()
        assert reading(bench.run(1.8)) == (40, False, True) and calls == expected
        assert "keeps to 50 N" in bench.said()
        bench.grip(0.06)
        assert reading(bench.run(2.2)) == (60, False, False)


def test_shut_fingers_hold_nothing_and_are_not_shut_again(calls):
    with Bench(gripper=HAND) as bench:
        for end in (1.0, 1.2):
            bench.grip(0.0)
            assert reading(bench.run(end)) == (0, False, False)
        assert calls == ["grasp"] and bench.latest(GRIPPER)["goal_seq"] == 2


@pytest.mark.parametrize("width", [0.0, 0.01])
def test_a_fault_stops_the_fingers_and_a_reset_does_not_move_them(width):
    with Bench(gripper=HAND) as bench:
        bench.grip(width, speed=0.05)
        bench.run(0.4).grip(0.07)
        bench.run(0.5).halt()
        stopped = reading(bench.run(0.6))
        bench.reset()
        assert reading(bench.run(2.5)) == stopped and 58 <= stopped[0] <= 62 and not stopped[1]


def test_a_stream_of_widths_is_followed_by_its_newest(calls):
    noise = np.random.default_rng(1).uniform(-2e-4, 2e-4, 150)
    with Bench(gripper=HAND) as bench:
        for i, width in enumerate(np.linspace(0.08, -0.04, 150).clip(0.02) + noise):
            bench.grip(width)
            bench.run((i + 1) / 50)
            assert i < 10 or abs(reading(bench)[0] - 1e3 * width) < 4
        assert reading(bench) == (20, False, False) and len(calls) < 75
        assert bench.latest(GRIPPER)["goal_seq"] == 150


def test_a_goal_outlasts_a_lost_link():
    with Bench(gripper=HAND | {"misbehave": [{"type": "unplug", "at": 0.2, "duration": 1}]}) as b:
        b.world.object_width = 0.04
        b.grip(0.0)
        assert reading(b.run(1.6)) == (40, False, True)
        assert "is unplugged" in b.said() and "is back" in b.said()


def test_its_shape_and_tip_are_those_of_frankas_own_description():
    arm = parse_scenario(FR3).arms["arm"].arm
    model, link_T_tip = arm.equipped, arm.model.link_T_tip
    panda = ulna.load_model(ROBOTS / "panda_description/urdf/panda.urdf", tip="panda_hand_tcp")
    assert model.fk(arm.start) == pytest.approx(panda.fk(arm.start), abs=1e-6)
    assert model.links[-1].mass - arm.model.links[-1].mass == pytest.approx(0.73)
    mesh = trimesh.load(ROBOTS / "panda_description/meshes/collision/hand.stl")
    palm = np.vstack([hull.points for hull in model.links[-1].hulls if hull.part == "palm"])
    palm = (palm - link_T_tip[:3, 3]) @ link_T_tip[:3, :3] + (0, 0, 0.1034)
    ways = np.random.default_rng(0).normal(size=(3, 200))
    ways /= np.linalg.norm(ways, axis=0)
    excess = (palm @ ways).max(axis=0) - (mesh.vertices @ ways).max(axis=0)
    assert excess.min() > -0.002 and excess.max() < 0.015


def test_a_preview_picks_up_a_block(tmp_path):
    scene = """
    [[object]]
    name = "table"
    center = [0.307, 0, 0.38]
    size = [0.2, 0.2, 0.04]
    [[object]]
    name = "block"
    center = [0.307, 0, 0.42]
    size = [0.03, 0.04, 0.04]
    mass = 0.2
    [[step]]
    move = { position = [0, 0, -0.06], relative = true }
    touch = ["block", "table"]
    [[step]]
    gripper = { width = 0.03, speed = 0.1, expect_object = true }
    [[step]]
    move = { position = [0, 0, 0.05], relative = true }
    """
    summary, capture = preview(FR3 + scene, tmp_path)
    assert summary.ok and not summary.warnings, summary.reason
    assert capture["arm.gripper_width"][[0, -1]] == pytest.approx([0.08, 0.04], abs=0.002)
    assert capture["block.pose_z"][-1] == pytest.approx(0.47, abs=0.003)


def test_a_tool_table_changes_only_what_it_names():
    tool = parse_scenario(FR3 + "tool = { mass = 1.1 }").arms["arm"].arm.tool
    assert (tool.mass, tool.position, tool.com) == (1.1, (0, 0, 0.1034), (-0.01, 0, 0.03))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('type = "franka_hand", port = "/dev/null"', "gripper.port: unknown key"),
        ('type = "franka_hand", address = "127.0.0.1:1338"', "with no port"),
        ('type = "franka"', "franka_hand"),
        ('type = "franka_hand", address = "127.0.0.1"', "--real"),
        ('type = "franka_hand" }\ndriver = { backend = "ideal"', "gripper.address: is missing"),
    ],
)
def test_bad_settings(keys, words):
    text = f'[[step]]\nwait = 1\n[[arm]]\nmodel = "fr3"\ngripper = {{ {keys} }}'
    with pytest.raises(ulna.InputError, match=words):
        ulna.run(parse_scenario(text), capture=False)
