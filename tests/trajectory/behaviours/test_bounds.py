"""What ends a step early: bounds, stale sensors, and settings that make no sense."""

import numpy as np
import pytest
from support.behaviours import DOWN, during, rate_at, run

import ulna
from ulna.master.scenario.loading import parse_scenario

CELL = (
    DOWN
    + """
force_sensor = {}
range_sensor = true
joystick = { script = [{ at = 0, z = -0.3, rz = 0.5 }] }
[[sim.surface]]
position = [0, 0.8584, 0.15]
"""
)
STEPS = """
[[step]]
duration = 1
behaviours = [{ type = "teleoperation" }]
impedance = { frame = { position = [0.1, 0.8584, 0.15] } }
bounds = [{ force = 500 }, { %s }]
[[step]]
wait = 0.05
"""


@pytest.mark.parametrize(
    ("bound", "words"),
    [
        ("force = 5", "force bound fired at"),
        ('torque = 1, axes = ["y"]', "against a limit of 1 N m"),
        ('deviation = 0.004, axes = ["z"]', "deviation bound fired at 4.0"),
        ("angular_deviation = 2", "angular deviation bound fired at 2.0"),
        ("proximity = 0.005", "proximity bound fired at 4.9"),
        ('time = 0.2, name = "patience"', "time bound 'patience' fired at 0.2"),
    ],
)
def test_each_bound_ends_its_step_as_planned_and_is_named(bound, words, tmp_path):
    summary, _ = run(CELL + STEPS % f'{bound}, on_trip = "end_step"', tmp_path)
    assert [step["status"] for step in summary.steps] == ["ended", "done"]
    assert words in summary.steps[0]["reason"] and words in summary.reason
    assert summary.steps[0]["duration"] < 0.7


def test_by_default_a_bound_stops_the_run(tmp_path):
    summary, _ = run(CELL + STEPS % 'force = 5, name = "crash"', tmp_path, "bound")
    assert [step["status"] for step in summary.steps] == ["bound", "skipped"]
    assert "step 1: the force bound 'crash' fired" in summary.reason


def test_a_guarded_move_that_is_too_fast_to_stop_in_time_stops_the_run(tmp_path):
    step = """
    [[step]]
    move = { position = [0, 0, -0.03], relative = true }
    duration = 0.5
    bounds = [{ force = 5, on_trip = "end_step" }, { force = 15, name = "crash" }]
    """
    summary, _ = run(CELL + step, tmp_path, "bound")
    assert "'crash'" in summary.reason


def silent(device, duration):
    trouble = f'misbehave = [{{ type = "{device[1]}", at = 0.5, duration = {duration} }}]'
    script = "script = [{ at = 0, x = 1 }], " if device[0] == "joystick" else ""
    return f"{DOWN}{device[0]} = {{ {script}{trouble} }}\n[[step]]\nduration = 1.2\n"


PUSH = 'behaviours = [{ type = "force", force = [80, 0, 0] }]\n'
GUARDED = "move = { position = [0.1, 0, 0], relative = true }\nbounds = [{ force = 50 }]\n"


@pytest.mark.parametrize(
    ("device", "step", "name"),
    [
        (("force_sensor", "silence"), PUSH, "force sensor"),
        (("force_sensor", "bad_checksum"), GUARDED, "force sensor"),
        (("joystick", "unplug"), 'behaviours = [{ type = "teleoperation" }]', "joystick"),
    ],
    ids=["force", "bound", "joystick"],
)
def test_a_stale_device_stops_the_arm_and_is_named(device, step, name, tmp_path):
    summary, capture = run(silent(device, 5) + step, tmp_path, "fault")
    assert f"the {name} of arm went stale" in summary.reason
    x = capture["arm.hand_x"]
    assert rate_at(capture, x, 0.54, 0.005) < 0.95 * rate_at(capture, x, 0.49, 0.005)
    assert np.ptp(x[during(capture, 0.7)]) < 1e-5 and x.max() - x[-1] < 1e-4


def test_after_a_short_silence_the_hand_goes_on_from_where_it_stopped(tmp_path):
    _, capture = run(silent(("force_sensor", "silence"), 0.08) + PUSH, tmp_path)
    x = capture["arm.hand_x"]
    assert abs(rate_at(capture, x, 0.575, 0.003)) < 0.01 and np.diff(x).min() > -1e-5
    assert rate_at(capture, x, 1) == pytest.approx(0.1, rel=0.01)


def test_a_move_waits_out_a_short_silence_and_stays_on_its_line(tmp_path):
    summary, capture = run(silent(("force_sensor", "silence"), 0.08) + GUARDED, tmp_path)
    path = capture["arm.hand"][:, :3] - capture["arm.hand"][0, :3]
    assert abs(rate_at(capture, path[:, 0], 0.575, 0.003)) < 0.01
    assert np.abs(path[:, 1:]).max() < 2e-4 and path[-1, 0] == pytest.approx(0.1, abs=1e-4)
    assert summary.steps[0]["duration"] > 1.25


def test_a_silent_sensor_that_nothing_uses_stops_nothing(tmp_path):
    summary, _ = run(silent(("force_sensor", "silence"), 5) + "bounds = [{ time = 9 }]", tmp_path)
    assert summary.steps[0]["duration"] == pytest.approx(1.2, abs=0.02)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('behaviours = [{ type = "force" }]', r"behaviours\[1\].*no force sensor.*Add"),
        ("bounds = [{ proximity = 0.1 }]", r"bounds\[1\].*no range sensor"),
        ('behaviours = [{ type = "wobble" }]', "dither"),
        ('behaviours = [{ type = "obstacles" }, { type = "obstacles" }]', "listed twice"),
        ('behaviours = [{ type = "obstacles", axes = ["w"] }]', "arm_angle"),
        ('behaviours = [{ type = "squeeze" }]', "two hands"),
        ('behaviours = [{ type = "dither" }]', "no amplitude"),
        ('behaviours = [{ type = "singularity", inner = 2 }]', "inner"),
        ('behaviours = [{ type = "teleoperation", mode = "camera" }]', "camera"),
        ("bounds = [{ time = 1, deviation = 1 }]", "two bounds"),
        ("impedance = { damping = 0 }", r"impedance\.damping"),
        ("impedance = { mass = nan }", r"impedance\.mass"),
        ('changes = [{ at = 1, behaviours = [{ type = "force" }] }]', r"changes\[1\]"),
        (
            'move = { joints = [0, -9, 0, -9, 0, -9, 0] }\nbehaviours = [{ type = "obstacles" }]',
            "move of the joints",
        ),
    ],
)
def test_bad_settings_are_refused_before_anything_moves(keys, words):
    with pytest.raises(ulna.InputError, match=r"step\[1\].*" + words):
        parse_scenario(f"{DOWN}[[step]]\nduration = 2\n{keys}")
