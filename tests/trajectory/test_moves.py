"""Moves, through the whole cell in lockstep."""

import numpy as np
import pytest
from support.runs import K1207, assert_within_limits, distance_from_line, hand_path, preview

import ulna
from ulna.common.poses import distance

MODEL = ulna.load_model("k1207")
START = np.radians([-90, -43.3, 0, -101, -180, -54.3, -90])
HOME = MODEL.fk(START)


def at_end_of(step, summary, capture):
    job = summary.steps[step - 1]
    return capture["arm.cmd"][np.searchsorted(capture.t, job["start"] + job["duration"])]


def test_the_triangle_meets_the_reference_corners_and_returns(tmp_path):
    summary, capture = preview("triangle", tmp_path)
    assert summary.ok and not summary.warnings
    corners = [
        (-78.62, -74.42, -114.23, -113.85, -114.78, -75.34, 19.07),
        (27.04, -36.21, -96.32, -110.29, -143.01, -102.64, -99.86),
    ]
    for step, corner in enumerate(corners, start=1):
        assert np.degrees(at_end_of(step, summary, capture)) == pytest.approx(corner, abs=0.01)
    cmd = capture["arm.cmd"]
    assert np.degrees(np.abs(cmd[-1] - START)).max() < 0.01
    assert np.abs(np.diff(cmd, axis=0)).max() * 400 == pytest.approx(1.01, abs=0.01)
    assert_within_limits(cmd, MODEL)
    assert 1e-7 < np.abs(capture["arm.q"] - cmd).max() < 0.01  # physics, not an echo


def test_the_laboratory_move_tracks_within_half_a_millimetre(tmp_path):
    summary, capture = preview("lab-move", tmp_path)
    error = capture.tracking_error("arm")
    assert summary.ok
    assert np.nanmax(error.distance) < 5e-4
    assert np.degrees(np.nanmax(error.angle)) < 0.05
    hand = hand_path(MODEL, capture["arm.q"][::20])[:, :3, 3]
    assert np.linalg.norm(hand[-1] - hand[0]) == pytest.approx(0.866, abs=0.005)
    assert distance_from_line(hand, hand[0], np.array([-0.4, 0.797, -0.184])).max() < 5e-4


def test_a_line_is_a_cycloid_in_time(tmp_path):
    step = "[[step]]\nmove = { position = [0.2, 0, 0], relative = true }\nduration = 2"
    _, capture = preview(K1207 + step, tmp_path)
    x = hand_path(MODEL, capture["arm.cmd"])[:, 0, 3] - HOME[0, 3]
    phase = np.clip((capture.t - np.interp(0.1, x, capture.t) + 1) / 2, 0, 1)
    assert x == pytest.approx(0.2 * (phase - np.sin(2 * np.pi * phase) / (2 * np.pi)), abs=1e-5)


@pytest.mark.parametrize("duration", ["duration = 0.5", ""])
def test_a_fast_move_is_slowed_along_the_same_path(tmp_path, duration):
    step = "[[step]]\nmove = { position = [0.5, 0.5, 0.5], rpy = [0, 0, 0], arm_angle = -90 }\n"
    summary, capture = preview(K1207 + step + duration, tmp_path)
    cmd = capture["arm.cmd"]
    assert summary.ok
    assert ("slowed from 0.5 s" in summary.reason) == bool(duration)
    assert_within_limits(cmd, MODEL)
    assert np.abs(np.diff(cmd, axis=0)).max() * 400 > 0.93 * 1.2
    hand = hand_path(MODEL, cmd[::4])[:, :3, 3]
    assert distance_from_line(hand, HOME[:3, 3], np.full(3, 0.5)).max() < 2e-5


def test_orientation_passes_a_pitch_of_90_degrees_about_one_axis(tmp_path):
    step = '[[step]]\nmove = { rpy = [0, 0, 140], relative = "tool" }'
    summary, capture = preview(K1207 + step, tmp_path, rate=50)
    poses = hand_path(MODEL, capture["arm.cmd"])
    assert summary.ok
    assert np.abs(poses[:, 2, 0]).max() > 0.999  # the x axis went through the vertical
    assert poses[:, :3, 2] == pytest.approx(np.tile(HOME[:3, 2], (len(poses), 1)), abs=1e-4)
    assert np.degrees(distance(poses[-1], HOME)[1]) == pytest.approx(140, abs=0.01)


def test_joint_moves_limit_jerk_and_waits_hold(tmp_path):
    steps = """
[[step]]
move = { joints = [60, 10, 0, 5, 0, -20, 100], relative = true }
[[step]]
wait = 0.5
[[step]]
move = { joints = [-90, -43.3, 0, -101, -180, -54.3, -90] }
duration = 3
"""
    summary, capture = preview(K1207 + steps, tmp_path)
    cmd = capture["arm.cmd"]
    assert [job["duration"] for job in summary.steps[1:]] == pytest.approx([0.5, 3], abs=0.03)
    moved = np.degrees(at_end_of(1, summary, capture) - START)
    assert moved == pytest.approx([60, 10, 0, 5, 0, -20, 100], abs=1e-6)
    assert cmd[-1] == pytest.approx(START, abs=1e-9)
    assert_within_limits(cmd, MODEL)
    assert (np.abs(np.diff(cmd, 3, axis=0)) * 400**3 <= MODEL.max_jerk * 1.001).all()


def test_via_points_are_rounded_without_stopping(tmp_path):
    step = """
[[step]]
duration = 4
[step.move]
via = [{ position = [0.2, 0, 0] }, { position = [0, 0, 0.2] }]
position = [-0.2, 0, 0]
relative = true
"""
    summary, capture = preview(K1207 + step, tmp_path, rate=100)
    hand = hand_path(MODEL, capture["arm.cmd"])[:, :3, 3] - HOME[:3, 3]
    speed = np.linalg.norm(np.diff(hand, axis=0), axis=1) * 100
    assert summary.ok
    assert hand[-1] == pytest.approx([0, 0, 0.2], abs=1e-5)
    assert speed[70:340].min() > 0.7 * speed.max()
    assert 0.001 < np.linalg.norm(hand - [0.2, 0, 0], axis=1).min() < 0.02


@pytest.mark.parametrize("mode", ["position", "velocity"])
def test_setpoints_at_25_ms_are_interpolated(tmp_path, mode):
    cell = f'[control]\ntrajectory_rate = 40\n{K1207}driver = {{ mode = "{mode}" }}\n'
    step = "[[step]]\nmove = { position = [0.3, 0.7, 0.2], arm_angle = -30 }\nduration = 3"
    summary, capture = preview(cell + step, tmp_path)
    assert summary.ok
    assert_within_limits(capture["arm.cmd"], MODEL)
    assert np.abs(np.diff(capture["arm.cmd"], 2, axis=0)).max() * 400**2 < 2
    assert MODEL.fk(capture["arm.q"][-1])[:3, 3] == pytest.approx([0.3, 0.7, 0.2], abs=5e-4)


def test_the_arm_angle_takes_the_short_way_through_180_degrees(tmp_path):
    steps = "".join(f"[[step]]\nmove = {{ arm_angle = {a} }}\n" for a in (170, -170))
    summary, capture = preview(
        K1207.replace("[units]", "[control]\nrate = 100\n[units]") + steps, tmp_path
    )
    angles = np.degrees(np.unwrap([MODEL.arm_angle(q) for q in capture["arm.cmd"]]))
    assert summary.ok
    assert angles[-1] == pytest.approx(190, abs=0.1)
    assert np.diff(angles).min() > -1e-3


def test_a_goal_out_of_reach_ends_still_at_the_nearest_pose(tmp_path):
    steps = "[[step]]\nmove = { position = [0, 1.6, 0] }\nduration = 4\n[[step]]\nwait = 1"
    summary, capture = preview(K1207 + steps, tmp_path)
    cmd = capture["arm.cmd"]
    left = np.linalg.norm(MODEL.fk(cmd[-1])[:3, 3] - [0, 1.6, 0])
    assert summary.status == "unreachable"
    assert f"{1000 * left:.0f}" in summary.reason or f"{1000 * left:.1f}" in summary.reason
    assert left < 0.5
    assert summary.steps[1]["status"] == "skipped"
    assert np.ptp(cmd[-200:], axis=0).max() < 1e-3
    assert_within_limits(cmd, MODEL)


def test_a_hand_whose_path_enters_an_obstacle_stops_short_on_its_path(tmp_path):
    steps = """
[[step]]
move = { position = [0.6, 0.8, 0] }
duration = 5
[[step.changes]]
at = 0.5
obstacle = { center = [0.45, 0.84, 0.01], radius = 0.05, influence = 0.15 }
"""
    summary, capture = preview(K1207 + steps, tmp_path)
    hand = hand_path(MODEL, capture["arm.cmd"][::4])[:, :3, 3]
    assert summary.status == "unreachable" and "obstacle" in summary.reason
    assert np.linalg.norm(hand - [0.45, 0.84, 0.01], axis=1).min() > 0.05
    assert distance_from_line(hand, HOME[:3, 3], np.array([0.6, 0.8, 0])).max() < 5e-3
    assert_within_limits(capture["arm.cmd"], MODEL)


def test_the_floor_stops_a_move(tmp_path):
    summary, capture = preview(
        K1207 + "floor = -0.2\n[[step]]\nmove = { position = [0, 0.8, -0.4] }", tmp_path
    )
    assert summary.status == "unreachable" and "floor" in summary.reason
    assert hand_path(MODEL, capture["arm.q"][::10])[:, 2, 3].min() > -0.2


def test_an_arm_leaves_the_all_zero_pose(tmp_path):
    cell = '[[arm]]\nmodel = "iiwa14"\nstart = [0, 0, 0, 0, 0, 0, 0]\n'
    summary, _ = preview(
        cell + "[[step]]\nmove = { position = [0.2, 0.2, 0.9] }", tmp_path, rate=20
    )
    assert summary.ok
    assert summary.arms["arm"]["position"] == pytest.approx([0.2, 0.2, 0.9], abs=1e-3)


def test_a_start_just_outside_a_limit_moves_back_in(tmp_path):
    cell = K1207.replace("-54.3", "1.5")
    summary, _ = preview(
        cell + "[[step]]\nmove = { joints = [-90, -43, 0, -101, -180, -20, -90] }", tmp_path
    )
    assert summary.ok
    assert np.degrees(summary.arms["arm"]["cmd"][5]) == pytest.approx(-20)


def test_previews_repeat_bit_for_bit(tmp_path):
    text = K1207 + "[[step]]\nmove = { position = [0.1, 0.8, 0.1], arm_angle = 10 }"
    (_, first), (_, second) = preview(text, tmp_path), preview(text, tmp_path)
    assert np.array_equal(first["arm.q"], second["arm.q"])
    assert np.array_equal(first["arm.cmd"], second["arm.cmd"])


@pytest.mark.parametrize("seed", range(4))
def test_any_program_stays_inside_the_limits_and_ends(tmp_path, seed):
    random = np.random.default_rng(seed)
    model = ulna.load_model(name := ("k1207", "iiwa14", "fr3")[seed % 3])
    text = f'[control]\nrate = 200\n[[arm]]\nmodel = "{name}"\n'
    for _ in range(3):
        shift, turn = random.normal(0, 0.2, 3).tolist(), random.normal(0, 0.5, 3).tolist()
        move = f"position = {shift}, rpy = {turn}, arm_angle = {random.normal(0, 0.5)}"
        text += f"[[step]]\nmove = {{ {move}, relative = true }}\nduration = 0.2\n"
    summary, capture = preview(text, tmp_path)
    assert summary.status in ("done", "unreachable")
    assert_within_limits(capture["arm.cmd"], model, dt=0.005)


def test_a_slow_trajectory_rate_slows_the_move_and_keeps_the_path(tmp_path):
    cell = '[control]\ntrajectory_rate = 5\n[[arm]]\nmodel = "fr3"\n[[step]]\nduration = 1.5\n'
    move = "move = { position = [0.1, 0.2, -0.1], arm_angle = 0.5, relative = true }"
    summary, capture = preview(cell + move, tmp_path)
    assert summary.ok and "the trajectory rate" in summary.warnings[0]
    hand = hand_path(ulna.load_model("fr3"), capture["arm.cmd"])[:, :3, 3]
    assert distance_from_line(hand, hand[0], hand[-1]).max() < 5e-4


def test_a_via_point_at_the_hand_does_not_jerk_the_start(tmp_path):
    move = "move = { via = [{ position = [0, 0, 0] }], position = [0, 0, 0.1], relative = true }"
    summary, capture = preview(f"{K1207}[[step]]\nduration = 3\n{move}", tmp_path)
    acceleration = np.abs(np.diff(capture["arm.cmd"], 2, axis=0)) / 0.0025**2
    assert summary.ok and (acceleration < 0.5 * MODEL.max_acceleration).all()


@pytest.mark.parametrize("turn", [180, -180])
def test_a_relative_half_turn_goes_as_it_is_written(turn, tmp_path):
    cell = K1207.replace("-90, -43.3, 0, -101, -180, -54.3, -90", "-71, -43, 9, -101, -17, -54, 3")
    move = f'move = {{ rpy = [0, 0, {turn}], relative = "tool" }}'
    _, capture = preview(f"{cell}[[step]]\n{move}", tmp_path, rate=20)
    assert np.degrees(capture["arm.cmd"][-1, 6]) == pytest.approx(3 + turn, abs=0.01)


def test_a_failed_joint_and_a_change_that_came_too_late_are_reported(tmp_path):
    cell = K1207 + "sim.failures = [{ joint = 3, time = 0.1 }]\n"
    summary, _ = preview(
        cell + "[[step]]\nwait = 0.3\nchanges = [{ at = 2, bounds = [] }]", tmp_path
    )
    assert "joint 3 failed" in summary.warnings[0] and "change at 2 s" in summary.warnings[1]


def test_the_fingers_can_move_during_a_move(tmp_path):
    move = "move = { position = [0, 0, 0.05], relative = true }\nduration = 1\n"
    change = "changes = [{ at = 0.2, gripper = { width = 0.04, speed = 0.15 } }]"
    summary, capture = preview(f"{K1207}gripper = {{}}\n[[step]]\n{move}{change}", tmp_path, 20)
    assert summary.ok and capture["arm.gripper_width"][-1] == pytest.approx(0.04, abs=0.002)


def test_a_joint_move_at_a_slow_rate_does_not_overshoot(tmp_path):
    cell = '[control]\ntrajectory_rate = 40\n[[arm]]\nmodel = "fr3"\n[[step]]\n'
    move = "move = { joints = [1, 0, 0, 0, 0, 0, 0], relative = true }"
    _, capture = preview(cell + move, tmp_path)
    assert capture["arm.cmd"][:, 0].max() == pytest.approx(1, abs=2e-4)


def test_braking_for_a_guard_is_no_deviation(tmp_path):
    move = "move = { position = [0, 0, 0.2], relative = true }\n"
    bounds = 'bounds = [{ time = 0.4, on_trip = "end_step" }, { deviation = 0.002 }]'
    summary, _ = preview(f"{K1207}[[step]]\n{move}{bounds}", tmp_path, rate=20)
    assert summary.ok and summary.steps[0]["status"] == "ended"
