"""What goals and obstacles add to `Resolver.step`, beside PlaCo's plain step.

    python -m benchmarks.obstacles [--rounds 5] [--model k1207 fr3 path/to/panda.urdf]

Spheres, capsules and boxes take turns. All lie 3 to 30 cm from the space that the arm sweeps,
and their influence reaches 15 cm. Self-collision is watched wherever there are obstacles. PlaCo
runs the same arm and path, and its rounds alternate with ours.
"""

import argparse

import numpy as np

import ulna
from benchmarks.peers import Peer, standard_task, step_time

PLAIN = 0.5  # of PlaCo's plain step, for ours
TARGET = 1.5  # times PlaCo's plain step, for three goals, ten obstacles and self-collision
LINEAR = 1.25  # the most that an obstacle may cost among 1,000, over its cost among 100
THREE_GOALS = ("arm_angle", "joint_limits", "springs")
WITH_OBJECTIVES = ("arm_angle", "gravity", "manipulability")


def scatter(task, count):
    rng, obstacles = np.random.default_rng(0), []
    origins = np.array([task.model.link_poses(q)[:, :3, 3] for q in task.q[::50]])
    along = np.linspace(0, 1, 8)[:, None, None, None]
    swept = ((1 - along) * origins[:, :-1] + along * origins[:, 1:]).reshape(-1, 3)
    while len(obstacles) < count:
        center = rng.uniform(-1, 1.2, 3)
        if 0.03 < np.linalg.norm(swept - center, axis=1).min() - 0.13 < 0.3:  # less both radii
            shapes = (
                {"center": center.tolist(), "radius": 0.04},
                {
                    "start": (center - 0.02).tolist(),
                    "end": (center + 0.02).tolist(),
                    "radius": 0.01,
                },
                {"center": center.tolist(), "size": [0.05, 0.05, 0.05]},
            )
            obstacles.append(shapes[len(obstacles) % 3])
    return obstacles


def timer(task, goals, obstacles, count):
    """Times ten sets of `count` from the same obstacles, so that no lucky set decides."""
    options = {"redundancy": {"goals": [{"type": goal} for goal in goals]} if goals else None}
    firsts = range(0, len(obstacles), max(count, len(obstacles) // 10))
    resolvers = [
        ulna.Resolver(
            task.model, task.q[-1], obstacles=obstacles[i:][:count], self_collision=count > 0,
            **options,
        )
        for i in firsts
    ]  # fmt: skip
    targets = list(zip(task.poses, task.arm_angles.tolist(), strict=True))
    return lambda: np.mean([step_time(resolver.step, targets) for resolver in resolvers])


def measure(model, rounds):
    """Print one arm's table, and say whether it meets the targets."""
    task = standard_task(model)
    obstacles = scatter(task, 1000)
    cases = [((), 0), *((THREE_GOALS, n) for n in (0, 10, 100, 1000)), (WITH_OBJECTIVES, 10)]
    with Peer("placo", task) as placo:
        timers = [placo.round, *(timer(task, goals, obstacles, count) for goals, count in cases)]
        plain, *times = 1e6 * np.median(
            [[each() for each in timers] for _ in range(rounds)], axis=0
        )

    print(f"\n{task.model.name}. PlaCo's plain step: {plain:.2f} us\n")
    print(f"{'goals':36}{'obstacles':>10}{'us a step':>11}{'of PlaCo':>10}")
    for (goals, count), time in zip(cases, times, strict=True):
        print(f"{', '.join(goals):36}{count:10}{time:11.2f}{time / plain:10.2f}")
    bare, none, ten, hundred, thousand, objectives = times
    each = (hundred - none) / 100, (thousand - none) / 1000
    quick, linear = max(ten, objectives) <= TARGET * plain, each[1] <= LINEAR * each[0]
    lean = bare <= PLAIN * plain
    print(f"\nThe plain step in at most {PLAIN} of PlaCo's: {'met' if lean else 'MISSED'}")
    print(f"Ten obstacles in at most {TARGET} of PlaCo's step: {'met' if quick else 'MISSED'}")
    print(
        f"An obstacle costs {each[0]:.3f} us among 100 and {each[1]:.3f} us among 1,000: ", end=""
    )
    print("linear" if linear else "NOT LINEAR")
    return lean and quick and linear


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--model", nargs="+", default=["k1207", "fr3"])
    given = parser.parse_args()
    met = [measure(model, given.rounds) for model in given.model]
    return 0 if all(met) else 1


if __name__ == "__main__":
    raise SystemExit(main())
