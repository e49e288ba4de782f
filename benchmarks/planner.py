"""The planner's success rate beside the local schemes', its speed, and how it scales.

    python -m benchmarks.planner [--paths 200] [--seed 0] [--no-placo] [--no-scaling]

The planner gets only the poses. It succeeds if it needs no reconfiguration, keeps inside the limits
and clear of self-collision, and holds the hand within 0.1 mm, at the poses and between them.

The planner picks its own first posture, which is much of its advantage. So PlaCo and each local
scheme run twice: from plain inverse kinematics, as they would alone, and from the planner's start.
They have it easier: they may collide, they may lag by 2 mm, and the target waits for them. Times
are processor time.
"""

import argparse
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import ulna
from benchmarks.peers import interpreter
from benchmarks.random_paths import hand_path, joint_path
from ulna.kinematics.export import to_urdf
from ulna.planning.options import PlanOptions
from ulna.planning.path import local
from ulna.planning.path.hand_path import TURN_RADIUS, HandPath, twists
from ulna.planning.scene import PlanningScene

ARMS = ("k1207", "fr3", "iiwa14")
SCHEMES = {
    "the default": {},
    "limit avoidance": {"goals": [{"type": "joint_limits"}]},
    "manipulability": {"goals": [{"type": "manipulability"}]},
    "resolved rate, centre": {"scheme": "resolved_rate", "joint_weights": "centre"},
    "pseudoinverse": {"scheme": "pseudoinverse"},
    "self-motion held": {"scheme": "self_motion"},
}
WITHIN = 1e-4  # m


def planned(model, poses):
    """Whether the planner succeeds, the seconds to plan and time the route, and its start."""
    began = time.process_time()
    try:
        path = ulna.plan(model, poses, self_collision=True)
        path.timed()
    except ulna.PlanError as error:
        print(f"  {model.name}: {error}")
        return False, time.process_time() - began, None
    seconds = time.process_time() - began
    miss = np.linalg.norm(twists(hand_path(model, path.q), poses), axis=1).max()
    inside = (model.lower <= path.q).all() and (path.q <= model.upper).all()
    solved = inside and not path.reconfigurations and max(miss, path.deviation) <= WITHIN
    return solved, seconds, path.q[0]


def placo_successes(model, curves, starts):
    targets = [curve.at(local.places(curve)) for curve in curves]
    with tempfile.TemporaryDirectory(prefix="ulna-peer-") as folder:
        Path(folder, "robot.urdf").write_text(to_urdf(model))
        np.savez(
            Path(folder, "task.npz"), joints=[joint.name for joint in model.joints], starts=starts,
            poses=np.concatenate(targets), ends=np.cumsum([*map(len, targets)]), dt=local.DT,
            lag=local.LAG, patience=local.MAX_WAIT, radius=TURN_RADIUS,
        )  # fmt: skip
        command = [interpreter("placo"), "-I", Path(__file__).with_name("planner_placo.py"), folder]
        return int(subprocess.check_output(command, text=True).split()[-1])


def local_successes(model, curves, starts, with_placo):
    counts = {"PlaCo": placo_successes(model, curves, starts)} if with_placo else {}
    for name, scheme in SCHEMES.items():
        scene = PlanningScene(model, PlanOptions(self_collision=False), local=scheme)
        stops = (local.follow_locally(scene, *each)[2] for each in zip(curves, starts, strict=True))
        counts[name] = sum(not stop for stop in stops)
    return counts


def either(starts, fallbacks):
    return [b if a is None else a for a, b in zip(starts, fallbacks, strict=True)]


def survey(model, seeds, with_placo):
    """One column of the table."""
    joints = [joint_path(model, seed) for seed in seeds]
    paths = [hand_path(model, q) for q in joints]
    solved, seconds, chosen = zip(*(planned(model, poses) for poses in paths), strict=True)
    curves, scene = [HandPath(poses, 0.001) for poses in paths], PlanningScene(model, PlanOptions())
    plain = [local.nearest_start(scene, poses[0], scene.home) for poses in paths]
    plain = either(plain, [q[0] for q in joints])
    counts = {"planner (target 99%)": sum(solved)}
    for origin, starts in (("plain IK", plain), ("planner's start", either(chosen, plain))):
        successes = local_successes(model, curves, starts, with_placo)
        counts |= {f"from {origin}: {name}": count for name, count in successes.items()}
    travel = np.mean([np.linalg.norm(np.diff(q, axis=0), axis=1).sum() for q in joints])
    return {
        **{name: f"{count / len(seeds):.1%}" for name, count in counts.items()},
        "mean joint travel": f"{travel:.1f} rad",
        "200 poses, median": f"{np.median(seconds):.2f} s",
        "200 poses, slowest (target 1 s)": f"{max(seconds):.2f} s",
    }


def scaling(model, seeds):
    """Ten times the poses: on the same curve, and on one that goes to and fro ten times."""
    totals = np.zeros((3, 2))
    for seed in seeds:
        short = hand_path(model, joint_path(model, seed))
        dense = hand_path(model, joint_path(model, seed, 2000))
        long = np.concatenate([short, short[::-1]] * 5)
        for total, poses in zip(totals, (short, dense, long), strict=True):
            total[0] += min(planned(model, poses)[1] for _ in range(2))
            tracemalloc.start()
            ulna.plan(model, poses)
            total[1] += tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
    return {
        f"10x {how}: {what} (target 12)": f"{ratio:.1f}x"
        for how, ratios in zip(("denser", "longer"), totals[1:] / totals[0], strict=True)
        for what, ratio in zip(("time", "memory"), ratios, strict=True)
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--paths", type=int, default=200, help="for each arm")
    parser.add_argument("--seed", type=int, default=0, help="of the first path")
    parser.add_argument("--no-placo", action="store_true")
    parser.add_argument("--no-scaling", action="store_true")
    given = parser.parse_args()
    seeds, columns = range(given.seed, given.seed + given.paths), []
    for model in map(ulna.load_model, ARMS):
        planned(model, hand_path(model, joint_path(model, 0)))  # loads the kernels
        columns.append(survey(model, seeds, not given.no_placo))
        columns[-1] |= {} if given.no_scaling else scaling(model, seeds[:1])
    print(f"{f'{given.paths} paths on each':<44}" + "".join(f"{arm:>10}" for arm in ARMS))
    for row in columns[0]:
        print(f"{row:<44}" + "".join(f"{column[row]:>10}" for column in columns))


if __name__ == "__main__":
    main()
