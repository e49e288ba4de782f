"""One-shot inverse kinematics beside TRAC-IK, and `model.fk` beside Pinocchio, all from Python.

    python -m benchmarks.ik [--poses 10000] [--seed 0]

Each pose is that of a posture drawn evenly from the joints' ranges. Both solvers get the same arm,
poses and starts: the home posture for half of the poses, and a random one for the rest. They take
turns, 100 poses at a time. TRAC-IK runs in its quickest mode, on two threads, with its usual 5 ms:
once to Ulna's tolerance of 1e-9, and once to its own default of 1e-5. An answer counts as solved if
it is inside the limits and near the pose: within 2e-9 for Ulna, and 1e-4 for TRAC-IK, whose answers
often miss the tighter tolerance.

Pinocchio's time is that of `forwardKinematics` and `updateFramePlacement`, on the same arm. That
gives its own SE3 type; the time with `.homogeneous`, which gives what Ulna does, is beside it.

TRAC-IK is installed into `.venv-tracik`, unless `$ULNA_VENV_TRACIK` names an environment with it.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pinocchio

import ulna
from benchmarks.calm import ARMS, ROBOTS
from benchmarks.peers import interpreter, step_time
from ulna.common.spatial import quaternion, rotation_of
from ulna.kinematics.export import to_urdf
from ulna.kinematics.ik_search import TOLERANCE

TARGET = 0.5  # of TRAC-IK's median
FILES = {name: file for name, (file, *_) in ARMS.items()}
FILES["panda"] = ROBOTS / "panda_description/urdf/panda.urdf"
_TURN = 100  # poses
_PEERS = {"TRAC-IK": TOLERANCE, "TRAC-IK to 1e-5": 1e-5}


def random_postures(model, count, rng):
    low, high = np.maximum(model.lower, -2 * np.pi), np.minimum(model.upper, 2 * np.pi)
    return rng.uniform(low, high, (count, model.n))


def solve(model, pose, seed):
    start = time.perf_counter()
    try:
        q = ulna.inverse_kinematics(model, pose, near=seed)
    except ulna.Unreachable:
        q = None
    return time.perf_counter() - start, q


def is_solution(model, pose, q, tolerance):
    if q is None or (q < model.lower - tolerance).any() or (q > model.upper + tolerance).any():
        return False
    return np.abs(model.fk(q) - pose).max() < tolerance


def race(model, poses, seeds, folder):
    """For each solver, the seconds and the answer for each pose."""
    (folder / "robot.urdf").write_text(urdf := to_urdf(model))
    targets = [(*pose[:3, 3], *quaternion(rotation_of(pose))) for pose in poses]
    base = ElementTree.fromstring(urdf).find("link").get("name")
    np.savez(folder / "problems.npz", base=base, targets=targets, seeds=seeds)
    command = [interpreter("tracik"), "-I", Path(__file__).with_name("ik_tracik.py"), folder]
    results = defaultdict(list)
    solve(model, poses[0], seeds[0])  # loads the kernel
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as peer:
        for first in range(0, len(poses), _TURN):
            last = min(first + _TURN, len(poses))
            for name, tolerance in _PEERS.items():
                print(json.dumps([first, last, tolerance]), file=peer.stdin, flush=True)
                answer = next((line for line in peer.stdout if line.startswith("answer ")), None)
                results[name] += json.loads(answer[7:] if answer else sys.exit("TRAC-IK failed."))
            results["Ulna"] += [solve(model, poses[i], seeds[i]) for i in range(first, last)]
    return results


def compare_ik(name, model, count, rng):
    poses, seeds = model.fk(random_postures(model, count, rng)), random_postures(model, count, rng)
    seeds[::2] = model.home
    with tempfile.TemporaryDirectory(prefix="ulna-peer-") as folder:
        results = race(model, poses, seeds, Path(folder))
    medians, solved = {}, {}
    for solver, tolerance in {"Ulna": 2 * TOLERANCE, **dict.fromkeys(_PEERS, 1e-4)}.items():
        times, answers = zip(*results[solver], strict=True)
        pairs = zip(poses, answers, strict=True)
        solved[solver] = sum(is_solution(model, *pair, tolerance) for pair in pairs)
        medians[solver], slow = np.percentile(times, [50, 99])
        share = medians["Ulna"] / medians[solver]
        print(
            f"{name:8}{solver:17}median {1e6 * medians[solver]:5.0f} us, 99% {1e6 * slow:5.0f} us,"
            f" solved {solved[solver]} of {count}; Ulna takes {share:.2f}"
        )
    return solved["Ulna"] == count and medians["Ulna"] <= TARGET * medians["TRAC-IK"]


def compare_fk(name, model, rng):
    oracle = pinocchio.buildModelFromXML(to_urdf(model))
    data, tip = oracle.createData(), oracle.getFrameId("tip", pinocchio.BODY)
    forward, place = pinocchio.forwardKinematics, pinocchio.updateFramePlacement

    def ours(q):
        return model.fk(q)

    def theirs(q):
        forward(oracle, data, q)
        return place(oracle, data, tip)

    def theirs_as_matrix(q):
        forward(oracle, data, q)
        return place(oracle, data, tip).homogeneous

    batch = random_postures(model, 1000, rng)
    singly = [(q,) for q in batch]
    rounds = [[step_time(f, singly) for f in (ours, theirs, theirs_as_matrix)] for _ in range(31)]
    one, peer, with_matrix = 1e6 * np.median(rounds, axis=0)
    batched = 1e6 * step_time(ours, [(batch,)] * 60) / len(batch)
    print(
        f"{name:8}fk {one:.2f} us, {batched:.2f} in a batch; Pinocchio {peer:.2f} us"
        f" ({with_matrix:.2f} with the matrix); Ulna takes {one / peer:.2f}"
    )
    return one <= peer


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--poses", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    options, met = parser.parse_args(), True
    for name, file in FILES.items():
        model, rng = ulna.load_model(file), np.random.default_rng(options.seed)
        met &= compare_ik(name, model, options.poses, rng)
        met &= compare_fk(name, model, rng)
    print("The targets are met." if met else "A target is missed.")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
