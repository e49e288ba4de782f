"""roboplan's side of `benchmarks.moves`, in an environment of its own.

Each line of input is a problem. The answer is its seconds, and the waypoints if it was solved.
"""

import json
import sys
import time
from itertools import combinations
from pathlib import Path

import numpy as np
import pinocchio
from roboplan import core, rrt

GROUP, STEP = "panda_arm", 1 / 32


def main(folder):
    scene = core.Scene("panda", core.loadUrdfSceneDescription(folder / "panda.urdf", [folder]))
    scene.importSrdf((folder / "panda.srdf").read_text())
    options = rrt.RRTOptions(
        GROUP,
        max_nodes=100_000,
        max_connection_distance=1.0,
        collision_check_step_size=STEP,
        max_planning_time=20.0,
        rrt_connect=True,
    )
    for line in sys.stdin:
        problem = json.loads(line)
        for i, obstacle in enumerate(problem["obstacles"]):
            add(scene, str(i), obstacle)
        names = map(str, range(len(problem["obstacles"])))
        scene.setCollisions(list(combinations(names, 2)), False)  # obstacles may touch each other
        planner = rrt.RRT(scene, options)
        planner.setRngSeed(1)
        shortener = core.PathShortcutter(scene, core.PathShortcuttingOptions(GROUP, STEP, seed=1))
        names = scene.getJointNames()
        ends = [
            core.JointConfiguration(names, np.array(problem[k], float)) for k in ("start", "goal")
        ]
        began = time.thread_time()
        try:
            way = [q.tolist() for q in shortener.shortcut(planner.plan(*ends)).positions]
        except RuntimeError as error:
            print(f"{problem['scene']} {problem['number']}: {error}", file=sys.stderr)
            way = None
        print("answer", json.dumps([time.thread_time() - began, way]), flush=True)
        for i in range(len(problem["obstacles"])):
            scene.removeGeometry(str(i))


def add(scene, name, obstacle):
    placement = np.array([*obstacle["center"], *obstacle["quaternion_xyzw"]], float)
    at, colour = np.asfortranarray(pinocchio.XYZQUATToSE3(placement).homogeneous), np.ones(4)
    if obstacle["type"] == "box":
        scene.addBoxGeometry(name, "universe", core.Box(*obstacle["size"]), at, colour)
    else:
        shape = core.Cylinder(obstacle["radius"], obstacle["length"])
        scene.addCylinderGeometry(name, "universe", shape, at, colour)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
