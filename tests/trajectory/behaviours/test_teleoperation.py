"""The joystick's modes, and the force that goes back to the operator."""

import numpy as np
import pytest
from support.behaviours import DOWN, QUIET_SENSOR, during, moved, pose_of, rate_at, run

import ulna

STEP = '[[step]]\nduration = %g\nbehaviours = [{ type = "teleoperation", %s }%s]\n'


def velocity(tmp_path, stick, keys):
    """Of the hand and the arm angle, with the stick held."""
    cell = f"{DOWN}joystick = {{ script = [{{ at = 0, {stick} }}] }}\n"
    _, capture = run(cell + STEP % (0.4, keys, ""), tmp_path)
    motion = np.column_stack([moved(capture), capture["arm.arm_angle"]])
    return rate_at(capture, motion, 0.35, 0.02)


@pytest.mark.parametrize(
    ("stick", "keys", "expected"),
    [
        ("y = 1, rz = 1", 'mode = "world"', [0, 0.1, 0, 0, 0, 0.3, 0]),
        ("y = 1", 'mode = "tool"', [0, -0.1, 0, 0, 0, 0, 0]),
        ("rz = 1", 'mode = "tool"', [0, 0, 0, 0, 0, -0.3, 0]),
        ("x = 1", 'mode = "camera", camera = { rpy = [0, 0, 90] }', [0, 0.1, 0, 0, 0, 0, 0]),
        ("x = 1, z = 1, rx = 1, arm_angle = 1", 'axes = ["z"]', [0, 0, 0.1, 0, 0, 0, 0]),
        ("arm_angle = -1", "arm_angle_speed = 11.46", [0, 0, 0, 0, 0, 0, -0.2]),
        ("x = 0.19, y = -0.6", "dead_band = 0.2", [0, -0.05, 0, 0, 0, 0, 0]),
        ("x = 1, dead_man = false", "dead_man = true", [0] * 7),
        ("x = 1, dead_man = false", "dead_man = false", [0.1, 0, 0, 0, 0, 0, 0]),
    ],
)
def test_the_stick_gives_a_velocity(stick, keys, expected, tmp_path):
    assert velocity(tmp_path, stick, keys) == pytest.approx(expected, abs=0.002)


def test_in_joint_space_each_axis_drives_its_joint_and_stops_at_the_limit(tmp_path):
    cell = """
    limits = { upper = [360, 0, 360, -95, 360, 0, 360] }
    joystick = { script = [{ at = 0, x = 1, y = 1, z = -1 }] }
    """
    keys = 'mode = "joint", joints = [4, 0, 7], angular_speed = 10'
    _, capture = run(DOWN + cell + STEP % (1, keys, ""), tmp_path)
    q = np.degrees(capture["arm.cmd"])
    assert rate_at(capture, q, 0.3) == pytest.approx([0, 0, 0, 10, 0, 0, -10], abs=0.01)
    assert q[-1, 3] == pytest.approx(-95, abs=0.1)


def test_releasing_the_dead_man_stops_the_hand_with_no_way_back(tmp_path):
    script = "[{ at = 0, x = 1 }, { at = 0.5, x = 1, dead_man = false }]"
    cell = f"{DOWN}joystick = {{ script = {script} }}\n"
    _, capture = run(cell + STEP % (0.9, "speed = 0.15", ""), tmp_path)
    x = capture["arm.hand_x"]
    assert x.max() - x[-1] < 2e-5 and np.ptp(x[during(capture, 0.65)]) < 2e-5
    assert x[-1] > 0.06


@pytest.mark.parametrize(
    ("keys", "expected"),
    [('mode = "world"', 20), ('mode = "tool", reflect_gain = 0.5', -10), ('reflect = "error"', 0)],
)
def test_the_force_to_reflect_is_published_in_the_operators_frame(keys, expected, tmp_path):
    cell = "joystick = { script = [{ at = 0 }] }\n[[sim.surface]]\nposition = [0, 0.8584, 0.159]\n"
    press = ', { type = "force", force = [0, 0, -20], axes = ["z"] }'
    _, capture = run(DOWN + QUIET_SENSOR + cell + STEP % (0.7, keys, press), tmp_path, rate=50)
    assert capture["arm.reflect"][during(capture, 0.65, 0.7), 2] == pytest.approx(expected, abs=0.1)


def test_camera_mode_follows_a_camera_that_another_arm_turns(tmp_path):
    text = f"""{DOWN}joystick = {{ script = [{{ at = 0, y = 0.5 }}] }}
    [[arm]]
    name = "eye"
    model = "k1207"
    mount = {{ position = [4, 0, 0] }}
    start = [-90, -30, 0, -100, 0, -50, 90]
    [[step]]
    arm = "eye"
    move = {{ rpy = [0, 0, 20], relative = true }}
    duration = 1
    [[step]]
    arm = "arm"
    parallel = true
    duration = 1.3
    behaviours = [{{ type = "teleoperation", mode = "camera", camera_on = "eye", dead_band = 0 }}]
    """
    _, capture = run(text, tmp_path, rate=100)
    for t in (0.3, 1.2):  # the picture's left is the -x of a tool that it looks along
        left = -pose_of(capture["eye.hand"][np.searchsorted(capture.t, t)])[:3, 0]
        assert rate_at(capture, moved(capture), t, 0.02)[:3] == pytest.approx(0.05 * left, abs=1e-3)
    assert left[1] == pytest.approx(-np.sin(np.radians(20)), abs=1e-3)
    with pytest.raises(ulna.InputError, match="camera_on: no arm is 'eyes'"):
        run(text.replace('camera_on = "eye"', 'camera_on = "eyes"'), tmp_path)
