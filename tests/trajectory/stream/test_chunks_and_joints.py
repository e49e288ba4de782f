"""Joint targets, chunks, stamps and the gripper, through the client."""

import numpy as np
import pytest
from support.behaviours import DOWN, QUIET_SENSOR
from support.runs import K1207, distance_from_line
from support.streams import FR3, checked, commands, hand, inner, repeat

import ulna

TIMES = np.arange(1, 21) / 20
ONE = np.eye(7)[0]


def along(start, shifts):
    return [ulna.pose([0, y, 0]) @ start for y in shifts]


def warnings(cell):
    return [event["text"] for event in cell.events() if event["level"] == "warning"]


def test_a_far_joint_target_is_reached_in_a_straight_line_at_the_hands_speed_limit():
    with checked(FR3) as cell:
        start = cell.state().arm.cmd
        goal = start + np.array([0.6, 0.3, -0.2, 0.3, 0.5, 0.2, -0.6])
        repeat(cell, 2.5, lambda _: cell.stream_joints(goal, speed=0.25))
        share = (commands(cell) - start) / (goal - start)
        assert np.ptp(share, axis=1).max() < 1e-6 and share.max() < 1 + 1e-6
        assert share[-1] == pytest.approx(1, abs=1e-6)
        speed = 400 * np.linalg.norm(np.diff(hand(cell), axis=0), axis=1).max()
        assert speed == pytest.approx(0.25, rel=0.02)


def test_joint_targets_stop_short_of_an_obstacle_and_back_away():
    with checked(FR3) as cell:
        arm, model = cell.state().arm, cell.models["arm"]
        centre = model.fk(arm.cmd + 0.9 * ONE)[:3, 3]
        cell.set_obstacle("ball", center=centre, radius=0.05)
        repeat(cell, 1.5, lambda _: cell.stream_joints(arm.cmd + 0.9 * ONE))
        assert 0 < cell.state().arm["clearance"] < 0.03
        assert np.linalg.norm(hand(cell) - centre, axis=1).min() > 0.05
        repeat(cell, 1.5, lambda _: cell.stream_joints(arm.cmd))
        assert cell.state().arm.cmd == pytest.approx(arm.cmd, abs=1e-5)


def test_behaviours_act_on_top_of_joint_targets():
    table = "[[sim.surface]]\nposition = [0, 0.8584, 0.155]\n"
    press = [{"type": "force", "force": [0, 0, -10], "axes": ["z"]}]
    with checked(DOWN + QUIET_SENSOR + table) as cell:
        start = cell.state().arm.cmd
        repeat(cell, 2, lambda t: cell.stream_joints(start + 0.02 * t * ONE, behaviours=press))
        assert cell.state().arm["wrench"][2] == pytest.approx(10, abs=0.5)
        assert cell.state().arm.cmd[0] - start[0] == pytest.approx(0.02 * 1.88, abs=0.002)


def test_a_rail_takes_joint_targets_and_a_group_takes_chunks_of_poses():
    with checked("rail-reach") as cell:
        goal = cell.state().arm.cmd + 0.05
        repeat(cell, 1.5, lambda _: cell.stream_joints(goal))
        assert cell.state().arm.q == pytest.approx(goal, abs=2e-3)
    with checked("dual-bar") as cell:
        middle = np.mean([arm.position for arm in cell.state().arms.values()], axis=0)
        assert cell.state().groups["bar"] == pytest.approx(ulna.pose(middle))
        poses = along(ulna.pose(middle), -0.05 * np.sin(np.pi * TIMES / 2) ** 2)
        cell.stream_chunk(TIMES, poses, arm="bar")
        cell.sleep(1.2)
        left, right = hand(cell, "left"), hand(cell, "right")
        assert left[-1] - left[0] == pytest.approx([0, -0.05, 0], abs=1e-4)
        assert np.ptp(left - right, axis=0).max() < 1e-5
        with pytest.raises(ulna.InputError, match="bar is a group"):
            cell.stream_joints(np.zeros(7), arm="bar")
        cell.move(arm="bar", rpy=[0, 0, 0.05], relative=True)
        turned = poses[-1] @ ulna.pose(rpy=[0, 0, 0.05])
        assert cell.state().groups["bar"] == pytest.approx(turned, abs=1e-3)


def test_poses_for_a_singular_arm_are_warned_of_once():
    with checked('[[arm]]\nmodel = "k1207"\nstart = [0, 0, 0, 0, 0, 0, 0]') as cell:
        repeat(cell, 0.3, lambda _: cell.stream_pose(cell.state().arm.pose))
        assert ["singular posture" in text for text in warnings(cell)] == [True]


def test_a_stream_changes_between_joints_poses_and_twists_at_speed():
    with checked(FR3) as cell:
        arm = cell.state().arm
        model, turn = cell.models["arm"], lambda t: arm.cmd + 0.2 * t * ONE
        repeat(cell, 0.5, lambda t: cell.stream_joints(turn(t)), 50)
        repeat(cell, 0.5, lambda t: cell.stream_pose(model.fk(turn(t + 0.5))), 50)
        repeat(cell, 0.3, lambda _: cell.stream_twist([-0.02, 0.07, 0, 0, 0, 0.2]), 50)
        repeat(cell, 0.6, lambda t: cell.stream_joints(turn(min(t + 1.3, 1.5))), 50)
        assert np.diff(hand(cell)[40:560, 1]).min() > 0  # it never stops or turns back
        assert cell.state().arm.cmd == pytest.approx(turn(1.5), abs=1e-4)
        assert len(inner(cell).master.sequencer.unfinished) == 1 and not warnings(cell)


def test_a_chunk_turns_the_hand_and_steers_the_elbow():
    with checked(K1207) as cell:
        arm, share = cell.state().arm, np.sin(np.pi * TIMES / 2) ** 2
        poses = [arm.pose @ ulna.pose(rpy=[0.2 * s, 0, 0.4 * s]) for s in share]
        cell.stream_chunk(2 * TIMES, poses, arm_angles=arm.arm_angle + 0.3 * share)
        for k in (9, 19):
            cell.sleep(1.0)
            assert cell.state().arm.pose == pytest.approx(poses[k], abs=3e-3)
            assert cell.state().arm.arm_angle == pytest.approx(
                arm.arm_angle + 0.3 * share[k], abs=5e-3
            )


@pytest.mark.parametrize("first", [-0.3, 0.0, 0.04, 0.3])
def test_a_chunk_that_disagrees_or_is_late_is_joined_gently(first):
    with checked(FR3) as cell:
        start = cell.state().arm.pose
        cell.stream_chunk(TIMES, along(start, 0.05 * TIMES))
        cell.sleep(0.5)
        times = first + 1.2 * (TIMES - TIMES[0])
        aside = ulna.pose([0.005, 0, 0]) @ start
        cell.stream_chunk(times, along(aside, 0.05 * (0.5 + times)))
        cell.sleep(0.7)
        path = hand(cell)[150:] - start[:3, 3]
        assert path[-1] == pytest.approx([0.005, 0.06, 0], abs=1e-4)
        assert path[:, 0].max() < 0.00505 and 400 * np.diff(path[:, 1]) == pytest.approx(
            0.05, rel=0.02
        )
        assert 400**2 * np.abs(np.diff(path, 2, axis=0)).max() < 2.0  # m/s^2


def test_a_chunk_replaces_all_of_the_last_from_where_the_arm_is():
    with checked(FR3) as cell:
        start = cell.state().arm.pose
        cell.stream_chunk([2.0], along(start, [0.2]))
        cell.sleep(0.5)
        cell.stream_chunk([1.0], [start])
        cell.sleep(1.4)
        y = hand(cell)[:, 1] - start[1, 3]
        assert y.max() == pytest.approx(0.05, abs=0.002) and abs(y[-1]) < 1e-6 and y.min() > -1e-5
        assert np.diff(y).min() * 400 > -0.075 and cell.state().state == "idle"


def test_no_chunk_is_lost_as_the_last_falls_silent():
    with checked(FR3) as cell:
        start = cell.state().arm.cmd
        for k, wait in enumerate(np.arange(0.3, 0.335, 0.004), start=1):
            cell.stream_chunk([0.2], joints=[start + 1e-3 * k * ONE], timeout=0.01)
            cell.sleep(wait)
            assert cell.state().arm.cmd[0] - start[0] == pytest.approx(1e-3 * k, abs=1e-5)


def test_targets_that_repeat_or_come_out_of_order_are_dropped_with_a_warning():
    with checked(FR3) as cell:
        start = cell.state().arm.pose

        def send(t):
            for age in (0, 0, 0.3):
                cell.stream_pose(along(start, [0.05 * (t - age)])[0], stamp=t - age)

        repeat(cell, 1, send)
        assert np.diff(hand(cell)[:, 1]).min() > -1e-9 and len(warnings(cell)) == 1
        assert "dropped" in warnings(cell)[0] and hand(cell)[-1, 1] > 0.04


def test_the_gripper_rides_with_targets_and_keeps_a_chunks_times():
    with checked(FR3 + "gripper = {}\n") as cell:
        arm, width = cell.state().arm, lambda: cell.state().arm["gripper_width"]
        repeat(
            cell, 1, lambda _: cell.stream_joints(arm.cmd, gripper={"width": 0.04, "speed": 0.1})
        )
        assert width() == pytest.approx(0.04, abs=0.001)
        cell.stream_chunk(TIMES, [arm.pose] * 20, gripper=np.where(TIMES < 0.5, 0.04, 0.03))
        cell.sleep(0.48)
        assert width() == pytest.approx(0.04, abs=0.001)
        cell.sleep(0.45)
        assert width() == pytest.approx(0.03, abs=0.001)
        for end in (cell.cancel, lambda: cell.stream_chunk(TIMES, [arm.pose] * 20)):
            cell.stream_chunk([0.2], [arm.pose], gripper=0.0)
            cell.sleep(0.1)
            end()
            cell.sleep(0.4)
            assert width() == pytest.approx(0.03, abs=0.001)


def test_a_width_that_is_given_once_in_a_burst_is_kept():
    with checked(FR3 + "gripper = {}\n") as cell:
        pose = cell.state().arm.pose
        repeat(cell, 0.3, lambda _: cell.stream_pose(pose))
        cell.stream_pose(pose, gripper=0.07)
        repeat(cell, 0.7, lambda _: cell.stream_pose(pose))
        assert cell.state().arm["gripper_width"] == pytest.approx(0.07, abs=0.001)


def test_set_may_follow_the_first_target_at_once():
    with checked(FR3 + "gripper = {}\n") as cell:
        for width in (0.07, 0.06):
            cell.cancel()
            cell.stream_pose(cell.state().arm.pose, timeout=1)
            cell.set(gripper={"width": width})
            cell.sleep(0.6)
            assert cell.state().arm["gripper_width"] == pytest.approx(width, abs=0.001)


def test_an_override_scales_a_stream_and_a_pause_holds_it_on_its_line():
    with checked(FR3 + "gripper = {}\n") as cell:
        arm = cell.state().arm
        goal, width = along(arm.pose, [0.3])[0], arm["gripper_width"]
        cell.set_speed(0.25)
        repeat(cell, 1, lambda _: cell.stream_pose(goal))
        assert 400 * np.diff(hand(cell)[-50:, 1]) == pytest.approx(0.125, rel=0.01)
        cell.pause()
        repeat(cell, 0.6, lambda _: cell.stream_pose(goal, gripper=0.06))
        assert not np.ptp(commands(cell)[-100:], axis=0).any()
        assert cell.state().arm["gripper_width"] == width
        cell.resume()
        cell.set_speed(1)
        repeat(cell, 1.2, lambda _: cell.stream_pose(goal, gripper=0.06))
        assert cell.state().arm.pose == pytest.approx(goal, abs=5e-4)
        assert cell.state().arm["gripper_width"] < width - 0.01
        assert distance_from_line(hand(cell), hand(cell)[0], goal[:3, 3]).max() < 1e-4


@pytest.mark.parametrize(("lease", "stops"), [(None, 0.5), (2, 2.0)])
def test_a_client_that_falls_silent_in_mid_chunk_stops_the_arm_after_its_lease(lease, stops):
    with checked(FR3) as cell:
        if lease:
            cell.request("lease", seconds=lease)
        cell.stream_chunk([5], along(cell.state().arm.pose, [0.25]))
        inner(cell).advance(round((stops + 0.5) * 1e9))  # with no heartbeats
        assert np.ptp(hand(cell)[:, 1]) == pytest.approx(0.05 * stops, abs=0.002)
        assert warnings(cell) == ["the commanding client fell silent"]


def test_bad_targets_are_refused_before_anything_moves():
    with checked(FR3) as cell:
        q, pose = cell.state().arm.cmd, cell.state().arm.pose
        for words, call in {
            "joints: has the shape .6,.. Give 7": lambda: cell.stream_joints(q[:6]),
            "joint 2 at -29.* outside its range": lambda: cell.stream_joints(np.degrees(q)),
            "finite": lambda: cell.stream_joints(q * np.nan),
            "has no gripper": lambda: cell.stream_joints(q, gripper=0.04),
            "delay": lambda: cell.stream_pose(pose, delay=300),
            "times: do not increase": lambda: cell.stream_chunk([0.2, 0.1], joints=[q, q]),
            "from now": lambda: cell.stream_chunk([1.7e9], [pose]),
            "poses or joints": lambda: cell.stream_chunk([1]),
            "Give 2 x 4 x 4": lambda: cell.stream_chunk([1, 2], [pose]),
            "transposed": lambda: cell.stream_chunk([1], [pose.T]),
            "gripper: has the shape": lambda: cell.stream_chunk([1, 2], [pose] * 2, gripper=[0]),
            "place the elbow": lambda: cell.stream_chunk([1], joints=[q], arm_angles=[0]),
            "times.*100": lambda: cell.stream_chunk(np.arange(101) / 50, [pose] * 101),
            "at most 100 targets": lambda: cell.stream_chunk(np.arange(400) / 50, [pose] * 400),
            "seconds.*5": lambda: cell.request("lease", seconds=6),
        }.items():
            with pytest.raises(ulna.InputError, match=words):
                call()
        assert cell.state().state == "idle"
        cell.stream_chunk(np.arange(100) / 50, [pose] * 100, arm_angles=np.zeros(100))


def test_a_group_keeps_the_speed_of_a_twist_that_both_shifts_and_turns_it():
    with checked("fr3-pair") as cell:
        start = cell.state().groups["both"]
        repeat(cell, 1, lambda _: cell.stream_twist([0.05, 0, 0, 0, 0, 0.1], arm="both"))
        end = cell.state().groups["both"]
        assert (end[0, 3] - start[0, 3], end[1, 0]) == pytest.approx((0.046, 0.092), rel=0.05)
