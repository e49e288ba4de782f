"""One step of each peer, as its own manual sets it up. `peers.py` runs this in the peer's Python.

Each tracks the pose, draws the posture weakly to the start, and keeps position and speed limits.
"""

import gc
import sys
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np

_BATCH = 20  # steps between two readings of the clock
_POSTURE = 1e-6  # its weight on the squared error, beside the pose's 1


def step_time(step, arguments):
    """The seconds that `step(*each)` takes: the median over short batches, which ignores pauses."""
    times = []
    gc.disable()
    for first in range(0, len(arguments) - _BATCH + 1, _BATCH):
        batch = arguments[first : first + _BATCH]
        start = time.perf_counter()
        for each in batch:
            step(*each)
        times.append(time.perf_counter() - start)
    gc.enable()
    return float(np.median(times)) / _BATCH


def placo(urdf, task):
    import placo

    robot = placo.RobotWrapper(str(urdf), placo.Flags.ignore_collisions)
    start = dict(zip(task["joints"].tolist(), task["start"].tolist(), strict=True))
    for name, value in start.items():
        robot.set_joint(name, value)
    robot.update_kinematics()
    solver = placo.KinematicsSolver(robot)
    solver.mask_fbase(True)
    solver.dt = float(task["dt"])
    solver.enable_joint_limits(True)
    solver.enable_velocity_limits(True)
    hand = solver.add_frame_task("tip", task["poses"][-1])
    hand.configure("hand", "soft", 1.0, 1.0)
    posture = solver.add_joints_task()
    posture.set_joints(start)
    posture.configure("posture", "soft", _POSTURE)

    def step(pose):
        hand.T_world_frame = pose
        solver.solve(True)
        robot.update_kinematics()

    return step, task["poses"], lambda: [*map(robot.get_joint, start)], version("placo")


def pink(urdf, task):
    import pink
    import pinocchio

    model, dt = pinocchio.buildModelFromUrdf(str(urdf)), float(task["dt"])
    arm = pink.Configuration(model, model.createData(), task["start"])
    hand = pink.tasks.FrameTask("tip", position_cost=1.0, orientation_cost=1.0)
    posture = pink.tasks.PostureTask(cost=_POSTURE**0.5)
    posture.set_target(task["start"])

    def step(pose):
        hand.set_target(pose)
        arm.integrate_inplace(pink.solve_ik(arm, (hand, posture), dt, solver="daqp"), dt)

    return step, [*map(pinocchio.SE3, task["poses"])], lambda: arm.q.copy(), version("pin-pink")


def mink(urdf, task):
    import mink
    import mujoco

    spec, dt = mujoco.MjSpec.from_file(str(urdf)), float(task["dt"])
    spec.compiler.fusestatic = False
    model = spec.compile()
    arm = mink.Configuration(model, task["start"])
    hand = mink.FrameTask("tip", "body", position_cost=1.0, orientation_cost=1.0)
    posture = mink.PostureTask(model, cost=_POSTURE**0.5)
    posture.set_target(task["start"])
    speeds = dict(zip(task["joints"].tolist(), task["velocity"], strict=True))
    limits = [mink.ConfigurationLimit(model), mink.VelocityLimit(model, speeds)]

    def step(pose):
        hand.set_target(pose)
        arm.integrate_inplace(mink.solve_ik(arm, (hand, posture), dt, "daqp", limits=limits), dt)

    return step, [*map(mink.SE3.from_matrix, task["poses"])], lambda: arm.q, version("mink")


def serve(name, folder):
    """Trace the path once for its joints, then time a round for each line on standard input."""
    peer = {"placo": placo, "pink": pink, "mink": mink}[name]
    step, targets, joints, release = peer(folder / "robot.urdf", dict(np.load(folder / "task.npz")))
    path = []
    for target in targets:
        step(target)
        path.append(joints())
    np.save(folder / "q.npy", path)
    print("\nanswer", release, flush=True)
    arguments = [(target,) for target in targets]
    for _ in sys.stdin:
        print("\nanswer", step_time(step, arguments), flush=True)


if __name__ == "__main__":
    serve(sys.argv[1], Path(sys.argv[2]))
