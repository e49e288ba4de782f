"""Runs a script that uses real rclpy and Fast DDS, in a network namespace of its own.

A test calls `run(__file__, cwd=tmp_path)`, and the script's main part uses `with peer() as node`.
A script with no node of its own calls `support.namespace.enter` instead.
"""

import os
import sys
import sysconfig
import time
from contextlib import contextmanager
from pathlib import Path

from support.namespace import enter, run_isolated

PATIENCE = 120  # s
ROS = Path(sys.prefix) / "ros"
PACKAGES = Path(sysconfig.get_path("purelib", "venv", {"base": ROS}))


def run(script, *args, cwd, timeout=400):
    """Fast DDS's shared memory is off, because it reaches other namespaces and leaves files."""
    import pytest

    if not (PACKAGES / "rclpy").is_dir():
        pytest.skip(f"needs rclpy, which `make test` installs into {ROS}")
    theirs = ("ROS_", "RMW_", "FASTDDS_", "FASTRTPS_", "CYCLONEDDS_")
    environment = {key: value for key, value in os.environ.items() if not key.startswith(theirs)}
    environment |= {"FASTDDS_BUILTIN_TRANSPORTS": "UDPv4", "ROS_HOME": str(cwd)}
    libraries = [ROS / "lib", *PACKAGES.glob("ros_*.libs")]
    for key, paths in (("PYTHONPATH", [PACKAGES]), ("LD_LIBRARY_PATH", libraries)):
        environment[key] = os.pathsep.join(map(str, filter(None, [*paths, os.environ.get(key)])))
    run_isolated(script, *args, cwd=cwd, timeout=timeout, environment=environment)


@contextmanager
def peer(name="peer"):
    """An rclpy node with ROS's default settings."""
    enter()
    import rclpy

    with rclpy.init():
        yield rclpy.create_node(name)


def spin_until(node, condition, what="the condition"):
    """Runs the node's callbacks until `condition()` is true, and returns that value."""
    import rclpy

    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        rclpy.spin_once(node, timeout_sec=0.02)
    return value
