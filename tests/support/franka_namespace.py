"""Runs scenarios against franka-sim, which enforces Franka's limits, and prints what happened.

franka-sim listens on every interface, so start this with `run_isolated`, in a scratch folder.
The arguments are the Python of franka-sim's environment, and the scenarios.
"""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from xml.etree import ElementTree

import pylibfranka
from support.namespace import enter

SERVER = Path(__file__).with_name("franka_lockstep.py")
FOR_THE_HAND_OR_MESHES = ("asset", "geom", "actuator", "tendon", "equality", "keyframe")


def write_bare_arm(path):
    """franky-sim's model, so that franka-sim downloads none."""
    tree = ElementTree.parse(Path(find_spec("franky_sim").origin).parent / "assets" / "fr3.xml")
    for parent in list(tree.iter()):
        for child in list(parent):
            if child.tag in FOR_THE_HAND_OR_MESHES or child.get("name") == "hand":
                parent.remove(child)
    tree.write(path)


def connect(server):
    deadline = time.monotonic() + 120
    while True:
        assert server.poll() is None and time.monotonic() < deadline, "franka-sim did not start"
        with suppress(pylibfranka.NetworkException):
            return pylibfranka.Robot("127.0.0.1", pylibfranka.RealtimeConfig.kIgnore)
        time.sleep(0.1)


def answer_to_a_jump(control, packet, start, size):
    """Shows that the server does enforce: its error for a step in the first joint's command."""
    try:
        first, *rest = getattr(control.readOnce()[0], start)
        for cycle in range(1000):
            control.writeOnce(packet([first + size * (cycle // 20 % 2), *rest]))
            control.readOnce()
    except pylibfranka.ControlException as error:
        return str(error)
    return "accepted"


def answers_to_jumps(robot):
    control = robot.start_joint_position_control(pylibfranka.ControllerMode.JointImpedance)
    to_position = answer_to_a_jump(control, pylibfranka.JointPositions, "q_d", 0.01)
    del control
    robot.automatic_error_recovery()
    control = robot.start_torque_control()
    return to_position, answer_to_a_jump(control, pylibfranka.Torques, "tau_J_d", 1.5)


def run(scenario):
    command = [sys.executable, "-m", "ulna", "run", scenario, "--real", "--json", "--no-capture"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, timeout=250).stdout)


def main(python, *scenarios):
    enter()
    write_bare_arm("fr3.xml")
    serve = [python, "-I", SERVER, "--enforce-motion-limits", "--gripper-object-width=0.03"]
    environment = {**os.environ, "FR3_MJCF": "fr3.xml", "MUJOCO_GL": "disable"}
    with subprocess.Popen(serve, env=environment, stdout=sys.stderr) as server:
        try:
            connect(server)
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))  # undo libfranka's change
            summaries = [run(scenario) for scenario in scenarios]
            jumps = answers_to_jumps(connect(server))
            Path("outcome.json").write_text(json.dumps([summaries, jumps]))
        finally:
            server.kill()


if __name__ == "__main__":
    main(*sys.argv[1:])
