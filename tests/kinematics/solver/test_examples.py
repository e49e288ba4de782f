"""The shipped redundancy examples, through the whole cell in lockstep."""

import numpy as np
import pytest
from support.runs import assert_within_limits, distance_from_line, hand_path, preview
from support.solver import K1207, ROWS, clearance, reversals

import ulna
from ulna.shm.layouts import ServoMode


def run(name, folder, rate=50):
    summary, capture = preview(name, folder, rate)
    assert summary.ok, summary.reason
    assert_within_limits(capture["arm.cmd"], capture.models["arm"], 1 / rate)
    return summary, capture


def at_ends(summary, capture, column):
    ends = [job["start"] + job["duration"] for job in summary.steps]
    return capture[column][np.searchsorted(capture.t, ends) - 1]


def test_triangle_printed(tmp_path):
    turned = np.degrees(run("triangle-printed", tmp_path)[1]["arm.cmd"][-1] - ROWS[0])
    assert turned == pytest.approx([360, 0, -360, 0, 0, 0, 0], abs=0.01)


def test_pseudoinverse(tmp_path):
    drift = np.degrees(run("pseudoinverse", tmp_path)[1]["arm.cmd"][-1] - ROWS[0])
    assert drift == pytest.approx([-18.0, -3.1, 24.3, -0.2, -0.8, -0.5, -16.9], abs=0.1)


def test_springs(tmp_path):
    turned = np.degrees(run("springs", tmp_path)[1]["arm.cmd"][-1] - ROWS[2])
    assert abs(turned[0]) == pytest.approx(9.8, abs=0.06)


def test_obstacle(tmp_path):
    summary, capture = run("obstacle", tmp_path, rate=400)
    ball, cmd = ulna.Obstacle(center=(-0.4, 0.3, 0.4), radius=0.085), capture["arm.cmd"]
    assert not summary.warnings
    assert min(clearance(K1207, q, ball) for q in capture["arm.q"][::20]) > 0.02
    assert np.nanmax(capture.tracking_error("arm").distance) < 1e-3
    assert np.nanmax(capture["arm.obstacle_weight"]) > 0
    assert reversals(cmd) <= 4
    assert reversals(np.diff(cmd, axis=0) * 400, least=0.05) <= 12  # of the acceleration


def test_weighted_runs_share_a_hand_path_and_spare_the_heavy_joints(tmp_path):
    paths = [run(f"weighted-{i}", tmp_path)[1]["arm.cmd"] for i in (1, 2, 3, 4)]
    goal = np.array([-0.6, 0.6, 0.1])
    for path in paths:
        hand = hand_path(K1207, path)[:, :3, 3]
        assert hand[-1] == pytest.approx(goal, abs=1e-4)
        assert distance_from_line(hand, hand[0], goal).max() < 1e-3
        assert np.linalg.norm(np.diff(hand, axis=0), axis=1).max() * 50 == pytest.approx(0.1, 0.01)
    plain, sixth, both, centred = (np.abs(np.diff(path, axis=0)).sum(axis=0) for path in paths)
    assert sixth[5] < 0.5 * plain[5]
    assert np.hypot(*both[[1, 5]]) < np.hypot(*plain[[1, 5]]) and both[1] < sixth[1]
    assert centred[1] < plain[1]  # joint 2 is the farthest from mid-range


@pytest.mark.parametrize("number", [1, 2])
def test_reister_loops_of_the_hand_close_in_the_joints(tmp_path, number):
    _, capture = run(f"reister-{number}", tmp_path)
    cmd = capture["arm.cmd"]
    assert np.ptp(cmd, axis=0).max() > 0.1
    assert cmd[-1] == pytest.approx(cmd[0], abs=1e-4)
    assert np.nanmax(np.abs(capture["arm.p1"])) < 1e-3


def test_reister_3_cycles_p(tmp_path):
    summary, capture = run("reister-3", tmp_path)
    there = (0.3853, -0.8723, -0.5796, -1.5836, 0.5839, -0.8646, -0.4181)
    cmd, ends = capture["arm.cmd"], lambda column: at_ends(summary, capture, f"arm.{column}")
    assert ends("p1") == pytest.approx([1, -1, 0], abs=2e-4)
    assert ends("cmd")[0] == pytest.approx(there, abs=2e-4)
    assert ends("cos_mu") == pytest.approx([0.9688, 0.9688, 1], abs=5e-4)
    assert ends("arm_angle") == pytest.approx([-0.4013, 0.4013, 0], abs=2e-3)
    assert ends("path_q1")[0] > 1.005 and abs(ends("path_q1")[2]) < 3e-3
    assert cmd[-1] == pytest.approx(cmd[0], abs=1e-5)
    assert np.nanmin(capture["arm.sigma"]) > 0.1
    assert np.ptp(hand_path(K1207, cmd)[:, :3, 3], axis=0).max() < 1e-4
    # Velocity commands while the goal is far, position commands once it is near.
    goal_time, mode = capture["arm.goal_time"], capture["arm.servo_mode"]
    assert np.nanmax(goal_time) == pytest.approx(2 * 0.58 / 1.2, rel=0.15)
    assert (mode[goal_time > 0.15] == ServoMode.VELOCITY).all()
    assert (mode[goal_time < 0.05] == ServoMode.POSITION).all()


def test_reister_4_closes_in_the_joints_but_not_in_the_path_integral(tmp_path):
    summary, capture = run("reister-4", tmp_path)
    raised = (0.4276, -0.7685, -0.6468, -1.5533, 0.5217, -0.9980, -0.3719)
    assert at_ends(summary, capture, "arm.cmd")[1] == pytest.approx(raised, abs=2e-4)
    assert capture["arm.cmd"][-1] == pytest.approx(capture["arm.cmd"][0], abs=1e-5)
    assert abs(capture["arm.path_q1"][-1] - capture["arm.p1"][-1]) > 0.002


def test_reister_5_parts_the_three_angles(tmp_path):
    summary, capture = run("reister-5", tmp_path)
    p, cos_mu, psi = (at_ends(summary, capture, f"arm.{x}") for x in ("p1", "cos_mu", "arm_angle"))
    assert p == pytest.approx([1, 1, 0], abs=2e-4)
    assert abs(psi[1] - psi[0]) > 0.01 and abs(psi[2]) < 2e-3
    assert np.arccos(cos_mu[2]) > 0.1
