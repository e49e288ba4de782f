"""How often a Resolver gets to a reachable goal that it is given in one jump.

    python -m benchmarks.jumps [--jumps 200]

The start and the goal's posture are drawn evenly from the joints' ranges. A goal is missed if the
hand is not within 0.1 mm and 0.1 mrad of it after 30 s.
"""

import argparse

import numpy as np

import ulna
from benchmarks.ik import FILES, random_postures

DT = 0.0025


def arrives(resolver, goal):
    status = resolver.raw_status
    for _ in range(30):
        before = resolver.q.copy()
        for _ in range(round(1 / DT)):
            resolver.step(goal)
        if max(status["position_error"], status["orientation_error"]) < 1e-4:
            return True
        if np.abs(resolver.q - before).max() < 1e-12:
            break
    return False


def misses(model, count, detours=True):
    rng = np.random.default_rng(0)
    starts, ends = random_postures(model, count, rng), random_postures(model, count, rng)
    return sum(
        not arrives(ulna.Resolver(model, start, DT, detours=detours), goal)
        for start, goal in zip(starts, model.fk(ends), strict=True)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jumps", type=int, default=200)
    count = parser.parse_args().jumps
    print("| arm | missed with `detours=False` | missed |\n| --- | --- | --- |")
    for name, file in FILES.items():
        model = ulna.load_model(file)
        print(f"| `{name}` | {misses(model, count, False)} | {misses(model, count)} |", flush=True)


if __name__ == "__main__":
    main()
