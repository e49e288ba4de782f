"""The LeRobot bridge without LeRobot, in lockstep. `lerobot_commands.py` has the real commands."""

import subprocess
import sys

import numpy as np
import pytest
from support.models import bare_arm
from support.runs import cell_of, lockstep
from support.streams import FR3, checked, commands, hand, repeat

import ulna
from ulna.bridges.lerobot.features import quaternion, rotation_vector
from ulna.bridges.lerobot.follower import Follower, FollowerOptions
from ulna.bridges.lerobot.leader import Leader
from ulna.common import poses, spatial

GRIPPING = FR3 + "gripper = {}\n"
DOWN = '[[arm]]\nmodel = "fr3"\nstart = [0, -0.5, 0, -2.1, 0, 1.6, 0]\n'  # a turn of exactly pi
TWO = "".join(
    f'{FR3}name = "{name}"\nmount = {{ position = [0, {y}, 0] }}\n{more}'
    for name, y, more in (("left", 0.6, "gripper = {}\n"), ("right", -0.6, ""))
)
JOINTS = [f"joint_{k}.pos" for k in range(1, 8)]
POSE = [f"ee.{axis}.pos" for axis in ("x", "y", "z", "wx", "wy", "wz")]
STILL = {"delta_x": 0, "delta_y": 0, "delta_z": 0, "gripper": 1}
DT = 0.0025


def follower(cell, **options):
    return Follower(cell, FollowerOptions(**options))


def here(robot):
    seen = robot.observe()
    return {key: seen[key] for key in robot.action_keys}


def moved(action, changes):
    return action | {key: action[key] + change for key, change in changes.items()}


def play(cell, robot, seconds, action):
    """LeRobot's loop at 30 Hz. Returns what it would record: the observations and the actions."""
    frames = []
    repeat(cell, seconds, lambda t: frames.append((robot.observe(), robot.send(action(t)))), 30)
    return tuple(zip(*frames, strict=True))


def table(frames, keys):
    return np.array([[frame[key] for key in keys] for frame in frames])


def top_speed(rows):
    return np.abs(np.diff(rows, axis=0)).max() / DT


def test_rotation_vectors_are_the_kernels_rotations_and_never_jump():
    random = np.random.default_rng(0)
    for turn in (np.zeros(3), np.array([np.pi, 0, 0]), *random.normal(size=(20, 3))):
        rotation = spatial.from_quaternion(*quaternion(turn))
        assert np.allclose(rotation, spatial.exp(tuple(turn)))
        for sign in (1, -1):
            near = turn + 0.01 * random.normal(size=3)
            assert np.allclose(rotation_vector(sign * quaternion(turn), near), turn)


def test_it_imports_nothing_compiled():
    modules = "ulna.bridges.lerobot.follower, ulna.bridges.lerobot.leader"
    code = f"import sys, {modules}; assert not {{'numba', 'mujoco'}} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_an_encoder_cannot_outrank_the_driver():
    take = "os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))"
    code = f"""
import os, subprocess, sys
from ulna.bridges.lerobot.priority import forgo_real_time
forgo_real_time()
subprocess.run([sys.executable, "-c", "import os; {take}"])
{take}
"""
    errors = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert errors.count("PermissionError") == 2


def test_joints_and_a_gripper_follow_and_reach_the_last_action(caplog):
    with checked(GRIPPING) as cell:
        robot = follower(cell)
        assert robot.action_keys == robot.observation_keys == [*JOINTS, "gripper.pos"]
        start = here(robot)
        seen, sent = play(
            cell,
            robot,
            1,
            lambda t: moved(start, {"joint_1.pos": t**2 / 2, "gripper.pos": -t / 20}),
        )
        assert np.abs(table(seen, JOINTS) - table(sent, JOINTS)).max() < 0.07
        robot.finish()
        assert here(robot) == pytest.approx(sent[-1], abs=5e-3)
    assert "action" not in caplog.text


@pytest.mark.parametrize("action", ["joints", "pose"])
def test_a_far_action_is_approached_slowly_at_the_start_and_in_a_stream(action, caplog):
    with checked(GRIPPING) as cell:
        robot = follower(cell, action=action)
        first = moved(
            here(robot), {"joint_1.pos": 0.2} if action == "joints" else {"ee.y.pos": 0.05}
        )
        play(cell, robot, 0.2, lambda _: first)
        jump = moved(first, {"joint_3.pos" if action == "joints" else "arm_angle.pos": 0.35})
        play(cell, robot, 0.1, lambda _: jump)
        assert caplog.text.count("Approaching") == 2
        assert here(robot) == pytest.approx(jump, abs=2e-3)
        assert top_speed(hand(cell)) < 0.2
        # An elbow's swing turns joint 1 twice as far.
        assert top_speed(commands(cell)) < (0.45 if action == "joints" else 0.7)


def test_a_leader_that_moves_during_a_silence_or_an_approach_is_approached_again(caplog):
    with checked(FR3) as cell:
        robot = follower(cell)
        start = here(robot)
        play(cell, robot, 0.1, lambda _: start)
        cell.sleep(1)
        robot.send(moved(start, {"joint_1.pos": 0.1}))
        robot.send(moved(start, {"joint_1.pos": 0.25}))
        assert caplog.text.count("Approaching") == 2 and top_speed(commands(cell)) < 0.31


def test_a_hand_that_points_down_keeps_its_sign():
    with checked(DOWN) as cell:
        robot = follower(cell, action="pose")
        assert robot.observation_keys == [*POSE, "arm_angle.pos", *JOINTS]
        start = here(robot)
        assert start["ee.wx.pos"] == pytest.approx(np.pi)
        # Every other action is the same rotation, the other way round.
        sides = iter([0, -2 * np.pi] * 30)
        seen, sent = play(
            cell,
            robot,
            1.5,
            lambda t: moved(start, {"ee.wx.pos": 0.1 * np.sin(4 * t) + next(sides)}),
        )
        for frames in (seen, sent):
            turns = table(frames, POSE)[:, 3]
            assert np.pi - 0.11 < turns.min() < np.pi - 0.05 < np.pi + 0.05 < turns.max() < 3.3
        robot.finish()
        turn = tuple(table(sent, POSE)[-1, 3:])
        assert np.allclose(
            cell.state().arm.pose[:3, :3], poses.matrix(spatial.exp(turn))[:3, :3], atol=1e-3
        )
        assert follower(cell, action="pose").observe()["ee.wx.pos"] > 3


@pytest.mark.parametrize("action", ["joints", "pose"])
def test_a_gamepad_is_recorded_as_actions_that_replay(action):
    def stick(t):
        return STILL | ({"delta_y": 3, "gripper": 0} if 0.1 < t < 0.6 else {"gripper": -1})

    with checked(GRIPPING) as cell:
        robot = follower(cell, action=action)
        before = cell.state().arm.position
        seen, sent = play(cell, robot, 1, stick)
        assert cell.state().arm.position - before == pytest.approx([0, 0.047, 0], abs=0.004)
        assert [sent[0]["gripper.pos"], sent[-1]["gripper.pos"]] == [0.085, 0]
    with checked(GRIPPING) as cell:
        frames = iter(sent)
        again, _ = play(cell, follower(cell, action=action), 1, lambda _: next(frames))
        assert np.abs(table(again, JOINTS) - table(seen, JOINTS)).max() < 0.005


def test_two_arms():
    with checked(TWO) as cell:
        robot = follower(cell)
        left, right = ([f"{arm}_{key}" for key in JOINTS] for arm in ("left", "right"))
        assert robot.action_keys == [*left, "left_gripper.pos", *right]
        goal = moved(here(robot), {left[0]: 0.1, right[1]: -0.15})
        with pytest.raises(ulna.InputError, match=r"right_joint_7\.pos: is nan"):
            robot.send(goal | {right[6]: float("nan")})
        with pytest.raises(ulna.InputError, match=r"--robot\.arms=\[left\]"):
            robot.send(STILL)
        assert not cell.status()["commanded"]
        robot.send(goal)
        assert here(robot) == pytest.approx(goal, abs=1e-3)
        assert follower(cell, arms=["right"]).action_keys == JOINTS


def test_a_rail_is_joint_1_and_six_joints_have_no_arm_angle(tmp_path):
    (tmp_path / "six.urdf").write_text(bare_arm(6))
    with lockstep(f'[[arm]]\nmodel = "{tmp_path}/six.urdf"\n') as cell:
        assert follower(cell, action="pose").action_keys == POSE
    with checked(cell_of("rail-reach")) as cell:
        robot = follower(cell)
        assert len(robot.action_keys) == 8
        robot.send(moved(here(robot), {"joint_1.pos": 0.04}))
        assert cell.state().arm.q[0] == pytest.approx(0.04, abs=1e-3)
        assert top_speed(commands(cell)) < 0.1


def test_bad_actions_and_options_move_nothing(caplog):
    with lockstep(GRIPPING) as cell:
        joints, pose = follower(cell), follower(cell, action="pose")
        q, at = here(joints), here(pose)
        for robot, action, words in (
            (joints, q | {"joint_4.pos": -130}, "joint_4.pos: -130 is outside .* radians"),
            (joints, q | {"joint_2.pos": None}, "joint_2.pos: is None"),
            (joints, q | {"gripper.pos": 100}, "metres, from 0 to 0.085"),
            (joints, q | {"joint_8.pos": 0}, "only 7 joints"),
            (joints, {"joint_1.pos": 0}, "joint_2.pos: is missing"),
            (joints, at, "has ee.x.pos.* takes joint_1.pos.* --robot.action"),
            (joints, {}, "has nothing"),
            (joints, STILL | {"delta_z": np.inf}, "delta_z: is inf"),
            (
                pose,
                at | {"ee.x.pos": 400},
                "400 m from arm's hand, which is too far. Check its units",
            ),
            (pose, at | {"ee.wx.pos": 180}, "radians"),
            (pose, at | {"arm_angle.pos": 45}, "radians"),
        ):
            with pytest.raises(ulna.InputError, match=words):
                robot.send(action)
        for options in ({"action": "ee"}, {"arms": ["x"]}, {"max_gap": np.nan}):
            with pytest.raises(ulna.InputError, match=f"^{next(iter(options))}: "):
                follower(cell, **options)
        assert not cell.status()["commanded"]
        for _ in range(2):
            assert joints.send(q | {"gripper.pos": -0.002, "x.vel": 0})["gripper.pos"] == 0
        assert caplog.text.count("no x.vel") == 1
        del cell.description["grippers"]
        with pytest.raises(ulna.InputError, match="older Ulna"):
            follower(cell)


def test_a_stop_ends_it_even_if_it_was_reset_unseen():
    with lockstep(FR3) as cell:
        robot, busy = follower(cell), follower(cell)
        start = here(robot)
        play(cell, robot, 0.1, lambda _: start)
        cell.stop("the door is open")
        with pytest.raises(ulna.CellError, match=r"the door is open.*ulna reset"):
            robot.observe()
        cell.reset()
        for each in (robot, busy):
            with pytest.raises(ulna.CellError, match="start again"):
                each.send(start)
        follower(cell).send(start)


def test_an_approach_does_not_undo_a_bound_that_has_fired():
    with checked(FR3) as cell:
        robot = follower(cell, stream={"bounds": [{"time": 1.2, "on_trip": "end_step"}]})
        start = here(robot)
        first = moved(start, {"joint_1.pos": 0.1})
        robot.send(first)
        play(cell, robot, 1.1, lambda _: first)
        cell.sleep(0.3)
        with pytest.raises(ulna.CellError, match="time bound fired"):
            robot.send(start)
        assert here(robot) == pytest.approx(first, abs=1e-3)


def test_it_waits_out_a_pause_and_then_approaches(monkeypatch, caplog):
    with checked(FR3) as cell:
        robot, sleep = follower(cell), cell.sleep
        start = here(robot)
        play(cell, robot, 0.1, lambda _: start)
        cell.pause()
        monkeypatch.setattr(cell, "sleep", lambda seconds: (sleep(seconds), cell.resume()))
        robot.send(moved(start, {"joint_1.pos": 0.2}))
        assert "paused" in caplog.text and top_speed(commands(cell)) < 0.45


def test_an_arm_that_is_held_back_says_so(caplog):
    with checked(FR3) as cell:
        robot = follower(cell, action="pose")
        start = here(robot)
        x, y, z = cell.state().arm.position
        cell.set_obstacle("wall", center=[x, y + 0.2, z], size=[0.6, 0.02, 0.6])
        with pytest.raises(ulna.CellError, match="approach to the action fell short"):
            play(cell, robot, 3, lambda t: moved(start, {"ee.y.pos": 0.2 * t}))
        robot.finish()
        assert "was not reached" in caplog.text


def test_a_soft_arm_follows_a_leader_that_is_led_by_hand(caplog):
    soft = FR3 + 'driver = { mode = "torque" }\n'
    push = "sim = { pushes = [{ force = [0, 8, 0], time = 0.2, duration = 0.6, ramp = 0.2 }] }\n"
    with lockstep(soft + push) as led, checked(soft) as cell:
        leader, robot = Leader(led), follower(cell, action="pose")
        leader.guide()
        seen, sent = play(cell, robot, 1.5, lambda _: (led.sleep(1 / 30), leader.read())[1])
        assert sent[-1]["ee.y.pos"] > 0.02
        assert table(seen, JOINTS)[-1] == pytest.approx(led.state().arm.q, abs=0.01)
        assert not caplog.text
        led.cancel()
        led.sleep(0.5)
        with pytest.raises(ulna.CellError, match="cancelled"):
            leader.read()
    with lockstep(FR3) as stiff, pytest.raises(ulna.InputError, match="torque"):
        Leader(stiff).guide()
