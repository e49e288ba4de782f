"""Who can reach a participant. This file is also the script for two hosts on a virtual cable."""

import os
import shutil
import socket
import subprocess
import sys
import time

import pytest
from support.ros_namespace import enter, peer, run, spin_until

from ulna.common.errors import InputError
from ulna.common.ros import setup

NEAR, FAR = "192.0.2.1", "192.0.2.2"
LOCAL, OPEN = 0, 1  # domains


def test_only_this_machine_is_heard_unless_an_interface_is_named(tmp_path):
    if not shutil.which("ip"):
        pytest.skip("needs `ip`. On Debian: apt-get install iproute2")
    run(__file__, "near", cwd=tmp_path)


def test_bad_settings_name_their_cure(monkeypatch):
    monkeypatch.setenv("ROS_DOMAIN_ID", " 42 ")
    assert (setup.domain_id(), setup.domain_id(0)) == (42, 0)
    assert setup.full_name("a/b", "/lab/") == setup.full_name("/lab/a/b", "other") == "/lab/a/b"
    assert setup.full_name("a", "/") == "/a"
    monkeypatch.setenv("ROS_DOMAIN_ID", "233")
    monkeypatch.setattr(setup, "find_spec", lambda _: None)
    for check, words in [
        (setup.domain_id, "ROS_DOMAIN_ID: '233' is not a ROS domain"),
        (lambda: setup.domain_id(-1), "from 0 to 232"),
        (lambda: setup.full_name("a", "my-lab"), "'/my-lab/a' is not a ROS name"),
        (lambda: setup.check_interface("lo0"), "Did you mean 'lo'"),
        (setup.check_library, r"pip install '.\[ros\]'"),
    ]:
        with pytest.raises(InputError, match=words):
            check()


def ip(*commands):
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


def await_greeting(node):
    from rclpy.qos import DurabilityPolicy, QoSProfile
    from std_msgs.msg import String

    latched, heard = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL), []
    node.create_subscription(String, "/hello", heard.append, latched)
    return spin_until(node, lambda: heard, "a greeting")[0].data


def near():
    from ulna.common.ros.messages import String
    from ulna.common.ros.participant import Participant, quality

    enter()
    command = ["unshare", "--net", sys.executable, "-P", __file__, "far"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        assert other.stdout.readline()  # it has its namespace
        ip(
            f"link add name near type veth peer name far netns {other.pid}",
            f"address add {NEAR}/24 dev near",
            "link set near up",
        )
        os.write(other.stdin.fileno(), b"plug in\n")
        assert other.stdout.readline()
        with Participant(LOCAL) as local, Participant(OPEN, "near") as opened:
            for each, word in ((local, "local"), (opened, "open")):
                each.writer("hello", String, quality(latched=True)).write(String(word))
            os.write(other.stdin.fileno(), b"look\n")
            with peer() as node:
                assert await_greeting(node) == "local"
                assert other.stdout.readline() == b"passed\n"
                local.writers.pop().__del__()
                spin_until(node, lambda: not node.count_publishers("/hello"), "the writer to go")


def far():
    import rclpy

    input("\n")
    ip(f"address add {FAR}/24 dev far", "link set far up")
    while b"state UP" not in subprocess.check_output(["ip", "link", "show", "far"]):
        time.sleep(0.05)  # Fast DDS passes over an interface that is not yet running
    input("\n")
    with socket.socket(type=socket.SOCK_DGRAM) as probe, pytest.raises(ConnectionRefusedError):
        probe.settimeout(60)
        probe.connect((NEAR, 7411))  # the local participant's port for data
        probe.send(b"hello")
        probe.recv(1)
    with rclpy.init(context=(first := rclpy.Context()), domain_id=LOCAL):
        outsider = rclpy.create_node("outsider", context=first)
        os.environ["ROS_DOMAIN_ID"] = str(OPEN)
        with peer() as node:
            assert await_greeting(node) == "open"
        assert outsider.count_publishers("/hello") == 0
    print("passed", flush=True)
    sys.stdin.read()  # the cable goes with this process


if __name__ == "__main__":
    {"near": near, "far": far}[sys.argv[1]]()
