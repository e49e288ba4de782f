"""The user is warned of motion that would surprise, and the cure that is named works."""

import json
import re

import numpy as np
import pytest
from support.runs import cli

import ulna
from ulna.master.scenario.loading import parse_scenario

FR3 = (
    '[units]\nangle = "deg"\n[[arm]]\nmodel = "fr3"\n[[step]]\nmove = { arm_angle = 3 }\n[[step]]\n'
)
FIVE_JOINTS = """
convention = "standard"
joint = [
    { d = 0.1, alpha = -1.5708 }, { a = 0.13 }, { a = 0.13 },
    { theta = -1.5708, alpha = -1.5708 }, { d = 0.08 },
]
"""
START = [0, -0.6, 1.2, -0.6, 0]
SIDEWAYS = f"""
[[arm]]
model = "five.toml"
start = {START}
[[step]]
move = {{ position = [0, 0.05, 0], relative = true }}
"""


def run(text, folder=None):
    return ulna.run(parse_scenario(text, folder / "s.toml" if folder else "s.toml"), preview=True)


@pytest.mark.parametrize(
    "step",
    [
        "move = { position = [0.6, 0, 0.4], arm_angle = 3 }",
        "move.position = [0.6, 0, 0.4]\nduration = 30\n"
        'redundancy.goals = [{ type = "arm_angle", value = 3 }]',
    ],
)
def test_the_swing_that_a_given_arm_angle_forces_is_announced(step):
    summary = run(FR3 + step)
    said = re.match(r"step 2: .* joints 1 and 3 by (\d+) and .*Leave out", summary.warnings[0])
    turned = np.degrees(summary.arms["arm"]["cmd"][0] - run(FR3 + "wait = 0").arms["arm"]["cmd"][0])
    assert int(said[1]) > 140 and abs(turned) == pytest.approx(int(said[1]), abs=15)


def test_a_plain_elbow_move_is_no_swing():
    assert run(FR3 + "move = { arm_angle = 60 }").warnings == []


def test_a_joint_of_more_than_a_turn_is_offered_the_short_way(tmp_path):
    joints = "{ a = 0.3, range = [-360, 360] }, { a = 0.3, range = [-182, 182] }"
    model = f'convention = "standard"\nunits.angle = "deg"\njoint = [{joints}]'
    (tmp_path / "two.toml").write_text(model)
    cell = '[units]\nangle = "deg"\n[[arm]]\nmodel = "two.toml"\nself_collision = false\n'
    cell += "start = [175, 100]\n[[step]]\nmove.joints = [-175, -100]\n"
    for key, end, warned in (("", -175, 1), ("true", 185, 0), ("false", -175, 0)):
        summary = run(cell + (key and f"move.short_way = {key}"), tmp_path)
        assert np.degrees(summary.arms["arm"]["cmd"]) == pytest.approx([end, -100], abs=0.01)
        assert len(summary.warnings) == warned
        for warning in summary.warnings:
            assert re.search("joint 1 will turn -350 deg, though 10 deg.*short_way = true", warning)
    with pytest.raises(ulna.InputError, match="short_way: goes with absolute joints"):
        run(cell + "move.short_way = true\nmove.relative = true", tmp_path)


@pytest.mark.parametrize("plan", ["", "plan = true"])
def test_five_joints_are_told_which_axes_to_free(tmp_path, plan):
    (tmp_path / "five.toml").write_text(FIVE_JOINTS)
    failed = run(SIDEWAYS + plan, tmp_path)
    assert failed.status == "unreachable" and "has 5 joints" in failed.reason
    keys = failed.reason.split("Give the step ")[1].replace(" and ", "\n")
    assert 'free = ["rz"]' in keys
    cured, model = run(SIDEWAYS + keys, tmp_path), ulna.load_model(tmp_path / "five.toml")
    assert cured.ok and not cured.warnings
    moved = model.fk(cured.arms["arm"]["cmd"]) - model.fk(START)
    assert moved[:3, 3] == pytest.approx([0, 0.05, 0], abs=1e-4)


def test_ik_names_the_axes_to_free(tmp_path):
    (tmp_path / "five.toml").write_text(FIVE_JOINTS)
    model = ulna.load_model(tmp_path / "five.toml")
    there = model.fk([2.0, *START[1:]])
    near = ",".join(map(str, START))
    ik = ("ik", tmp_path / "five.toml", "--near", near, "--json", "--position", *there[:3, 3])
    assert cli(*ik).stderr.endswith("Give --free rz\n")
    reached = model.fk(json.loads(cli(*ik, "--free", "rz").stdout)["q"])
    assert reached[:3, 3] == pytest.approx(there[:3, 3], abs=1e-8)
    assert reached[2, :3] == pytest.approx(model.fk(START)[2, :3], abs=1e-8)  # no tilt


def test_a_failed_plan_ends_with_its_message_alone(tmp_path):
    (tmp_path / "s.toml").write_text(
        '[[arm]]\nmodel = "fr3"\ngripper = {}\n[[obstacle]]\ncenter = [0.5, 0, 0.3]\n'
        "radius = 0.05\n[[step]]\nmove.position = [0.5, 0, 0.3]\nplan = true"
    )
    ended = cli("run", "s.toml", "--preview", "--no-capture", cwd=tmp_path)
    assert ended.returncode == 3 and ended.stderr.splitlines()[-1].startswith("ulna: step 1")
