"""TRAC-IK's half of `ik.py`, which runs this in TRAC-IK's own Python.

Each line of input asks for a range of the problems at a tolerance. The compiled function is called
directly, with the quaternion ready, so its Python wrapper's time does not count against it.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pytracik

TIMEOUT = 0.005  # s, its default


def main(folder):
    urdf = (folder / "robot.urdf").read_text()
    problems = dict(np.load(folder / "problems.npz"))
    for line in sys.stdin:
        first, last, tolerance = json.loads(line)
        solver = pytracik.TRAC_IK(
            str(problems["base"]), "tip", urdf, TIMEOUT, tolerance, pytracik.SolveType.Speed
        )
        results = []
        for i in range(first, last):
            seed, target = problems["seeds"][i], problems["targets"][i].tolist()
            start = time.perf_counter()
            status, *q = pytracik.ik(solver, seed, *target)
            results.append((time.perf_counter() - start, q if status >= 0 else None))
        print("answer", json.dumps(results), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
