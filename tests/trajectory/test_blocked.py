"""A move that is blocked ends soon and on its path, and one that is only slow goes on."""

import numpy as np
import pytest
from support.runs import assert_within_limits, distance_from_line, hand_path, preview

import ulna
from ulna.trajectory.arm import ArmControl
from ulna.trajectory.time_scaling import Stall

FR3 = '[units]\nangle = "deg"\n[control]\nrate = 200\n[[arm]]\nmodel = "fr3"\n'
MODEL = ulna.load_model("fr3")


def degrees_off_line(cmd, goal):
    way, moved = goal - cmd[0], cmd - cmd[0]
    return np.degrees(np.abs(moved - np.outer(moved @ way / (way @ way), way)).max())


def seconds_at_rest(summary, capture):
    """From when the joints came within half a degree of where they ended."""
    away = np.abs(capture["arm.cmd"] - capture["arm.cmd"][-1]).max(axis=1) > np.radians(0.5)
    step = summary.steps[0]
    return step["start"] + step["duration"] - capture.t[away][-1]


def test_a_joint_move_into_the_arms_own_base_ends_a_second_after_it_stops(tmp_path):
    goal = [16, 85, 14, -168, -153, 202, -45]
    summary, capture = preview(f"{FR3}[[step]]\nmove = {{ joints = {goal} }}", tmp_path)
    assert summary.status == "unreachable" and "self-collision" in summary.reason
    assert 1.0 < seconds_at_rest(summary, capture) < 1.5
    assert degrees_off_line(capture["arm.cmd"], np.radians(goal)) < 1
    assert_within_limits(capture["arm.cmd"], MODEL, dt=0.005)


def test_a_joint_move_is_straight_where_two_joints_share_the_limiting(tmp_path):
    """Joint 2 limits the speed, and joint 5 the acceleration."""
    shift = [0, 60, 0, 30, -80, 0, 0]
    move = f"move = {{ joints = {shift}, relative = true }}"
    summary, capture = preview(f"{FR3}[[step]]\n{move}", tmp_path)
    cmd = capture["arm.cmd"]
    assert summary.ok and degrees_off_line(cmd, cmd[0] + np.radians(shift)) < 1e-6
    assert_within_limits(cmd, MODEL, dt=0.005)


@pytest.mark.parametrize("plan", ["false", "true"])
def test_a_line_or_a_route_that_meets_an_obstacle_ends_soon(tmp_path, plan):
    step = f"""[[step]]
move = {{ position = [0, 0.3, 0], relative = true }}
duration = 2
plan = {plan}
changes = [{{ at = 0.1, obstacle = {{ center = [0.33, 0.3, 0.6], radius = 0.05 }} }}]
"""
    summary, capture = preview(FR3 + step, tmp_path, rate=50)
    hand = hand_path(MODEL, capture["arm.cmd"])[:, :3, 3]
    assert summary.status == "unreachable" and "obstacle" in summary.reason
    assert seconds_at_rest(summary, capture) < 2
    assert distance_from_line(hand, hand[0], hand[0] + [0, 1, 0]).max() < 5e-3


def test_a_move_that_is_slower_than_a_creep_is_done(tmp_path):
    move = "move = { joints = [0.2, 0, 0, 0, 0, 0, 0], relative = true }\nduration = 3"
    assert preview(f"{FR3}[[step]]\n{move}", tmp_path, rate=20)[0].ok


@pytest.mark.parametrize(
    ("left", "gain", "speed", "rate", "seconds"),
    [
        (0.004, 4e-5, 2e-4, 0.0, 1),  # it creeps along an obstruction
        (0.003, 0.0, 1e-3, 0.05, 1),  # and drags the clock with it
        (0.004, 0.0, 0.1, 0.0, 6),  # the joints move, to no avail
        (0.1, 1e-3, 1e-3, 0.0, None),  # it closes in at 1 mm/s
        (0.003, 0.0, 0.02, 0.02, None),  # it follows its path at a fiftieth of the pace
        (0.002, 0.0, 1e-4, 0.4, None),  # it trails a very slow reference
    ],
)
def test_what_counts_as_a_stall(left, gain, speed, rate, seconds):
    q, dt = np.zeros(7), 0.01
    stall, fired = Stall([q], dt), None
    for t in np.arange(0, 10, dt):
        q[2] = speed * t
        if stall.stalled(left - gain * t, rate):
            fired = round(t, 1)
            break
    assert fired == seconds


def test_a_move_that_only_a_late_driver_holds_back_is_not_blocked(tmp_path, monkeypatch):
    sense = ArmControl.sense

    def mostly_late(arm, now):
        return sense(arm, now) or (0.05e9 < now < 4e9 and now // 5_000_000 % 3 > 0)

    monkeypatch.setattr(ArmControl, "sense", mostly_late)
    move = "move = { joints = [5, 0, 0, 0, 0, 0, 0], relative = true }\nduration = 1"
    summary, _ = preview(f"{FR3}[[step]]\n{move}", tmp_path)
    assert summary.ok and summary.steps[0]["duration"] > 2.5
