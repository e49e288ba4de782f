"""What goals and obstacles add to `Resolver.step`, beside PlaCo's plain step.

    python -m benchmarks.obstacles [--rounds 5]

Spheres, capsules and boxes take turns. All lie 3 to 30 cm from the space that the arm sweeps,
and their influence reaches 15 cm.
"""

import argparse

import numpy as np

import ulna
from benchmarks.peers import Peer, standard_task, step_time

TARGET = 2.5  # times PlaCo's plain step, for three goals and ten obstacles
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
    settings = {"goals": [{"type": goal} for goal in goals]}
    firsts = range(0, len(obstacles), max(count, len(obstacles) // 10))
    resolvers = [
        ulna.Resolver(task.model, task.q[-1], redundancy=settings, obstacles=obstacles[i:][:count])
        for i in firsts
    ]
    targets = list(zip(task.poses, task.arm_angles.tolist(), strict=True))
    return lambda: np.mean([step_time(resolver.step, targets) for resolver in resolvers])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    rounds, task = parser.parse_args().rounds, standard_task()
    obstacles = scatter(task, 1000)
    cases = [(THREE_GOALS, count) for count in (0, 10, 100, 1000)] + [(WITH_OBJECTIVES, 10)]
    with Peer("placo", task) as placo:
        timers = [placo.round, *(timer(task, goals, obstacles, count) for goals, count in cases)]
        plain, *times = 1e6 * np.median(
            [[each() for each in timers] for _ in range(rounds)], axis=0
        )

    print(f"PlaCo's plain step: {plain:.2f} us\n")
    print(f"{'goals':36}{'obstacles':>10}{'us a step':>11}{'of PlaCo':>10}")
    for (goals, count), time in zip(cases, times, strict=True):
        print(f"{', '.join(goals):36}{count:10}{time:11.2f}{time / plain:10.2f}")
    none, ten, hundred, thousand, objectives = times
    each = (hundred - none) / 100, (thousand - none) / 1000
    quick, linear = max(ten, objectives) <= TARGET * plain, each[1] <= LINEAR * each[0]
    print(f"\nTen obstacles in at most {TARGET} of PlaCo's step: {'met' if quick else 'MISSED'}")
    print(
        f"An obstacle costs {each[0]:.3f} us among 100 and {each[1]:.3f} us among 1,000: ", end=""
    )
    print("linear" if linear else "NOT LINEAR")
    return 0 if quick and linear else 1


if __name__ == "__main__":
    raise SystemExit(main())
