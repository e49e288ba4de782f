"""Behaviours on an object that two arms carry."""

import numpy as np
import pytest
from support.behaviours import DT, during, moved, rate_at, run

from ulna import examples

ARM = """
[[arm]]
name = "%s"
model = "k1207"
mount = { position = [%g, 0, 0] }
start = [-90, -30, 0, -100, 0, -50, 90]
force_sensor = { type = "netft", misbehave = [%s] }
sim = { force_noise = 0, torque_noise = 0 }
"""
BAR = """
[[group]]
name = "bar"
arms = ["left", "right"]
[[sim.bar]]
arms = ["left", "right"]
mass = 0
[[step]]
arm = "bar"
duration = 1.2
"""


def cell(extra="", trouble=""):
    arms = ARM % ("left", -0.4, "") + ARM % ("right", 0.4, trouble)
    return '[units]\nangle = "deg"\n' + arms + extra + BAR


def test_the_stick_turns_the_object_about_its_middle_without_stretching_it(tmp_path):
    stick = "joystick = { script = [{ at = 0, z = 0.5, rz = 1 }] }"
    step = 'behaviours = [{ type = "teleoperation", dead_band = 0, angular_speed = 11.46 }]'
    _, capture = run(cell(stick) + step, tmp_path)
    left, right = moved(capture, "left.hand"), moved(capture, "right.hand")
    assert rate_at(capture, (left + right) / 2, 0.8) == pytest.approx(
        [0, 0, 0.05, 0, 0, 0.2], abs=1e-3
    )
    assert np.nanmax(capture["bar.stretch_cmd"]) < 5e-5


def test_the_net_force_and_the_squeeze_are_regulated_apart(tmp_path):
    table = "[[sim.surface]]\nposition = [0, 0.8584, 0.158]\nsize = [2, 1, 0.1]\nfriction = 0\n"
    step = """
    behaviours = [
        { type = "force", force = [0, 0, -30], axes = ["z"] },
        { type = "squeeze", force = -15 },
    ]
    """
    _, capture = run(cell(table) + step, tmp_path)
    assert capture["bar.wrench"][-1] == pytest.approx([0, 0, 30, 0, 0, 0], abs=0.05)
    left, right = (capture[f"{arm}.hand"][-1] for arm in ("left", "right"))
    assert 20_000 * (right[0] - left[0] - 0.8) == pytest.approx(15, abs=0.5)
    assert 10_000 * (2 * 0.158 - left[2] - right[2]) == pytest.approx(30, abs=0.1)
    assert left[0] + right[0] == pytest.approx(0, abs=1e-5)


def test_a_new_squeeze_blends_in(tmp_path):
    step = """
    behaviours = [{ type = "squeeze" }]
    changes = [{ at = 0.2, behaviours = [{ type = "squeeze", force = 40 }] }]
    """
    _, capture = run(cell() + step, tmp_path)
    speed = np.diff(capture["left.hand_x"][during(capture, 0.1, 1.1)]) / DT
    assert np.abs(np.diff(speed)).max() < 0.15 * speed.max()
    assert capture["bar.squeeze"][-1] == pytest.approx(40, abs=0.2)


def test_one_stale_sensor_stops_both_arms(tmp_path):
    step = 'behaviours = [{ type = "force", force = [0, 0, 40] }]'
    summary, capture = run(cell(trouble='{ type = "silence", at = 0.4 }') + step, tmp_path, "fault")
    assert "the force sensor of right went stale" in summary.reason
    assert np.ptp(capture["left.hand_z"][during(capture, 0.5)]) < 1e-5
    assert np.nanmax(capture["bar.stretch_cmd"]) < 5e-5


@pytest.mark.parametrize("error", ["1, 0, 0", "0, 0.707, 0.707"])
def test_the_internal_torque_of_a_mount_1_degree_off_is_relieved(error, tmp_path):
    text = examples.find("dual-squeeze").read_text().split("[[step]]")[0]
    text = text.replace("position = [2, 0, 0]", f"rpy = [{error}]").replace(
        "mass = 1.0", "mass = 0"
    )
    step = '[[step]]\narm = "bar"\nduration = 1.4\nbehaviours = [{ type = "squeeze" }]'
    _, capture = run(text + step, tmp_path, rate=20)
    assert np.nanmax(capture["bar.internal_torque"]) > 2
    assert capture["bar.internal_torque"][-2] < 0.3
    for arm in ("left", "right"):  # the same from the sensors alone
        assert np.linalg.norm(capture[f"{arm}.sensor"][-1, 3:]) < 0.3
    turns = moved(capture, "left.hand")[-1, 3:] + moved(capture, "right.hand")[-1, 3:]
    assert turns == pytest.approx(0, abs=2e-4), "the object does not turn"
