"""The bridge against real rclpy. This file is also the script that runs them.

The arm moves in lockstep, where a busy machine is no fault. Then `ulna ros` has a served cell.
"""

import os
import signal
import subprocess
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import yaml
from support.ros_namespace import peer, run, spin_until

SCENARIO = """
object = [{ name = "table", center = [0.4, 0, -0.1], size = [1, 1, 0.05] }]
[[arm]]
model = "fr3"
start = [0, -0.5, 0, -2.1, 0, 1.6, 0]
mount = { position = [0.1, 0.2, 0], rpy = [0, 0, 0.3] }
tool = { position = [0, 0, 0.16], mass = 0.9, com = [0, 0, 0.06] }
gripper = {}
force_sensor = {}
"""


def test_an_rclpy_node_watches_moves_and_stops_the_arm_only_when_allowed(tmp_path):
    run(__file__, cwd=tmp_path)


@contextmanager
def running(*args):
    command = [sys.executable, "-m", "ulna", *args]
    with subprocess.Popen(command) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def bridged(cell, take_commands):
    """The bridge's loop, in a thread, until the cell seems to end."""
    from ulna.bridges.ros.bridge import bridge_cell
    from ulna.bridges.ros.node import Node
    from ulna.client.link import NoAnswer

    class Mortal:
        ended = False

        def __getattr__(self, name):
            if self.ended:
                raise NoAnswer
            return getattr(cell, name)

    with Node(None, "lo", "/ulna", print) as node, ThreadPoolExecutor() as threads:
        loop = threads.submit(bridge_cell, client := Mortal(), node, take_commands)
        try:
            yield node
        finally:
            client.ended = True
            assert isinstance(loop.exception(), NoAnswer), loop.result()


class Lab:
    """An rclpy node's view of the bridge."""

    def __init__(self, node):
        from geometry_msgs.msg import PoseStamped, TwistStamped, WrenchStamped
        from rcl_interfaces.msg import Log
        from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
        from sensor_msgs.msg import JointState
        from std_msgs.msg import Empty, String
        from trajectory_msgs.msg import JointTrajectory

        self.node, self.heard, self.advance = node, defaultdict(list), lambda: None
        self.latched = QoSProfile(depth=20, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self.listen(JointState, "/ulna/joint_states", 1)
        self.listen(WrenchStamped, "/ulna/arm/wrench", 1)
        self.listen(String, "/ulna/status", self.latched)
        self.listen(Log, "/rosout", self.latched)
        publisher = node.create_publisher
        self.trajectory = publisher(JointTrajectory, "/ulna/arm/joint_trajectory", self.latched)
        self.pose = publisher(PoseStamped, "/ulna/arm/target_pose", 1)
        self.twist = publisher(TwistStamped, "/ulna/arm/target_twist", qos_profile_sensor_data)
        self.stop = publisher(Empty, "/ulna/stop", 1)
        self.commands = self.trajectory, self.pose, self.twist, self.stop

    def listen(self, kind, topic, qos):
        self.node.create_subscription(kind, topic, self.heard[topic].append, qos)

    def until(self, condition, what):
        return spin_until(self.node, lambda: self.advance() or condition(), what)

    def last(self, topic):
        return self.until(lambda: self.heard[topic], topic)[-1]

    def logged(self, words, meanwhile=lambda: None):
        log = self.heard["/rosout"]
        self.until(lambda: meanwhile() or any(words in each.msg for each in log), words)

    def status(self):
        return self.last("/ulna/status").data

    def q(self):
        return np.array(self.last("/ulna/joint_states").position[:7])

    def send(self, times, rows):
        """With the joints in reverse order."""
        from rclpy.duration import Duration
        from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

        points = [
            JointTrajectoryPoint(positions=q[::-1], time_from_start=Duration(seconds=t).to_msg())
            for t, q in zip(times, np.array(rows).tolist(), strict=True)
        ]
        names = self.last("/ulna/joint_states").name[:7][::-1]
        self.trajectory.publish(JointTrajectory(joint_names=names, points=points))


def as_rviz(lab):
    """Subscribes late, to the topics of the shipped configuration."""
    from std_msgs.msg import String
    from visualization_msgs.msg import MarkerArray

    config = yaml.safe_load((Path(__file__).parents[3] / "deploy/ulna.rviz").read_text())
    _, robot, scene = config["Visualization Manager"]["Displays"]
    lab.listen(String, description := robot["Description Topic"]["Value"], lab.latched)
    lab.listen(MarkerArray, markers := scene["Topic"]["Value"], 5)  # RViz's default quality
    assert "<robot" in lab.last(description).data
    lab.heard[markers].clear()  # as when its fixed frame changes
    _, table = lab.last(markers).markers
    assert (table.header.frame_id, table.type, table.scale.z) == ("scene/table", table.CUBE, 0.05)
    for topic, latched in (("/tf", False), ("/tf_static", True)):  # as tf2's listener asks
        [info] = lab.node.get_publishers_info_by_topic(topic)
        assert info.qos_profile.reliability == lab.latched.reliability
        assert (info.qos_profile.durability == lab.latched.durability) == latched


def with_commands_off(lab, cell):
    from std_msgs.msg import Empty

    lab.logged("Commands are off")
    lab.until(lambda: ("bridge", "/ulna") in lab.node.get_node_names_and_namespaces(), "the node")
    topics = dict(lab.node.get_publisher_names_and_types_by_node("bridge", "/ulna"))
    assert topics["/tf"] == topics["/tf_static"] == ["tf2_msgs/msg/TFMessage"]
    assert lab.node.get_subscriber_names_and_types_by_node("bridge", "/ulna") == []
    as_rviz(lab)
    assert lab.q() == pytest.approx(cell.state().arm.q, abs=1e-2)
    wrench = lab.last("/ulna/arm/wrench")  # the flange points down, and has the tool's weight
    assert wrench.header.frame_id == "arm/flange"
    assert wrench.wrench.force.z == pytest.approx(0.9 * 9.81, abs=2)

    before, states = cell.state().arm.cmd, len(lab.heard["/ulna/joint_states"])
    lab.send([0.3], [before + 0.1])
    lab.stop.publish(Empty())
    lab.until(lambda: len(lab.heard["/ulna/joint_states"]) > states + 10, "more states")
    assert not any(each.get_subscription_count() for each in lab.commands)
    assert (cell.state().arm.cmd == before).all() and cell.state().state == "idle"


def with_commands_on(lab, cell):
    from geometry_msgs.msg import PoseStamped, TwistStamped
    from std_msgs.msg import Empty

    lab.logged("can move the arms")
    lab.until(lambda: all(each.get_subscription_count() for each in lab.commands), "subscribers")
    start, step = cell.state().arm.cmd, np.array([0.2, 0.1, 0, 0.15, 0, -0.1, 0.3])
    # A new bridge hears nothing for up to a second, so this is repeated.
    lab.logged("it starts 0.5 rad from", lambda: lab.send([0, 1], [start + 0.5, start]))
    assert not any("move" in event["text"] for event in cell.events()), "it ran a latched one"

    # A publisher's first message, in two fragments
    kind, topic = lab.trajectory.msg_type, lab.trajectory.topic_name
    lab.trajectory = lab.node.create_publisher(kind, topic, 1)
    [reader] = [each for each in lab.bridge.readers if each.topic.name == f"rt{topic}"]
    lab.until(lambda: len(reader.get_matched_publications()) == 2, "the publisher")
    lab.until(lab.trajectory.get_subscription_count, "the subscriber")
    lab.heard["/ulna/joint_states"].clear()
    t = np.linspace(0, 1.5, 900)
    lab.send(t, start + np.outer(1 - np.cos(t / 1.5 * np.pi), step / 2))
    lab.until(lambda: np.abs(lab.q() - start - step).max() < 5e-3, "the trajectory's end")
    way = np.array([each.position[:7] for each in lab.heard["/ulna/joint_states"]]) - start
    assert way == pytest.approx(np.outer(way @ step / (step @ step), step), abs=0.02)
    lab.until(lambda: not cell.status()["commanded"], "the bridge to let go")

    up, height = TwistStamped(), cell.state().arm.position[2]
    up.twist.linear.z = 0.05
    lab.until(lambda: lab.twist.publish(up) or cell.state().arm.position[2] > height + 0.01, "up")
    lab.until(lambda: not cell.status()["commanded"], "the twists to time out")
    down = PoseStamped()
    place, turn = down.pose.position, down.pose.orientation
    place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w = cell.state().arm["hand"].tolist()
    place.z = float(height) - 0.03
    lab.pose.publish(down)
    lab.until(lambda: abs(cell.state().arm.position[2] - place.z) < 2e-3, "the pose")

    lab.until(lambda: not cell.status()["commanded"], "rest")
    start = cell.state().arm.cmd
    lab.send([0.1, 30], [start, start + 2.5 * np.eye(7)[0]])
    lab.until(lambda: cell.state().arm.cmd[0] > start[0] + 1e-3, "the motion")
    lab.stop.publish(Empty())
    lab.until(lambda: lab.status() == "stopped: stopped from ROS", "the stop")
    lab.until(lambda: cell.status()["at_rest"], "rest")
    assert lab.q()[0] < start[0] + 2
    lab.send([1], [start])
    lab.logged("the cell is stopped")


def overflow(lab, bridge):
    """Sends a bridge that has stalled more than its socket holds. A stop could be lost so."""
    lab.until(lab.trajectory.get_subscription_count, "the subscriber")
    bulky = lab.trajectory.msg_type()
    bulky.header.frame_id = "x" * 500_000
    bridge.send_signal(signal.SIGSTOP)
    os.waitpid(bridge.pid, os.WUNTRACED)
    for _ in range(40):
        lab.trajectory.publish(bulky)
    bridge.send_signal(signal.SIGCONT)


def from_the_command_line(lab):
    from ulna.common.endpoints import live_cells

    Path("cell.toml").write_text('[[arm]]\nmodel = "fr3"\ndriver = { backend = "ideal" }')
    with running("serve", "cell.toml", "--no-capture") as served:
        lab.until(lambda: live_cells() or served.poll() is not None, "the cell")
        with running("ros", "--commands") as bridge:
            lab.logged("can move the arms")
            overflow(lab, bridge)
            lab.logged("raise net.core.rmem_max")
            lab.until(lambda: ": " in lab.status(), "a stop")
            served.terminate()
            lab.logged("the cell has ended")
            lab.until(lambda: lab.status() == "offline", "its status")
            bridge.send_signal(signal.SIGINT)
            assert bridge.wait() == 0


def main():
    from support.runs import lockstep

    from ulna.bridges.ros import commands, publishing

    with peer() as node:
        lab = Lab(node)
        with lockstep(SCENARIO) as cell:
            commands._POSE_TIMEOUT, publishing._MARKERS_EVERY = 1.0, 10  # less to simulate
            lab.advance = lambda: cell.sleep(0.01)
            for take_commands, check in ((False, with_commands_off), (True, with_commands_on)):
                with bridged(cell, take_commands) as lab.bridge:
                    check(lab, cell)
                lab.until(lambda: node.get_node_names() == ["peer"], "the node to leave")
        node.destroy_node()
    with peer() as node:
        from_the_command_line(Lab(node))


if __name__ == "__main__":
    main()
