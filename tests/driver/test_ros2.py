"""The ros2 back end against rclpy nodes whose arms lag, shuffle their joints and lose messages."""

import multiprocessing
import sys
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from support import ros_namespace
from support.models import ROBOTS
from support.namespace import enter
from support.ros2_control import ros2_control
from support.runs import K1207, until

import ulna
from ulna.common.endpoints import live_cells
from ulna.common.errors import InputError
from ulna.driver.backends import ros2
from ulna.driver.spec import DriverSpec
from ulna.kinematics.arm import Arm, Tool
from ulna.master.scenario.loading import parse_scenario
from ulna.shm.process import Timing

FR3 = [f"fr3_joint{j}" for j in range(1, 8)]
UR = [f"{name}_joint" for name in ("shoulder_pan", "shoulder_lift", "elbow")]
UR += [f"wrist_{j}_joint" for j in (1, 2, 3)]
FR3_START, UR_START = [0, -45, 0, -135, 0, 90, 45], [0, -70, 100, -120, -90, 0]
CELL = f"""
[units]
length = "mm"
angle = "deg"
[control]
rate = 100
[[arm]]
name = "left"
model = "fr3"
start = {FR3_START}
driver = LEFT
[[arm]]
name = "right"
model = "{ROBOTS / "ur_description/urdf/ur5_robot.urdf"}"
tip = "tool0"
mount = {{ position = [0, 1500, 0] }}
start = {UR_START}
driver = RIGHT
"""
LOOP = [([0, 0.04, 0.02], 0.1), ([0.02, -0.06, 0], -0.17), ([-0.02, 0.02, -0.02], 0.07)]
# The stand-in has no real-time priority, and may stall by itself.
PATIENT = 'backend = "ros2", timeout = 2, following_error = 45'
LEFT = f'{{ {PATIENT}, namespace = "left", joint_prefix = "fr3_" }}'
RIGHT = f"""{{ {PATIENT}, namespace = "right", mode = "velocity", watchdog = true, \
controller_joints = {[*UR[2:], UR[1], UR[0]]} }}"""

an_fr3 = {"joints": FR3, "start": np.radians(FR3_START).tolist()}
ARMS = {
    "left": an_fr3 | {"impostor": True, "rate": 50},
    "right": {"joints": UR, "start": np.radians(UR_START).tolist(), "mode": "velocity", "rate": 50}
    | {"speeds": False, "parameters": False, "managed": False},
    "idle": an_fr3 | {"state": "inactive", "rate": 10},
    "busy": an_fr3 | {"rival": True, "rate": 10},
    "blind": an_fr3 | {"broadcasts": False, "impostor": True, "rate": 1},
    "slow": an_fr3 | {"rate": 20, "humble": True},
    "edited": an_fr3 | {"edited": True, "rate": 10},
}
VELOCITY = {"mode": "velocity", "watchdog": True}
WAITS_IN_VAIN = [
    ("nowhere", {}, "no controller listens on /nowhere/forward_position_controller/commands"),
    ("right", VELOCITY, "copy its list of joints, in order, to driver.controller_joints"),
    ("blind", {}, "another process than the controller's publishes on /blind/joint_states"),
]
REFUSALS = [
    ("idle", {}, "is inactive. Activate it"),
    ("idle", {"joint_prefix": ""}, 'Set driver.joint_prefix = "fr3_"'),
    ("idle", {"controller_joints": tuple(FR3)}, "Remove it: the list is fr3_joint3, fr3_joint4"),
    ("idle", {"controller": "forward_position_controller", **VELOCITY}, "commands position, and"),
    ("idle", {"effort": True}, "has no efforts"),
    ("busy", {}, "another node publishes on /busy/forward_position_controller/commands"),
    ("edited", {}, "commands fr3_joint3/position, fr3_joint4/position"),
    ("slow", {}, "under 25 Hz"),
]


def test_two_arms_run_a_loop_through_ros2_control_and_stop_when_it_fails(tmp_path):
    ros_namespace.run(__file__, cwd=tmp_path)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('mode = "velocity"', "driver.mode: .* for ever if Ulna dies.* watchdog = true"),
        ('mode = "torque"', "cannot send torques"),
        ('joint_names = ["a", "b"]', "driver.joint_names: .* 7 joints once"),
        (f"controller_joints = {['a'] * 7}", "driver.controller_joints: .* 7 joints once"),
        ('namespace = "left arm"', "driver.namespace: .* not a ROS name"),
        ('controller = "7up"', "driver.controller: .* not a ROS name"),
        ('address = "127.0.0.1"', "driver.address: .* network interface"),
    ],
)
def test_a_preview_refuses_bad_settings(keys, expected):
    with pytest.raises(InputError, match=expected):
        ulna.run(scenario_with(keys), preview=True, capture=False)


@pytest.mark.parametrize(
    ("device", "key"),
    [("gripper = {}", "gripper.port"), ('force_sensor = { type = "netft" }', "sensor.address")],
)
def test_a_device_cannot_be_emulated_on_a_real_arm(device, key):
    scenario = parse_scenario(f'{K1207}{device}\ndriver.backend = "ros2"\n[[step]]\nwait = 0.1')
    with pytest.raises(InputError, match=f"{key}: is missing.* simulated arm"):
        ulna.run(scenario, real=True, capture=False)


def test_it_needs_real():
    with pytest.raises(InputError, match="--real"):
        ulna.run(scenario_with("domain = 0"), capture=False)


def scenario_with(keys):
    return parse_scenario(f'{K1207}driver = {{ backend = "ros2", {keys} }}\n[[step]]\nwait = 0.1')


def refusals():
    """They share one participant, since discovery is most of their cost."""
    from ulna.common.ros import participant

    arm = Arm("arm", ulna.load_model("fr3"), an_fr3["start"], Tool())
    shared = participant.Participant()
    participant.Participant, close, shared.close = lambda *_: shared, shared.close, lambda: None

    def refusal(case):
        spec = DriverSpec(**{"namespace": case[0], "joint_prefix": "fr3_"} | case[1])
        backend = ros2.Ros2(None, arm, spec, Timing(10**7, 10**7), False)
        with pytest.raises(InputError, match=case[2]):
            backend.open()

    ros2.PATIENCE = ros2.SHORT_PATIENCE = 60
    for case in REFUSALS:
        refusal(case)
    for case in WAITS_IN_VAIN:  # an attempt that timed out too early is made again
        for seconds in (0.3, 3, 30):
            ros2.PATIENCE = ros2.SHORT_PATIENCE = seconds
            with suppress(AssertionError):
                refusal(case)
                break
        else:
            refusal(case)
    close()


def check_refusals(tell):
    (process := multiprocessing.Process(target=refusals)).start()
    process.join()
    assert process.exitcode == 0
    assert not any(tell(name)[2] for name in ARMS), "a refused arm was commanded"
    for name in ARMS.keys() - {"left", "right"}:
        tell(name, period=1e6)


@contextmanager
def served(text):
    from ulna.cli import main

    with open("cell.toml", "w") as file:
        file.write(text)
    name = f"ros2-{multiprocessing.current_process().pid}"
    sys.argv[1:] = ["serve", "cell.toml", "--real", "--name", name, "--no-capture"]
    (process := multiprocessing.Process(target=main)).start()
    try:
        until(lambda: name in live_cells() or not process.is_alive(), 300)
        assert process.is_alive()
        with ulna.connect(name, timeout=300) as cell:
            yield cell
    finally:
        process.terminate()
        process.join()


def check_faults(cell, tell):
    def reset():
        try:
            cell.reset()
        except ulna.UlnaError:
            return False
        return True

    for arm, wrong, right, expected in (
        ("right", {"silent": True}, {"silent": False}, "right: no measurement came from the arm"),
        ("left", {"state": "inactive"}, {"state": "active"}, "is inactive"),
        ("left", {"rival": True}, {"rival": False}, "another node publishes"),
        ("left", {"gone": True}, None, "has gone"),
    ):
        assert not cell.status()["reason"]
        tell(arm, **wrong)
        assert expected in (said := until(lambda: cell.status()["reason"])), said
        if right:
            tell(arm, **right)
            until(reset)
    assert not reset()


def move(cell, position, angle):
    keys = {"position": position, "relative": True}
    left = {"arm": "left", "move": keys | {"arm_angle": angle}}
    cell.submit([left, {"arm": "right", "move": keys, "parallel": True}])


def main():
    enter()
    corners = []
    with ulna.lockstep(parse_scenario(CELL.replace("LEFT", "{}").replace("RIGHT", "{}"))) as cell:
        for leg in LOOP:
            move(cell, *leg)
            corners.append({name: arm.cmd.copy() for name, arm in cell.state().arms.items()})
    assert all(abs(corners[0][name] - ARMS[name]["start"]).max() > 0.05 for name in corners[0])
    with ros2_control(**ARMS) as tell:
        check_refusals(tell)
        ros2.PATIENCE = 60
        with served(CELL.replace("LEFT", LEFT).replace("RIGHT", RIGHT)) as cell:
            for leg, corner in zip(LOOP, corners, strict=True):
                move(cell, *leg)
                for name, wanted in corner.items():
                    until(lambda n=name, q=wanted: np.allclose(tell(n)[0], q, atol=2e-3))
            warnings = str(cell.events())
            check_faults(cell, tell)
    for expected in ("only your watchdog", "does not confirm", "right: no controller manager"):
        assert expected in warnings
    assert "left: /left" not in warnings


if __name__ == "__main__":
    main()
