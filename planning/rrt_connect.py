"""Collision-free joint moves: straight if possible, else by two random trees (RRT-Connect)."""

import numpy as np

from ulna.common.poses import Array
from ulna.planning.scene import TOUCH, PlanningScene

_CHECK = 0.01  # rad between checked postures
_EXTRA = 0.01  # m of gap beyond the margin, for what lies between them
_BRANCH = 1.0  # rad: the most that a tree grows in one step
_ATTEMPTS = 2000


def joint_move(scene: PlanningScene, start: Array, end: Array) -> Array | None:
    """Postures from `start` to `end`, with a free straight line between each and the next."""
    scores = scene.evaluate(np.array([start, end]))
    # An arm that already stands too near may move, as long as it comes no nearer.
    gaps = scores["gap"].min(), scores["self_gap"].min()
    least, self_least = (min(_EXTRA, gap / 2, gap) - TOUCH for gap in gaps)

    def furthest(a: Array, b: Array) -> tuple[Array, bool]:
        line = np.linspace(a, b, 2 + int(np.linalg.norm(b - a) / _CHECK))
        along = scene.evaluate(line)
        blocked = np.flatnonzero((along["gap"] < least) | (along["self_gap"] < self_least))
        return (line[max(blocked[0] - 5, 0)], False) if len(blocked) else (b, True)

    if furthest(start, end)[1]:
        return np.array([start, end])
    rng, trees = np.random.default_rng(0), (_Tree(start), _Tree(end))
    for attempt in range(_ATTEMPTS):
        growing, other = trees[attempt % 2], trees[1 - attempt % 2]
        target = scene.random(1, rng)[0]
        if rng.random() < 0.5:  # near the straight line, where detours are short
            on_line = start + rng.random() * (end - start)
            target = (on_line + (target - scene.middle) / 3).clip(scene.lower, scene.upper)
        i = growing.nearest(target)
        away = target - growing.q[i]
        aim = growing.q[i] + away * _BRANCH / max(float(np.linalg.norm(away)), _BRANCH)
        growing.add(tip := furthest(growing.q[i], aim)[0], i)
        reached, met = furthest(other.q[j := other.nearest(tip)], tip)
        other.add(reached, j)
        if met:
            way, short = [*trees[0].ways[-1], *trees[1].ways[-1][-2::-1]], [start]
            while len(way) > 1:
                k = next((k for k in range(len(way) - 1, 1, -1) if furthest(way[0], way[k])[1]), 1)
                way = way[k:]
                short.append(way[0])
            return np.array(short)
    return None


class _Tree:
    def __init__(self, root: Array) -> None:
        self.q = np.tile(root, (_ATTEMPTS + 1, 1))
        self.ways = [[root]]  # for each posture in `q`, those from the root to it

    def nearest(self, q: Array) -> int:
        return int(((self.q[: len(self.ways)] - q) ** 2).sum(axis=1).argmin())

    def add(self, q: Array, parent: int) -> None:
        self.q[len(self.ways)] = q
        self.ways.append([*self.ways[parent], q.copy()])
