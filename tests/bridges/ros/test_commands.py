"""What ROS commands do to a cell in lockstep. Nothing here opens a socket."""

import math
import time
from contextlib import contextmanager

import numpy as np
import pytest
from support.runs import cell_of, lockstep

from ulna.bridges.ros import messages as ros
from ulna.bridges.ros.commands import Commands
from ulna.bridges.ros.frames import Frames, row_of
from ulna.bridges.ros.trajectories import Waypoints
from ulna.common.poses import pose
from ulna.common.ros.messages import Duration, Header, Time, stamp

FR3 = """
[[arm]]
model = "fr3"
start = [0, -0.5, 0, -2.1, 0, 1.6, 0]
mount = { position = [0.1, 0, 0], rpy = [0, 0, 1.5707963267948966] }
"""


class Rig:
    def __init__(self, cell):
        self.cell, self.frames, self.said = cell, Frames(cell), []
        self.commands = Commands(cell, self.frames, lambda _, text: self.said.append(text))

    def arm(self, name="arm"):
        return self.cell.state().arms[name]

    def send(self, command, unit="arm", age=0.0):
        self.commands.take(unit, command, self.cell.state(), age)

    def run(self, seconds, repeat=None, unit="arm"):
        for _ in range(round(seconds / 0.05)):
            if repeat:
                self.send(repeat, unit)
            self.cell.sleep(0.05)
            self.commands.watch(self.cell.state())

    def finish(self):
        for _ in range(200):
            self.run(0.05)
            if not self.cell.status()["commanded"]:
                return
        raise AssertionError("the bridge keeps command of the cell")

    def trajectory(self, times, rows, velocities=None, arm="arm", names=None, ahead=None):
        """With the joints in reverse order."""
        names = self.frames.trees[arm].joints if names is None else names
        velocities = [[]] * len(rows) if velocities is None else velocities
        points = [
            ros.JointTrajectoryPoint(
                [*q][::-1], [*qd][::-1], [], [], Duration(*divmod(round(t * 1e9), 10**9))
            )
            for t, q, qd in zip(times, rows, velocities, strict=True)
        ]
        return ros.JointTrajectory(header(ahead=ahead), names[::-1], points)


@contextmanager
def rig_of(source):
    with lockstep(source) as cell:
        yield Rig(cell)


@pytest.fixture
def rig():
    with rig_of(FR3) as rig:
        yield rig


def header(frame="", ahead=None):
    return Header(Time(0, 0) if ahead is None else stamp(time.time() + ahead), frame)


def twist(*linear, frame=""):
    return ros.TwistStamped(header(frame), ros.Twist(ros.Vector3(*linear), ros.Vector3(0, 0, 0)))


def target(row, frame=""):
    return ros.PoseStamped(header(frame), ros.Pose(ros.Point(*row[:3]), ros.Quaternion(*row[3:])))


def test_sparse_points_are_passed_on_time_and_the_cell_is_let_go(rig):
    start = rig.arm().cmd
    rows = start + np.outer([0.2, 0.5, 0.1], [1, 0.5, 0, 0.3, -1, 0, 0.7])
    rig.send(rig.trajectory([1, 2, 3], rows))
    rig.run(0.2)  # every replay starts this late
    for row in rows:
        rig.run(1)
        assert rig.arm().cmd == pytest.approx(row, abs=0.01)
    rig.finish()
    assert rig.arm().cmd == pytest.approx(rows[-1], abs=1e-4) and rig.said == []
    assert not [event for event in rig.cell.events() if event["level"] != "info"]


def test_a_stamp_in_the_future_delays_the_start(rig):
    start = rig.arm().cmd
    rig.send(rig.trajectory([0, 0.6], [start, start + 0.1], ahead=3))
    rig.run(1)
    assert rig.arm().cmd == pytest.approx(start, abs=1e-3)
    rig.finish()
    assert rig.arm().cmd == pytest.approx(start + 0.1, abs=1e-4)


@pytest.mark.parametrize("times", [[1], [0.8, 1.4]])
def test_a_new_trajectory_replaces_the_old_and_an_empty_one_cancels(rig, times):
    start = rig.arm().cmd
    long = rig.trajectory([2, 4], [start + 0.3, start + 0.6])
    rig.send(long)
    rig.run(1)
    rig.send(rig.trajectory(times, [start - 0.1 * t for t in times]))
    rig.finish()
    assert rig.arm().cmd == pytest.approx(start - 0.1 * times[-1], abs=1e-4)
    rig.send(long)
    rig.run(1)
    rig.send(rig.trajectory([], [], names=[]))
    rig.finish()
    assert -0.05 < rig.arm().cmd[0] < 0.2 and rig.cell.state().state == "idle" and rig.said == []


def test_setpoints_as_a_servo_sends_them_are_followed_without_stops(rig):
    start, speeds = rig.arm().cmd, []
    for k in range(1, 51):
        rig.send(rig.trajectory([0.02], [start + 0.004 * k]))
        rig.cell.sleep(0.02)
        speeds.append(rig.arm()["cmd_qd"][0])
    assert speeds[20:] == pytest.approx([0.2] * 30, rel=0.05)
    rig.finish()
    assert rig.arm().cmd == pytest.approx(start + 0.2, abs=1e-4) and rig.said == []


def test_bad_commands_are_refused_and_say_why(rig):
    q, names, make = rig.arm().cmd, rig.frames.trees["arm"].joints, rig.trajectory
    here = row_of(rig.arm().pose)
    refusals = [
        (make([1], [q[:6]], names=names[:6]), f"leaves out {names[6]}"),
        (make([1], [q], names=["elbow", *names[1:]]), "no joint 'elbow'"),
        (make([1], [q], names=[names[1], *names[1:]]), "twice"),
        (make([1, 2], [q, q[:6]]), "points[1].positions"),
        (make([1], [q * math.nan]), "points[0].positions"),
        (make([1, 2], [q, q], [q * 0, []]), "points[1].velocities"),
        (make([1, 1], [q, q]), "times do not rise"),
        (make([-1], [q]), "times do not rise"),
        (make([1e9], [q]), "it lasts"),
        (make(range(10_001), [q] * 10_001), "10001 points"),
        (make([0, 2], [q + 0.3, q]), "it starts 0.3 rad from"),
        (make([0.01], [q + 0.3]), "it starts"),
        (make([0, 1e-3], [q, q + 0.3]), "300 rad/s"),
        (make([1, 2], [q, q], [q * 0 + 50, q * 0]), "50 rad/s"),
        (make([9], [q + 3.5]), "range"),
        (make([1], [q], ahead=-60), "in the past"),
        (make([5, 9], [q, q + 3.5]), "range"),
        (make([1], [q], ahead=600), "in the future"),
        (target([*here[:3], 0, 0, 0, 0]), "Normalise"),
        (target([math.inf, *here[1:]]), "not finite"),
        (target(here, "base_link"), "'base_link' is not known"),
        (twist(math.nan, 0, 0), "not finite"),
        (twist(0.1, 0, 0, frame="\x1b[2J"), "'\\x1b[2J' is not known"),
    ]
    for command, reason in refusals:
        rig.said.clear()
        rig.commands._refusals.clear()
        rig.send(command)
        assert reason in rig.said[0], rig.said
    rig.send(make([1], [q + 0.1]), age=30)
    assert "sent 30.0 s ago" in rig.said[-1]
    rig.send(twist(0.1, 0, 0), age=0.5)  # its sender has let go since
    assert "sent 0.5 s ago" in rig.said[-1]
    rig.finish()
    assert rig.arm().cmd == pytest.approx(q, abs=1e-9)


def test_a_pose_is_in_its_headers_frame_and_one_is_enough(rig):
    base = rig.frames.trees["arm"].links[0]
    goal = pose([-0.15, 0.1, -0.2]) @ rig.arm().pose
    rig.send(target(row_of(np.linalg.inv(pose([0.1, 0, 0], [0, 0, math.pi / 2])) @ goal), base))
    rig.finish()
    assert rig.arm().pose == pytest.approx(goal, abs=2e-3) and rig.said == []
    rig.send(target(row_of(pose([0, 1, 0]) @ goal), "world"))
    rig.finish()
    assert "from the last pose" in rig.said[0]


def test_twists_take_their_axes_from_the_header_and_time_out(rig):
    base = rig.frames.trees["arm"].links[0]
    for frame, direction in (("", [1, 0, 0]), (base, [0, 1, 0]), ("arm/tip", None)):
        before = rig.arm().pose
        rig.run(0.5, twist(0.1, 0, 0, frame=frame))
        rig.finish()
        moved = rig.arm().position - before[:3, 3]
        assert 0.04 < np.linalg.norm(moved) < 0.09
        assert moved / np.linalg.norm(moved) == pytest.approx(direction or before[:3, 0], abs=0.02)
    rig.run(0.2, twist(0.1, 0, 0))
    rig.run(1.5, twist(0, 0, 0))
    assert not rig.cell.status()["commanded"], "a joystick at rest holds the cell"


def test_a_stream_does_not_resume_after_a_stop_and_a_reset(rig):
    rig.run(0.2, down := twist(0, 0, -0.05))
    rig.cell.stop()
    rig.run(0.5, down)
    rig.cell.reset()
    height = rig.arm().position[2]
    rig.run(2.5, down)
    assert rig.arm().position[2] == pytest.approx(height, abs=1e-3)
    assert 2 <= len(rig.said) <= 3 and "nothing resumes" in rig.said[-1]
    rig.run(2.1)
    rig.run(0.5, down)
    assert rig.arm().position[2] < height - 0.01


def test_a_slow_sender_does_not_resume_after_a_reset_that_it_never_saw(rig):
    rig.send(move := rig.trajectory([1], [rig.arm().cmd + 0.2]))
    rig.cell.stop()
    rig.run(0.3)
    rig.cell.reset()
    rig.send(move)
    assert "nothing resumes" in rig.said[0] and rig.cell.state().state == "idle"


def test_two_arms_run_side_by_side_and_their_group_takes_twists():
    with rig_of(cell_of("dual-bar")) as rig:
        before = rig.cell.state().groups["bar"]
        rig.run(0.5, twist(0, 0, -0.05), "bar")
        rig.finish()
        assert rig.cell.state().groups["bar"][2, 3] < before[2, 3] - 0.02
    with rig_of(cell_of("dual-bar").split("[[group]]")[0]) as rig:
        goals = {arm: rig.arm(arm).cmd + 0.05 for arm in ("left", "right")}
        bare = [joint.name for joint in rig.cell.models["left"].joints]
        for arm, names in (("left", None), ("right", bare)):
            rows = [goals[arm] - 0.02, goals[arm]]
            rig.send(rig.trajectory([0.5, 1], rows, arm=arm, names=names), arm)
        rig.run(1.3)
        for arm, goal in goals.items():
            assert rig.arm(arm).cmd == pytest.approx(goal, abs=1e-3), rig.said


def test_a_rail_is_a_joint_like_the_others():
    with rig_of(cell_of("rail-reach")) as rig:
        start = rig.arm().cmd
        rig.send(rig.trajectory([0.7, 1.4], [start + 0.02, start + 0.04]))
        rig.finish()
        assert rig.arm().cmd == pytest.approx(start + 0.04, abs=2e-3) and rig.said == []


def test_samples_lie_on_the_cubics_and_never_overshoot_without_velocities():
    random = np.random.default_rng(0)
    t, cubic = np.cumsum(random.uniform(0.01, 1, 9)), np.polynomial.Polynomial([1, -2, 0.5, 0.1])
    times, q = Waypoints(t, cubic(t)[:, None], cubic.deriv()(t)[:, None]).samples()
    assert q[:, 0] == pytest.approx(cubic(times)) and np.diff(times).max() < 0.12
    points = random.normal(size=(9, 7))
    times, q = Waypoints(t, points, None).samples()
    i = np.searchsorted(t, times[:-1], "right") - 1
    assert ((q[:-1] - points[i]) * (q[:-1] - points[i + 1]) <= 1e-12).all()
