"""`ulna examples`, and the everyday examples that no feature's own tests run."""

import numpy as np
import pytest
from support.runs import cli, distance_from_line, preview

from ulna import examples
from ulna.master.scenario.loading import load_scenario


def test_every_example_is_listed_once_with_the_everyday_jobs_first():
    everyday, *others = (part.splitlines() for part in cli("examples").stdout.split("\n\n"))
    lines = [line for part in (everyday, *others) for line in part if not line.startswith("# ")]
    assert sorted(line.split()[0] for line in lines) == sorted(examples.shipped())
    assert everyday[0].startswith("# Everyday") and "experiments" in others[-2][0]
    for line in everyday[1:]:
        arms = load_scenario(line.split()[0]).arms.values()
        assert {member.arm.model.name for member in arms} <= {"fr3", "iiwa14"}


@pytest.fixture
def run(tmp_path):
    def run(name):
        summary, capture = preview(name, tmp_path, rate=20)
        assert summary.ok and not summary.warnings and not summary.contacts
        return capture

    return run


def test_the_jogged_hand_stops_at_the_table(run):
    capture = run("fr3-jog")
    assert capture["arm.hand"][-1, :3] == pytest.approx([0.387, 0, 0.31], abs=0.01)
    assert capture["arm.arm_angle"].max() > 0.2


def test_the_replay_passes_through_its_samples(run):
    capture = run("fr3-replay")
    middle = np.degrees(capture["arm.q"][np.searchsorted(capture.t, 2)])
    assert middle == pytest.approx([0, 0, 0, -130, 0, 130, 45], abs=2)
    assert capture["arm.gripper_width"][-1] == pytest.approx(0.03, abs=0.001)


def test_the_pair_moves_as_one(run):
    capture = run("fr3-pair")
    between = (capture["left.hand"] - capture["right.hand"])[capture.t > 2.1, :3]
    assert np.linalg.norm(between, axis=1) == pytest.approx(0.3, abs=0.001)
    assert np.degrees(np.arctan2(-between[-1, 0], between[-1, 1])) == pytest.approx(20, abs=0.1)


def test_the_elbow_gives_way_and_the_hand_does_not(run):
    capture = run("iiwa-obstacle")
    hand = capture["arm.hand"][:, :3]
    assert distance_from_line(hand, hand[0], np.array([0.45, 0.4, 0.4])).max() < 0.001
    assert capture["arm.clearance"].min() > 0.03 and capture["arm.arm_angle"][-1] > 0.4


def test_the_rail_does_the_long_travel(run):
    capture = run("iiwa-rail")
    assert capture["arm.hand_y"][-1] == pytest.approx(2, abs=0.001)
    assert capture["arm.q1"][-1] == pytest.approx(2, abs=0.05)
