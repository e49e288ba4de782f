"""The Franka back end against franka-sim, a server that aborts on a command beyond a limit."""

import json
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from support.namespace import run_isolated

PYTHON = Path(sys.prefix) / "franka-sim" / "bin" / "python"
SCRIPT = Path(__file__).parents[1] / "support" / "franka_namespace.py"
START = [0, -0.7, 0, -2.4, 0, 1.75, 0.8]
# On a busy machine the server falls behind real time, so its arm stalls and lags.
SCENARIO = f"""
[control]
rate = 1000
[[arm]]
model = "fr3"
driver = {{ backend = "franka", address = "127.0.0.1", timeout = 2, following_error = 1 }}
[[step]]
move = {{ joints = {START} }}
[[step]]
move = {{ position = [0.05, 0.1, 0.05], arm_angle = 0.3, relative = true }}
duration = 0.7
[[step]]
move = {{ joints = [0, -0.7, 2.889, -2.4, 0, 1.75, 3.01] }}  # flat out, to two ends of range
"""
BY_TORQUE = """
[control]
rate = 1000
[[arm]]
model = "fr3"
driver = { backend = "franka", address = "127.0.0.1", timeout = 2, mode = "torque" }
gripper = { type = "franka_hand", address = "127.0.0.1", home = true }
tool = { mass = 0 }  # this server's arm is bare
[[step]]
gripper = { width = 0.02, expect_object = true }
[[step]]
move = { joints = [0.15, 0.1, -0.15, 0.1, 0.1, 0.1, -0.2], relative = true }  # flat out
[[step]]
gripper = { width = 0.06 }
"""


def test_a_server_that_enforces_the_limits_accepts_positions_torques_and_the_hand(tmp_path):
    if not find_spec("pylibfranka"):
        pytest.skip("needs pylibfranka, which is built for Python 3.12 or earlier on x86-64")
    if not PYTHON.exists():
        pytest.skip(f"needs franka-sim in {PYTHON.parents[1]}, where `make test` installs it")
    (tmp_path / "arm.toml").write_text(SCENARIO)
    (tmp_path / "torque.toml").write_text(BY_TORQUE)
    run_isolated(SCRIPT, PYTHON, "torque.toml", "arm.toml", cwd=tmp_path, timeout=600)
    (by_torque, summary), (to_position, to_torque) = json.loads(
        (tmp_path / "outcome.json").read_text()
    )
    assert summary["status"] == "done", summary["reason"]
    assert summary["arms"]["arm"]["cmd"][2] == pytest.approx(2.889, abs=1e-4)
    assert "joint_motion_generator" in to_position
    assert by_torque["status"] == "done", by_torque["reason"]
    assert "controller_torque_discontinuity" in to_torque
