"""Force tracking, what the sensor's reading goes through, and identifying the tool."""

import tomllib

import numpy as np
import pytest
from support.behaviours import DOWN, QUIET_SENSOR, during, moved, rate_at, run
from support.runs import cli

import ulna
from ulna.master.identification import doubt, identify_tool
from ulna.master.scenario.loading import parse_scenario
from ulna.trajectory.behaviours.tool import fit_tool

TABLE = "[[sim.surface]]\nposition = [0, 0.8584, %g]\nstiffness = 10000\nfriction = 0\n"
PRESS = '{ type = "force", force = [0, 0, -20], axes = ["z"] }'
TRUTH = """
force_sensor = { mount = { position = [0, 0, 0.02], rpy = [0, 0, 30] } }
[arm.sim]
tool_mass = 2
tool_com = [0.05, -0.04, 0.08]
force_bias = [3, -2, 5]
torque_bias = [0.2, 0.1, -0.3]
"""
TURN_THE_WRIST = """
[[step]]
move = { rpy = [0, 90, 0], relative = true }
duration = 4
%s
"""


@pytest.mark.parametrize(("sensor", "form"), [("ft300", "acceleration"), ("netft", "velocity")])
def test_20_newtons_on_10_kilonewtons_a_metre_settle_without_bouncing(sensor, form, tmp_path):
    step = f"""
    [[step]]
    duration = 1.5
    behaviours = [{PRESS}]
    impedance = {{ formulation = "{form}" }}
    """
    cell = f'{DOWN}force_sensor = {{ type = "{sensor}" }}\n{TABLE % 0.15}'
    _, capture = run(cell + step, tmp_path)
    force = 10_000 * (0.15 - capture["arm.hand_z"])  # the table's own, free of noise
    touching = force[np.argmax(force > 0) :]
    assert (np.maximum.accumulate(touching) - touching).max() < 0.2 and force.max() < 20.5
    assert force[during(capture, 0.8)] == pytest.approx(20, abs=0.1)
    assert capture["arm.wrench_fz"][during(capture, 0.8)] == pytest.approx(20, abs=0.5)


def test_the_wrench_is_moved_to_the_motion_frame_with_its_lever_arm(tmp_path):
    step = """
    [[step]]
    duration = 1
    behaviours = [{ type = "force", force = [0, -20, 0], axes = ["y"] }]
    impedance = { frame = { position = [0.3, 0.7584, 0], rpy = [90, 0, 0] } }
    """
    tool = "tool = { position = [0.05, 0, 0.1], rpy = [0, 20, 0], mass = 1, com = [0, 0.03, 0] }"
    _, capture = run(DOWN + tool + QUIET_SENSOR + TABLE % 0.059 + step, tmp_path)
    frame = ulna.pose([0.3, 0.7584, 0], [np.pi / 2, 0, 0])
    up, lever = np.array([0, 0, 20]), capture["arm.hand"][-1, :3] - frame[:3, 3]
    expected = np.hstack([frame[:3, :3].T @ up, frame[:3, :3].T @ np.cross(lever, up)])
    assert capture["arm.wrench"][-1] == pytest.approx(expected, abs=0.01)


def test_a_dead_band_and_unlisted_axes_move_nothing(tmp_path):
    step = """
    [[step]]
    duration = 0.5
    behaviours = [{ type = "force", force = [12, 3, 30], dead_band = 4, axes = ["x", "y"] }]
    """
    _, capture = run(DOWN + QUIET_SENSOR + step, tmp_path)
    velocity = rate_at(capture, capture["arm.hand"][:, :3], 0.3)
    assert velocity == pytest.approx([8 / 800, 0, 0], abs=1e-5)


def test_an_identified_2_kg_tool_turns_90_degrees_and_the_hand_stays(tmp_path):
    cell = DOWN + "tool = { position = [0, 0, 0.1] }" + TRUTH
    (tmp_path / "cell.toml").write_text(cell)
    result = cli("identify-tool", "cell.toml", "--preview", cwd=tmp_path)
    assert result.returncode == 0 and "warning" not in result.stderr, result.stderr
    found = tomllib.loads(result.stdout)
    assert found["mass"] == pytest.approx(2, abs=0.005)
    assert found["com"] == pytest.approx([0.05, -0.04, 0.08], abs=5e-4)
    assert found["force_bias"] == pytest.approx([3, -2, 5], abs=0.05)
    assert found["torque_bias"] == pytest.approx([0.2, 0.1, -0.3], abs=0.005)

    known = f"{DOWN}{TRUTH}[arm.tool]\nposition = [0, 0, 0.1]\n{result.stdout}"
    _, capture = run(known + TURN_THE_WRIST % 'behaviours = [{ type = "force" }]', tmp_path)
    motion = moved(capture)
    assert np.linalg.norm(motion[:, :3], axis=1).max() < 0.001
    assert np.degrees(motion[-1, 3:]) == pytest.approx([0, 90, 0], abs=0.1)


def test_a_tare_hides_an_unknown_tool_only_until_it_turns(tmp_path):
    hold = '[[step]]\nduration = 0.5\nbehaviours = [{ type = "force" }]\n'
    turn = TURN_THE_WRIST % "bounds = [{ force = 10 }]"
    text = DOWN + TRUTH + hold + "impedance = { tare = true }\n" + hold + turn
    _, capture = run(text, tmp_path, "bound", rate=100)
    assert np.abs(moved(capture)[during(capture, 0, 1)]).max() < 2e-4
    assert np.degrees(moved(capture)[-1, 4]) == pytest.approx(29.5, abs=4)  # 2 m g sin(a / 2)


@pytest.mark.parametrize("seed", range(3))
def test_a_tare_takes_out_a_bias_and_adds_none(tmp_path, seed):
    def drift(tare, bias):
        text = f"""sim = {{ seed = {seed} }}
        [[arm]]
        model = "fr3"
        tool = {{ mass = 3.0, com = [0.03, 0, 0.08] }}
        force_sensor = {{}}
        sim = {{ force_bias = [0, {bias}, 0] }}
        [[step]]
        duration = 1
        behaviours = [{{ type = "force" }}]
        impedance = {{ tare = {tare} }}
        """
        _, capture = run(text, tmp_path, rate=20)
        wrench = capture["arm.wrench"][during(capture, 0.2, 1)]
        return wrench, np.linalg.norm(moved(capture)[-1, :3])

    assert drift("true", 0)[0] == pytest.approx(drift("false", 0)[0], abs=0.015)
    assert drift("true", 0.5)[1] < 0.2 * drift("false", 0.5)[1]


def test_a_tare_can_come_as_a_change(tmp_path):
    step = """
    [[step]]
    duration = 1.2
    behaviours = [{ type = "force" }]
    changes = [{ at = 0.4, impedance = { tare = true } }]
    """
    _, capture = run(DOWN + TRUTH + step, tmp_path)
    assert rate_at(capture, capture["arm.hand_z"], 0.3) < -0.025
    assert abs(rate_at(capture, capture["arm.hand_z"], 1.1)) < 0.001


def test_a_payloads_weight_is_no_contact(tmp_path):
    cell = DOWN + "force_sensor = {}\nsim = { tool_mass = 1.5, tool_com = [0.1, 0, 0.05] }\n"
    step = "impedance = { payload = 1.5, payload_com = [0.1, 0, 0.05] }\nbounds = [{ force = 1 }]"
    _, capture = run(cell + TURN_THE_WRIST % step, tmp_path, rate=50)
    assert np.abs(capture["arm.wrench"][during(capture, 0.1), 3:]).max() < 0.05


@pytest.mark.parametrize("seed", range(5))
def test_the_fit_recovers_any_tool_from_three_poses(seed):
    random = np.random.default_rng(seed)
    mass, com, bias = random.uniform(0.1, 10), random.normal(0, 0.1, 3), random.normal(0, 5, 6)
    axes = [ulna.pose(rpy=random.uniform(-3, 3, 3))[:3, :3] for _ in range(3)]
    weights = [each.T @ [0, 0, -9.81 * mass] for each in axes]
    fit = fit_tool(axes, [np.hstack([w, np.cross(com, w)]) + bias for w in weights])
    assert fit.mass == pytest.approx(mass, rel=1e-3) and fit.com == pytest.approx(com)
    assert np.hstack([fit.force_bias, fit.torque_bias]) == pytest.approx(bias)
    assert not doubt(fit)


def test_poses_that_only_turn_about_the_vertical_are_refused():
    axes = [ulna.pose(rpy=[0.3, 0, yaw])[:3, :3] for yaw in range(4)]
    with pytest.raises(ulna.InputError, match="too much alike"):
        fit_tool(axes, np.ones((4, 6)))


def test_a_reading_with_a_touch_in_it_is_doubted():
    axes = [ulna.pose(rpy=[roll, pitch, 0])[:3, :3] for roll in (0, 1) for pitch in (0, 1)]
    readings = np.zeros((4, 6))
    readings[2, 0] = 5
    assert "touched" in doubt(fit_tool(axes, readings))


def test_identification_stops_at_a_collision_and_needs_a_sensor():
    cell = DOWN + "force_sensor = {}\ngripper = {}\n" + TABLE % 0.142
    with pytest.raises(ulna.UlnaError, match=r"not identified.*--max-force"):
        identify_tool(parse_scenario(cell), preview=True, max_force=20)
    with pytest.raises(ulna.InputError, match="has no force sensor"):
        identify_tool(parse_scenario(DOWN), preview=True)
