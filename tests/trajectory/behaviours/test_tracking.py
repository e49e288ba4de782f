"""Dither, proximity and visual tracking."""

import time

import numpy as np
import pytest
from support.behaviours import DOWN, TIP, during, moved, pose_of, run
from support.runs import started, until

import ulna


def test_dither_is_a_triangle_on_each_axis_and_leaves_no_drift(tmp_path):
    step = """
    [[step]]
    duration = 2
    [[step.behaviours]]
    type = "dither"
    amplitude = [0.002, 0, 0]
    angular_amplitude = [0, 0, 1]
    period = [0.5, 1, 1, 1, 1, 1]
    frame = "tool"
    """
    _, capture = run(DOWN + step, tmp_path)
    within = during(capture, 0.05, 2)
    motion, t = moved(capture, "arm.desired")[within], capture.t[within] - 0.02

    def triangle(period):
        return np.arcsin(np.sin(2 * np.pi * t / period)) * 2 / np.pi

    assert motion[:, 0] == pytest.approx(0.002 * triangle(0.5), abs=1.5e-4)
    assert np.degrees(motion[:, 5]) == pytest.approx(-triangle(1), abs=0.08)


def test_proximity_keeps_its_distance_and_squares_up_to_a_slope(tmp_path):
    cell = """
    range_sensor = true
    [[sim.surface]]
    position = [0, 0.8584, 0.05]
    rpy = [10, -8, 0]
    [[step]]
    duration = 2
    behaviours = [{ type = "proximity", distance = 0.06 }]
    """
    _, capture = run(DOWN + cell, tmp_path)
    surface = ulna.pose([0, 0.8584, 0.05], np.radians([10, -8, 0]))
    hand = np.linalg.inv(surface) @ pose_of(capture["arm.hand"][-1])
    assert hand[2, 3] == pytest.approx(0.06, abs=3e-4)
    assert hand[:3, 2] == pytest.approx([0, 0, -1], abs=0.002)


def test_with_nothing_in_sight_proximity_asks_for_nothing(tmp_path):
    cell = "range_sensor = true\nsim = { range_limit = 0.5 }\n[[step]]\nduration = 0.2\n"
    _, capture = run(
        DOWN + cell + 'behaviours = [{ type = "proximity", distance = 0.1 }]', tmp_path
    )
    assert np.abs(moved(capture)).max() < 1e-6


def test_a_moving_target_is_followed_at_its_offset_and_speed_over_gain_behind(tmp_path):
    step = """
    [[step]]
    duration = 1.5
    [[step.behaviours]]
    type = "visual"
    target = { position = [0, 0.85, 0.05], rpy = [0, 0, 10] }
    velocity = [0.04, 0, 0]
    offset = { position = [0, 0, 0.1], rpy = [180, 0, 0] }
    gain = 8
    """
    _, capture = run(DOWN + step, tmp_path)
    expected = ulna.pose([0.04 * (1.38 - 1 / 8), 0.85, 0.15], np.radians([180, 0, 10]))
    assert pose_of(capture["arm.hand"][during(capture, 1.4)][0]) == pytest.approx(
        expected, abs=5e-4
    )


def test_a_step_that_got_no_target_stays_still_and_says_so(tmp_path):
    step = '[[step]]\nduration = 0.5\nbehaviours = [{ type = "visual" }]'
    summary, capture = run(DOWN + step, tmp_path)
    assert "no visual target" in summary.warnings[0] and np.abs(moved(capture)).max() < 1e-6


def test_a_client_streams_a_target_changes_the_step_and_falls_silent(tmp_path):
    (tmp_path / "cell.toml").write_text(DOWN)
    target = ulna.pose(TIP + np.array([0.03, 0, 0]), [np.pi, 0, 0.1])
    visual = {"type": "visual", "timeout": 2, "gain": 8}
    with started("serve", "cell.toml", "--no-capture", cwd=tmp_path) as (_, cell):

        def hand_is_at(pose):
            cell.stream_target(target)
            time.sleep(0.02)
            return np.abs(cell.state().arm.pose - pose).max() < 5e-4

        motion = cell.step(duration=600, behaviours=[visual], block=False)
        until(lambda: hand_is_at(target))
        cell.set(behaviours=[{**visual, "offset": {"position": [0, 0, -0.02]}}])
        until(lambda: hand_is_at(target @ ulna.pose([0, 0, -0.02])))
        with pytest.raises(ulna.InputError, match="has no joystick"):
            cell.set(behaviours=[{"type": "teleoperation"}])
        with pytest.raises(ulna.MotionError, match="visual targets for arm went stale"):
            motion.wait(60)
