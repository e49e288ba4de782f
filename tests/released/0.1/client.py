"""A user's program: the library alone, and then the cell that is named on the command line."""

import sys
import time

import numpy as np

import ulna

model = ulna.load_model("iiwa14")
goal = model.fk(model.home) @ ulna.pose([0.05, 0, 0])
ik = ulna.Resolver(model, model.home, dt=0.0025)
for _ in range(800):
    q = ik.step(goal, arm_angle=0.3)
assert np.allclose(model.fk(q), goal, atol=1e-5) and abs(model.arm_angle(q) - 0.3) < 1e-3
try:
    ulna.inverse_kinematics(model, ulna.pose([3, 0, 0]))
    sys.exit("3 m was within reach")
except ulna.kinematics.ik.Unreachable as error:  # with no import of that module
    assert error.position_error > 1

with ulna.connect(sys.argv[1], timeout=60) as cell:
    start = cell.state().arms["left"]
    assert np.allclose(start.q, [0.3, 0.5, 0, -1.2, 0, 0.8, 0])
    assert np.allclose(cell.models["left"].fk(start.q), start.pose)
    assert start["sensor"][2] == 2

    up = {"move": {"position": [0, 0, 0.01], "relative": True}}
    preview = cell.preview([up])
    assert preview.summary.ok and len(preview.t) == len(preview.q["left"]) and not preview.plans
    assert cell.submit([up]).wait()["status"] == "done"
    cell.move(position=[0, 0.01, 0], relative=True, duration=0.3)
    assert np.allclose(cell.state().arm.position - start.position, [0, 0.01, 0.01], atol=1e-3)

    cell.set_obstacle("post", center=[-0.6, 0, 0.3], radius=0.05)
    assert [obstacle["name"] for obstacle in cell.obstacles()] == ["post"]
    cell.remove_obstacle("post")
    try:
        cell.move(position=[0, 0])
        sys.exit("two coordinates were accepted")
    except ulna.InputError:
        pass

    for _ in range(3000):
        cell.stream_pose(start.pose, start.arm_angle)
        if np.allclose(cell.state().arm.position, start.position, atol=2e-3):
            break
        time.sleep(0.02)
    else:
        sys.exit("the stream did not bring the hand back")
    cell.cancel()

    motion = cell.move(joints=[0.5, 0, 0, 0, 0, 0, 0], relative=True, duration=60, block=False)
    cell.stop()
    try:
        motion.wait(60)
        sys.exit("a stop went unnoticed")
    except ulna.MotionError as error:
        assert error.result["status"] != "done"
    cell.reset(60)
    assert next(cell.watch()).t > 0 and cell.status()["state"] == "idle" and cell.events()
