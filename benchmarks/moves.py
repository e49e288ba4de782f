"""Planning from place to place, on the 700 MotionBenchMaker problems for the Panda.

    python -m benchmarks.moves FOLDER [--every 1] [--no-peer] [--no-judge] [--previews 100]

FOLDER holds `problems.jsonl`, `panda.urdf`, `panda.srdf` and the meshes. Each line of the first has
a `scene`, `start` and `goal` joints, and `obstacles`. Ulna plans with a margin of 2 mm, and its
time is that of a new scene's first `plan_move`. roboplan runs RRT-Connect on the meshes, with a
range of 1 rad and a check every 1/32 rad, and then its own shortening. They take turns, ten
problems at a time, and are timed by their thread's processor time. Pinocchio and coal judge each
route on the meshes, every 5 mrad, and also the smooth curve that is run.
"""

import argparse
import json
import subprocess
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import coal
import numpy as np
import pinocchio

import ulna
from benchmarks.peers import interpreter

MARGIN, SPACING = 0.002, 0.005
_TURN = 10  # problems


class Judge:
    def __init__(self, folder):
        urdf = str(folder / "panda.urdf")
        self._model = pinocchio.buildModelFromUrdf(urdf)
        kind = pinocchio.GeometryType.COLLISION
        self._robot = pinocchio.buildGeomFromUrdf(
            self._model, urdf, kind, package_dirs=[str(folder)]
        )
        self._robot.addAllCollisionPairs()
        pinocchio.removeCollisionPairs(self._model, self._robot, str(folder / "panda.srdf"))

    def touches(self, obstacles, way):
        world, links = self._robot.copy(), self._robot.ngeoms
        for i, obstacle in enumerate(obstacles):
            placement = np.array([*obstacle["center"], *obstacle["quaternion_xyzw"]], float)
            at = pinocchio.XYZQUATToSE3(placement)
            if obstacle["type"] == "box":
                shape = coal.Box(*obstacle["size"])
            else:
                shape = coal.Cylinder(obstacle["radius"], obstacle["length"])
            added = world.addGeometryObject(pinocchio.GeometryObject(str(i), 0, at, shape))
            for link in range(links):
                world.addCollisionPair(pinocchio.CollisionPair(link, added))
        placed = world.createData()
        manager = pinocchio.BroadPhaseManager_DynamicAABBTreeCollisionManager(
            self._model, world, placed
        )
        given = self._model, self._model.createData(), manager
        return any(
            pinocchio.computeCollisions(*given, q, True)
            for a, b in pairwise(np.array(way))
            for q in np.linspace(a, b, 1 + int(np.ceil(np.linalg.norm(b - a) / SPACING)))[1:]
        )


def length(way):
    return np.nan if way is None else np.linalg.norm(np.diff(way, axis=0), axis=1).sum()


def ours(model, problem):
    scene = ulna.Scene(model, problem["obstacles"])
    began = time.thread_time()
    try:
        move = scene.plan_move(problem["start"], problem["goal"], margin=MARGIN)
    except ulna.PlanError as error:
        print(f"{problem['scene']} {problem['number']}: {error}")
        move = None
    return time.thread_time() - began, move


def theirs(peer, problem):
    print(json.dumps(problem), file=peer.stdin, flush=True)
    return json.loads(next(line for line in peer.stdout if line.startswith("answer "))[7:])


def preview(folder, problem):
    """The status of a cell that runs the problem as a step."""

    def toml(table):
        return "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())

    arm = {"model": str(folder / "panda.urdf"), "srdf": str(folder / "panda.srdf")}
    text = "[[arm]]\n" + toml({**arm, "start": problem["start"]})
    text += "".join("[[obstacle]]\n" + toml(obstacle) for obstacle in problem["obstacles"])
    text += f'[[step]]\nmove = {{ joints = {problem["goal"]}, profile = "free" }}\n'
    with tempfile.TemporaryDirectory() as temporary:
        (path := Path(temporary) / "move.toml").write_text(
            f"{text}plan = {{ margin = {MARGIN} }}\n"
        )
        summary = ulna.run(path, preview=True, capture=False)
    if summary.status != "done":
        print(f"{problem['scene']} {problem['number']}: {summary.steps[0]['reason']}")
    return summary.status


def report(name, problems, seconds, ways):
    lengths, scenes = np.array([*map(length, ways)]), np.array([p["scene"] for p in problems])
    for scene in (*dict.fromkeys(scenes), "all"):
        rows = (scenes == scene) | (scene == "all")
        middle, late = np.percentile(np.array(seconds)[rows], [50, 95]) * 1e3
        solved = f"{np.isfinite(lengths[rows]).sum()} of {rows.sum()}"
        print(
            f"{name:9} {scene:17} {solved:>10} solved, median {middle:7.3f} ms, "
            f"95% {late:7.2f} ms, median {np.nanmedian(lengths[rows]):.2f} rad"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=lambda text: Path(text).absolute())
    parser.add_argument("--every", type=int, default=1)
    parser.add_argument("--previews", type=int, default=0)
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--no-judge", action="store_true")
    args = parser.parse_args()
    folder = args.folder
    problems = [*map(json.loads, (folder / "problems.jsonl").read_text().splitlines())][
        :: args.every
    ]
    model = ulna.load_model(folder / "panda.urdf", srdf=folder / "panda.srdf")
    ours(model, problems[0])  # loads the kernels
    mine, others, peer = [], [], None
    if not args.no_peer:
        command = [
            interpreter("roboplan"),
            "-I",
            Path(__file__).with_name("moves_roboplan.py"),
            folder,
        ]
        peer = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    for first in range(0, len(problems), _TURN):
        others += [theirs(peer, p) for p in problems[first : first + _TURN]] if peer else []
        for problem in problems[first : first + _TURN]:
            seconds, move = ours(model, problem)
            mine.append((seconds, move and move.q))
    report("Ulna", problems, *zip(*mine, strict=True))
    if peer:
        peer.communicate()
        report("roboplan", problems, *zip(*others, strict=True))
        ratio = np.median([t for t, _ in others]) / np.median([t for t, _ in mine])
        print(f"Ulna's median is 1/{ratio:.0f} of roboplan's. The target is 1/30.")
    if not args.no_judge:
        judge, touching, durations = Judge(folder), np.zeros(2, int), []
        for problem in problems:
            if move := ours(model, problem)[1]:
                touching += [judge.touches(problem["obstacles"], q) for q in (move.q, move.curve)]
                fastest = np.abs(np.diff(move.q, axis=0)) / model.max_velocity
                durations.append((move.duration, fastest.max(axis=1).sum()))
        print("On the meshes, {} routes and {} smooth curves touch something.".format(*touching))
        print("Median duration {:.2f} s; {:.2f} s at full speed.".format(*np.median(durations, 0)))
    if args.previews:
        chosen = problems[:: max(len(problems) // args.previews, 1)][: args.previews]
        statuses = [preview(folder, problem) for problem in chosen]
        print(f"{statuses.count('done')} of {len(chosen)} previews end done.")


if __name__ == "__main__":
    main()
