"""Streamed targets, sent through the master's request decoder in lockstep."""

from contextlib import contextmanager

import msgspec
import numpy as np
import pytest
from support.runs import K1207, assert_within_limits, hand_path

import ulna
from ulna.master.endpoint.commands import Commands
from ulna.master.scenario.loading import parse_scenario
from ulna.master.supervision import cell as cells
from ulna.master.supervision.loop import Master
from ulna.shm.layouts import A_STATE
from ulna.shm.process import SECOND, Lockstep

MODEL = ulna.load_model("k1207")
START = MODEL.fk(np.radians([-90, -43.3, 0, -101, -180, -54.3, -90]))


def commanded(targets, seconds):
    """The driver's commands, when each of (time, arguments) is streamed in its turn."""
    targets = list(targets)
    with ticking() as (master, commands, advance):
        while master.now < seconds * SECOND:
            advance()
            request = {"op": "ping"}
            while targets and targets[0][0] * SECOND <= master.now:
                request = {"op": "stream", "args": targets.pop(0)[1]}
            reply = commands.answer(b"client", msgspec.msgpack.encode(request))
            assert "error" not in msgspec.msgpack.decode(reply)
        cmd = master.cell.bus.reader("arm", A_STATE).drain()["cmd"][:, :7]
    assert_within_limits(cmd, MODEL)
    return cmd


@contextmanager
def ticking():
    cells.warm(behaviours=False)
    with cells.Cell(parse_scenario(K1207), True, None, False) as cell:
        master = Master(cell)
        commands = Commands(master, None, serving=True)
        with Lockstep(cell.processes) as lockstep:

            def advance():
                lockstep.run_until(now := master.now + cells.MASTER_PERIOD)
                master.tick(now)
                commands.tick()

            master.begin(1)
            yield master, commands, advance


def circle(t):
    angle = 1.5 * (t - np.tanh(t))
    return START[:3, 3] + 0.08 * np.array([np.sin(angle), 0 * t, 1 - np.cos(angle)]).T


@pytest.mark.parametrize(("rate", "delay"), [(10, 0.3), (90, 0.11)])
def test_uneven_poses_become_smooth_motion(rate, delay):
    times = 0.1 + np.cumsum(np.random.default_rng(rate).uniform(0.4, 1.6, 4 * rate) / rate)
    poses = [{"position": circle(t).tolist(), "rpy": [-np.pi / 2, 0, 0]} for t in times]
    cmd = commanded(zip(times, ({"pose": pose} for pose in poses), strict=True), 3.8)
    hand = hand_path(MODEL, cmd)[:, :3, 3]
    t = 0.0025 * np.arange(len(hand))
    assert np.linalg.norm(hand - circle(t), axis=1).max() < 0.12 * delay
    speed = np.linalg.norm(np.diff(hand[t > 2.5], axis=0), axis=1) / 0.0025
    assert speed.min() > 0.07 and speed.max() < 0.17  # the target's is 0.12 m/s
    assert np.linalg.norm(np.diff(hand[t > 1], 2, axis=0), axis=1).max() / 0.0025**2 < 1.0


def test_a_twist_moves_the_hand_until_the_stream_dies():
    times = np.arange(0.1, 1.1, 0.05)
    cmd = commanded([(t, {"twist": [0, 0, 0.1, 0, 0, 0]}) for t in times], 2.5)
    moved = MODEL.fk(cmd[-1])[:3, 3] - START[:3, 3]
    assert moved == pytest.approx([0, 0, 0.1 * (0.95 + 0.3 - 0.1)], abs=0.01)
    assert np.ptp(cmd[round(1.7 / 0.0025) :], axis=0).max() == 0


def test_wild_targets_never_break_a_limit():
    random = np.random.default_rng(3)
    poses = [
        {"position": random.uniform(-2, 2, 3).tolist(), "rpy": random.uniform(-3, 3, 3).tolist()}
        for _ in range(30)
    ]
    wild = {"speed": 50, "angular_speed": 50}
    cmd = commanded([(0.1 * i, {"pose": pose, **wild}) for i, pose in enumerate(poses)], 3)
    assert np.ptp(cmd, axis=0).max() > 0.2


def test_a_twist_drops_the_pose_that_came_before_it():
    far = {"pose": {"pose": (ulna.pose([0, -0.3, 0]) @ START).tolist()}, "speed": 0.1}
    still = [(t, {"twist": [0] * 6}) for t in np.arange(0.3, 1.5, 0.05)]
    cmd = commanded([(0.1, far), *still], 1.5)
    assert np.linalg.norm((MODEL.fk(cmd[-1]) - START)[:3, 3]) < 0.025


def test_bounds_outlast_a_pause_and_one_that_fires_ends_the_stream():
    up = {"twist": [0, 0, 0.05, 0, 0, 0], "timeout": 0.05}
    with ticking() as (master, commands, advance):

        def ask(op, **args):
            advance()
            request = msgspec.msgpack.encode({"op": op, "args": args})
            return msgspec.msgpack.decode(commands.answer(b"client", request)).get("error", "")

        assert not ask(
            "stream", **up, parameters={"bounds": [{"time": 0.5, "on_trip": "end_step"}]}
        )
        for _ in range(30):
            ask("ping")
        assert master.sequencer.finished[-1].status == "stopped"
        errors = [ask("stream", **up) for _ in range(100)]
        assert not any(errors[:45]) and all("time bound fired" in e for e in errors[70:])
        assert not ask("cancel") and not ask("stream", **up)
        assert not any(ask("stream", **up, parameters={"bounds": []}) for _ in range(80))


@pytest.mark.parametrize("elbow", [{}, {"arm_angle": 0.0}])
def test_a_twist_past_reach_stops_on_its_line(elbow):
    twist = {"twist": [0.1, 0.2, 0, 0, 0, 0], **elbow}
    cmd = commanded([(t, twist) for t in np.arange(0.1, 4, 0.05)], 4)
    moved = hand_path(MODEL, cmd[::10])[:, :3, 3] - START[:3, 3]
    assert np.linalg.norm(np.cross(moved, [0.1, 0.2, 0]), axis=1).max() / np.hypot(0.1, 0.2) < 1e-3
    assert 0.15 < moved[-1, 1] < 0.4 and np.ptp(cmd[-200:], axis=0).max() < 1e-4


def test_a_twist_that_ends_with_a_joint_near_full_speed_stops_on_its_line():
    speeds = [(t, 0.25 if t < 1.15 else -0.25 if t < 2.1 else 0.0) for t in np.arange(0.1, 3, 0.02)]
    cmd = commanded([(t, {"twist": [0, v, 0, 0, 0, 0]}) for t, v in speeds], 3)
    moved = hand_path(MODEL, cmd[::5])[:, :3, 3] - START[:3, 3]
    assert np.abs(np.diff(cmd, axis=0)).max() * 400 > 1.0 and np.ptp(cmd[-50:], axis=0).max() < 1e-4
    assert np.abs(moved[:, [0, 2]]).max() < 1e-3
