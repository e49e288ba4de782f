import json

import numpy as np
import pytest
from support.runs import K1207, cli

from ulna import InputError, examples
from ulna.master.scenario.loading import load_scenario, parse_scenario

SI = '[[arm]]\nmodel = "fr3"\ngripper = {}\n[[step]]\n'
TWO = '[[arm]]\nname = "a"\nmodel = "k1207"\n[[arm]]\nname = "b"\nmodel = "fr3"\n'


@pytest.mark.parametrize("name", examples.shipped())
def test_every_example_loads(name):
    assert load_scenario(name).steps


def test_units_reach_every_kind_of_value():
    scenario = parse_scenario("""
[Units]
length = "MM"
angle = "degrees"
[[ARM]]
Model = "K1207"
start = [0, -45, 0, -90, 0, -45, 0]
mount = { position = [100, 0, 0], rpy = [0, 0, 90] }
limits = { velocity = 30, upper = [90, 90, 90, 90, 90, 90, 90] }
floor = -500
[[step]]
move = { quaternion_wxyz = [0, 1, 0, 0], position = [1, 2, 3], arm_angle = 180 }
""")
    arm, move = scenario.arms["arm"].arm, scenario.steps[0].move
    assert arm.start[3] == pytest.approx(-np.pi / 2)
    assert arm.model.link_poses(arm.start)[0, :2] == pytest.approx(
        np.array([[0, -1, 0, 0.1], [1, 0, 0, 0]])
    )
    assert arm.model.max_velocity == pytest.approx(np.radians([30] * 7))
    assert np.degrees(arm.model.upper[:2]) == pytest.approx([90, 0])  # never wider than the model's
    assert arm.model.floor == -0.5
    assert move.arm_angle == pytest.approx(np.pi)
    assert move.after(np.eye(4))[:3] == pytest.approx(
        np.array([[1, 0, 0, 1e-3], [0, -1, 0, 2e-3], [0, 0, -1, 3e-3]])
    )


@pytest.mark.parametrize(
    ("text", "key", "words"),
    [
        ("", "arm", "[[arm]]"),
        (SI + "move = { position = [500, 0, 500] }", "step[1].move.position", "millimetres"),
        (SI + "move = { via = [{ rpy = [0, 0, 90] }] }", "step[1].move.via[1].rpy", "degrees"),
        (SI + "move = { rpy = [0, 0, 4], relative = true }", "step[1].move.rpy", "half a turn"),
        (SI + "gripper = { width = 40 }", "step[1].gripper.width", "0.085"),
        ('[[arm]]\nmodel = "fr3"\nmount.rpy = [180, 0, 0]', "arm[1].mount.rpy", "degrees"),
        (TWO.replace("fr3", "k1207"), "arm[2].mount", "where a stands"),
        ("version = 2\nnovel = 1", "version", "Upgrade"),
        ('[units]\nlength = "furlong"', "units.length", "mm"),
        ('[[arm]]\nmodel = "k1208"', "arm[1].model", "k1207"),
        ('[[arm]]\nmodel = "k1207"\nstart = [0, 0]', "arm[1].start", "7 joints"),
        (K1207.replace('angle = "deg"', ""), "arm[1].start", 'angle = "deg"'),
        (K1207 + 'name = "../x"', "arm[1].name", "letters"),
        (K1207 + '[[arm]]\nmodel = "fr3"', "arm[2].name", "twice"),
        ("[capture]\nrate = 500" + K1207, "capture.rate", "400"),
        ("[control]\ntrajectory_rate = 150" + K1207, "control.trajectory_rate", "133.333"),
        (
            K1207 + "[[step]]\nwait = 1\n[[step]]\nmove = { positon = [0, 0, 0] }",
            "step[2].move.positon",
            "'position'",
        ),
        (
            K1207 + "[[step]]\nmove = { position = [0, 0, nan] }",
            "step[1].move.position[3]",
            "finite",
        ),
        (
            K1207 + "[[step]]\nmove = { arm_angle = 1 }\nduration = 0",
            "step[1].duration",
            "greater than 0",
        ),
        (
            K1207 + "[[step]]\nmove = { joints = [0, 9, 0, 0, 0, 0, 0] }",
            "step[1].move.joints",
            "-180 and 0",
        ),
        (K1207 + "[[step]]\nmove = { arm_angle = 1, self_motion = 1 }", "step[1].move", "keep one"),
        (
            K1207 + "[[step]]\nmove = { quaternion_xyzw = [0, 0, 0, 0] }",
            "step[1].move.quaternion_xyzw",
            "Normalise",
        ),
        (K1207 + "[[step]]\nmove = { arm_angle = 1 }\nwait = 1", "step[1]", "two steps"),
        (K1207 + "[[step]]\ngripper = { width = 0 }", "step[1].gripper", "[arm.gripper]"),
        (K1207 + '[[step]]\nremove_obstacle = "x"', "step[1].remove_obstacle", "no 'x'"),
        (TWO + "[[step]]\nmove = { arm_angle = 1 }", "step[1].arm", "a, b"),
        (TWO + '[[group]]\nname = "g"\narms = ["a", "c"]', "group[1].arms", "a, b"),
    ],
)
def test_bad_input_names_the_file_the_key_and_the_cure(text, key, words):
    with pytest.raises(InputError) as caught:
        parse_scenario(text, "mine.toml")
    assert str(caught.value).startswith(f"mine.toml: {key}: ")
    assert words in str(caught.value)


def test_the_command_line_exits_2_and_leaves_nothing(tmp_path):
    (tmp_path / "bad.toml").write_text(K1207 + "[[step]]\nwiat = 1")
    result = cli("run", "bad.toml", "--json", cwd=tmp_path)
    assert result.returncode == 2
    assert json.loads(result.stdout)["status"] == "bad_input"
    assert "step[1].wiat" in result.stderr and "Traceback" not in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["bad.toml"]
