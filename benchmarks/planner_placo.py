"""PlaCo along hand paths. `planner.py` runs this in PlaCo's Python, and it prints how many it ends.

It has a pose task, its usual regularisation, and position and speed limits. Whenever the hand falls
behind, the target waits for it.
"""

import sys
from pathlib import Path

import numpy as np
import placo


def follows(robot, task, start, poses):
    for name, value in zip(task["joints"].tolist(), start, strict=True):
        robot.set_joint(name, value)
    robot.update_kinematics()
    solver = placo.KinematicsSolver(robot)
    solver.mask_fbase(True)
    solver.dt = float(task["dt"])
    solver.enable_joint_limits(True)
    solver.enable_velocity_limits(True)
    hand = solver.add_frame_task("tip", poses[0])
    hand.configure("hand", "soft", 1.0, task["radius"] ** 2)
    solver.add_regularization_task(1e-6)
    for pose in poses:
        hand.T_world_frame = pose
        for _ in range(task["patience"]):
            solver.solve(True)
            robot.update_kinematics()
            off = robot.get_T_world_frame("tip") - pose
            turn = np.linalg.norm(off[:3, :3]) / np.sqrt(2)
            if max(np.linalg.norm(off[:3, 3]), task["radius"] * turn) < task["lag"]:
                break
        else:
            return False
    return True


def main(folder):
    robot = placo.RobotWrapper(str(folder / "robot.urdf"), placo.Flags.ignore_collisions)
    task = dict(np.load(folder / "task.npz"))
    paths = np.split(task["poses"], task["ends"][:-1])
    ended = [follows(robot, task, *each) for each in zip(task["starts"], paths, strict=True)]
    print("\nanswer", sum(ended))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
