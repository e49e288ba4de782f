"""`Resolver.step` beside PlaCo, Pink and mink, each called from Python on the same arm and path.

    python -m benchmarks.resolver [--rounds 51]

Ulna tracks the pose and the arm angle, checks its input, and keeps position, speed and acceleration
limits. The errors are the largest between the path and the hand of each commanded joint vector.
Ulna's and PlaCo's rounds alternate; Pink and mink, which take far longer, get one round each.
"""

import argparse
from contextlib import ExitStack

import numpy as np

import ulna
from benchmarks.peers import Peer, standard_task, step_time
from ulna.common.poses import distance

TARGET = 0.5  # of PlaCo's step


def worst_errors(task, path):
    pairs = zip(path, task.poses, strict=True)
    return np.max([distance(task.model.fk(q), pose) for q, pose in pairs], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=51)
    rounds = parser.parse_args().rounds
    task = standard_task()
    resolver = ulna.Resolver(task.model, task.q[-1], task.dt)
    targets = list(zip(task.poses, task.arm_angles.tolist(), strict=True))
    ours = f"Ulna {ulna.__version__}"
    errors = {ours: worst_errors(task, [resolver.step(*each) for each in targets])}
    timers = {ours: lambda: step_time(resolver.step, targets)}
    with ExitStack() as stack:
        for name in ("PlaCo", "Pink", "mink"):
            peer = stack.enter_context(Peer(name.lower(), task))
            label = f"{name} {peer.version}"
            errors[label], timers[label] = worst_errors(task, peer.q), peer.round
        quick, slow = [*timers.values()][:2], [timer() for timer in [*timers.values()][2:]]
        times = np.array([[timer() for timer in quick] + slow for _ in range(rounds)])

    ratios = np.median(times / times[:, 1:2], axis=0)
    print(f"{task.model.name}, {len(targets)} steps of {1e3 * task.dt:g} ms, {rounds} rounds\n")
    print(f"{'':14}{'us a step':>10}{'of PlaCo':>10}{'error, um':>12}{'error, urad':>13}")
    rows = zip(errors.items(), 1e6 * np.median(times, axis=0), ratios, strict=True)
    for (label, error), time, ratio in rows:
        print(f"{label:14}{time:10.2f}{ratio:10.2f}{1e6 * error[0]:12.3f}{1e6 * error[1]:13.3f}")
    own, placo, *_ = errors.values()
    met = ratios[0] <= TARGET and (own <= placo).all()
    print(f"\nAt most {TARGET} of PlaCo's step, and no larger errors: {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
