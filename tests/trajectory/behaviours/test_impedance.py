"""The impedance equation against closed forms, springs, and changes in mid-step."""

import numpy as np
import pytest
from support.behaviours import DOWN, DT, QUIET_SENSOR, TIP, during, moved, rate_at, run

FORMS = ["acceleration", "velocity"]
STICK = "joystick = { script = [{ at = 0, x = 1 }] }\n"


def step_response(mass, damping, stiffness, t):
    """Of a mass, spring and damper from rest, as a part of its final value."""
    a, b = np.roots([mass, damping, stiffness]).astype(complex)
    return (1 + (b * np.exp(a * t) - a * np.exp(b * t)) / (a - b)).real


def since_the_start(capture, field="arm.desired"):
    """The motion, and the time from the last sample before it."""
    motion = moved(capture, field)
    first = np.argmax(np.abs(motion).max(axis=1) > 1e-7) - 1
    return motion[first:][:600], DT * np.arange(600)


@pytest.mark.parametrize("formulation", FORMS)
@pytest.mark.parametrize("gains", [(10, 350, 100), (10, 40, 400)], ids=["door", "ringing"])
def test_free_space_matches_the_mass_spring_and_damper(formulation, gains, tmp_path):
    step = """
    [[step]]
    duration = 1.6
    behaviours = [{ type = "force", force = [6, 0, 0] }]
    impedance = { formulation = "%s", mass = %g, damping = %g, stiffness = %g }
    """
    _, capture = run(DOWN + QUIET_SENSOR + step % (formulation, *gains), tmp_path)
    for field in ("arm.desired", "arm.hand"):
        motion, t = since_the_start(capture, field)
        exact = 6 / gains[2] * step_response(*gains, t)
        assert np.abs(motion[:, 0] - exact).max() < 0.01 * exact.max()
        assert np.abs(motion[:, 1:]).max() < 1e-4


@pytest.mark.parametrize("formulation", FORMS)
def test_a_torque_turns_the_tip_round_the_motion_frames_axis(formulation, tmp_path):
    step = f"""
    [[step]]
    duration = 1.6
    behaviours = [{{ type = "force", torque = [2, 0, 0] }}]
    [step.impedance]
    formulation = "{formulation}"
    frame = {{ position = [0.3, 0.8584, 0], rpy = [0, -90, 0] }}
    inertia = 2
    angular_damping = 4
    angular_stiffness = 20
    """
    _, capture = run(DOWN + QUIET_SENSOR + step, tmp_path)
    motion, t = since_the_start(capture)
    angle = 0.1 * step_response(2, 4, 20, t)
    assert np.abs(motion[:, 5] - angle).max() < 0.001
    circle = 0.3 * np.column_stack([1 - np.cos(angle), -np.sin(angle), 0 * angle])
    assert np.abs(motion[:, :3] - circle).max() < 0.0003


@pytest.mark.parametrize("formulation", FORMS)
def test_a_spring_pulls_no_harder_than_at_its_longest(formulation, tmp_path):
    step = f"""
    [[step]]
    move = {{ position = [0.1, 0.8584, 0.1593], arm_angle = 20, profile = "spring" }}
    [step.impedance]
    formulation = "{formulation}"
    damping = 400
    stiffness = 2000
    max_spring = 0.02
    max_arm_spring = 5
    """
    summary, capture = run(DOWN + step, tmp_path)
    assert rate_at(capture, capture["arm.hand_x"], 0.5) == pytest.approx(0.1, rel=0.01)
    swing = np.degrees(capture["arm.arm_angle"])
    assert rate_at(capture, swing, 0.5) == pytest.approx(3 * 5, rel=0.01)
    assert capture["arm.hand"][-1, :3] == pytest.approx(TIP + np.array([0.1, 0, 0]), abs=1e-4)
    assert swing[-1] == pytest.approx(20, abs=0.05) and not summary.warnings


def test_a_spring_against_a_table_rests_there_and_says_so(tmp_path):
    step = """
    [[sim.surface]]
    position = [0, 0.8584, 0.15]
    [[step]]
    move = { position = [0, 0, -0.1], relative = true, profile = "spring" }
    behaviours = [{ type = "force", axes = ["z"] }]
    impedance = { stiffness = 1000, max_spring = 0.015 }
    """
    summary, capture = run(DOWN + QUIET_SENSOR + step, tmp_path, rate=50)
    assert capture["arm.wrench_fz"][-1] == pytest.approx(15, abs=0.1)
    assert "the spring ended 89.2 mm" in summary.reason


def test_behaviours_add_to_a_move_through_via_points(tmp_path):
    move = """
    [[step]]
    move = { position = [0, -0.05, 0], via = [{ position = [0.05, 0, 0] }], relative = true }
    duration = 1.5
    """
    _, plain = run(DOWN + STICK + move, tmp_path)
    nudge = 'behaviours = [{ type = "teleoperation", speed = 0.02 }]'
    _, capture = run(DOWN + STICK + move + nudge, tmp_path)
    extra = capture["arm.hand"][:600, :3] - plain["arm.hand"][:600, :3]
    assert np.abs(extra[:, 1:]).max() < 2e-5
    assert np.diff(extra[100:, 0]) / DT == pytest.approx(0.02, rel=0.02)


TELEOPERATION = '{ type = "teleoperation", speed = 0.05 }'
SPRUNG = "stiffness = 500, mass = 0"
CHANGES = {
    "speed": 'behaviours = [{ type = "teleoperation", speed = 0.001 }]',
    "removed": "behaviours = []",
    "added": f'behaviours = [{TELEOPERATION}, {{ type = "force", force = [0, 0, 40] }}]',
    "mode": 'behaviours = [{ type = "teleoperation", mode = "camera", speed = 0.04, '
    "camera = { rpy = [0, 0, 90] } }]",
    "stiffness": "impedance = { stiffness = 2000, mass = 0 }",
    "damping": "impedance = { stiffness = 500, mass = 0, damping = 200 }",
    "formulation": 'impedance = { formulation = "velocity", mass = 1 }',
    "frame": "impedance = { stiffness = [0, 0, 1500], frame = { rpy = [0, 45, 0] }, mass = 0 }",
    "limit": f"impedance = {{ {SPRUNG}, max_speed = 0.001 }}",
    "spring": f"impedance = {{ {SPRUNG}, max_spring = 0.001 }}",
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_in_mid_step_leaves_the_velocity_continuous(change, tmp_path):
    """With no mass, nothing but the blend stands between a change and the velocity."""
    step = f"""
    [[step]]
    duration = 0.8
    behaviours = [{TELEOPERATION}]
    impedance = {{ {SPRUNG} }}
    changes = [{{ at = 0.5, {CHANGES[change]} }}]
    """
    _, capture = run(DOWN + QUIET_SENSOR + STICK + step, tmp_path)
    velocity = np.diff(capture["arm.desired"][during(capture, 0.45, 0.75), :3], axis=0) / DT
    whole = np.linalg.norm(velocity - velocity[0], axis=1).max()
    assert whole > 0.008
    assert np.linalg.norm(np.diff(velocity, axis=0), axis=1).max() < 0.12 * whole


def test_leaving_joint_teleoperation_goes_on_from_where_the_hand_is(tmp_path):
    step = """
    [[step]]
    duration = 1.5
    behaviours = [{ type = "teleoperation", mode = "joint", joints = [3], angular_speed = 10 }]
    changes = [{ at = 1, behaviours = [] }]
    """
    _, capture = run(DOWN + STICK + step, tmp_path)
    turned = np.degrees(capture["arm.cmd3"])
    assert turned[-1] == pytest.approx(10.5, abs=0.2) and turned.max() < turned[-1] + 0.1


def test_an_arm_that_is_held_back_winds_nothing_up(tmp_path):
    cell = """
    floor = 0.1
    joystick = { script = [{ at = 0, z = -1 }, { at = 1.5, z = 1 }] }
    [[step]]
    duration = 2
    behaviours = [{ type = "teleoperation" }]
    """
    _, capture = run(DOWN + cell, tmp_path)
    height = capture["arm.hand_z"]
    assert height.min() > 0.1 and abs(rate_at(capture, height, 1.4)) < 0.002
    assert rate_at(capture, height, 1.85) == pytest.approx(0.1, rel=0.02)
