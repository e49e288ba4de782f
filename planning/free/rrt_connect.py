"""RRT-Connect (Kuffner and LaValle, 2000): random trees grow from both ends until they meet.

The smaller tree is the one that grows at random, so that most effort goes to the end that is hemmed
in.
"""

import math
from typing import Any

import numpy as np

from ulna.common import lanes
from ulna.common.jit import Record, inline, kernel
from ulna.common.lanes import WIDTH
from ulna.common.stack import zero_vector
from ulna.planning.free.constraints import STRIDE, project
from ulna.planning.free.steering import copy, distance, shift_hands, step_towards, uniform

_BRANCH = 1.25  # rad, at most
_SHIFTS = 0.5  # of the targets move the hands from a node; the rest are random joints
_PULL = 0.6  # the most that random joints are drawn towards the middle of the move


@inline
def _add(q: Any, columns: Any, parents: Any, k: int, parent: int) -> None:
    """Make q[k] a node. `columns` repeats the nodes by joint, in blocks, for `_nearest`."""
    parents[k] = parent
    for j in range(q.shape[1]):
        columns[k // WIDTH, j, k % WIDTH] = q[k, j]


@kernel
def _nearest(columns: Any, count: int, target: Any) -> int:
    best, index, n = lanes.spread(math.inf), lanes.numbers(), len(target)
    for start in range(0, count, WIDTH):
        squares, numbers = lanes.spread(0.0), lanes.numbers() + start
        for j in range(n):
            apart = lanes.load(columns, start * n + j * WIDTH) - target[j]
            squares = squares + apart * apart
        nearer = (squares < best) & (numbers < count)
        best, index = lanes.where(nearer, squares, best), lanes.where(nearer, numbers, index)
    return int(lanes.lane(index, lanes.first(best <= lanes.least(best)) % WIDTH))


@kernel
def _grow(
    space: Record, tree: Any, count: int, k: int, target: Any, longest: float, steps: int
) -> tuple[int, int]:
    """Branch from node k towards `target`. Returns the count of nodes, and the branch's last."""
    q, columns, parents = tree
    for _ in range(min(steps, len(q) - count)):
        if distance(q[k], target) == 0.0 or not step_towards(
            space, q[k], target, longest, q[count]
        ):
            break
        _add(q, columns, parents, count, k)
        count, k = count + 1, count
    return count, k


@kernel
def _draw_target(space: Record, tree: Any, count: int, box: Any, target: Any) -> int:
    """Write a random target, and return the node that is to branch towards it.

    `box` has rows of the least joints, the greatest, and those midway between the two ends.
    """
    q, columns, _ = tree
    if uniform(space) < _SHIFTS:
        k = int(uniform(space) * count)
        shift_hands(space, q[k], target)
        return k
    pull = _PULL * uniform(space)
    for j in range(len(target)):
        anywhere = box[0, j] + (box[1, j] - box[0, j]) * uniform(space)
        target[j] = anywhere + pull * (box[2, j] - anywhere)
    return _nearest(columns, count, target)


@kernel(allocates=True)
def connect(space: Record, start: Any, goals: Any, nodes: int) -> Any:
    """Postures from `start` to one of `goals`, with free lines between; none if it gives up.

    Each tree has room for `nodes`, which is a multiple of sixteen.
    """
    n = len(start)
    q, columns = np.empty((2, nodes, n)), np.empty((2, nodes // WIDTH, n, WIDTH), np.float32)
    parents, counts = np.empty((2, nodes), np.int64), np.array([1, len(goals)])
    for side in range(2):
        for k in range(counts[side]):
            copy(goals[k] if side else start, q[side, k])
            _add(q[side], columns[side], parents[side], k, -1)
    target, ends, box = zero_vector()[:n], np.zeros(2, np.int64), np.empty((3, n))
    for j in range(n):  # an endless joint needs no more than a turn to either side
        box[0, j] = max(space.lower[j], min(start[j], goals[0, j]) - 2 * math.pi)
        box[1, j] = min(space.upper[j], max(start[j], goals[0, j]) + 2 * math.pi)
        box[2, j] = 0.5 * (start[j] + goals[0, j])
    steps = int(_BRANCH / STRIDE) if space.constrained else 1
    for _ in range(2 * nodes):
        a, b = (1, 0) if counts[1] <= counts[0] else (0, 1)
        tree, before = (q[a], columns[a], parents[a]), counts[a]
        k = _draw_target(space, tree, before, box, target)
        if space.constrained and not project(space, target):
            continue
        counts[a], ends[a] = _grow(space, tree, before, k, target, _BRANCH, steps)
        if counts[a] == before:
            continue
        tip, tree = q[a, ends[a]], (q[b], columns[b], parents[b])
        k = _nearest(columns[b], counts[b], tip)
        counts[b], ends[b] = _grow(space, tree, counts[b], k, tip, math.inf, nodes)
        if distance(q[b, ends[b]], tip) == 0.0:
            return _joined(q, parents, ends)
        if max(counts[0], counts[1]) == nodes:
            break
    return q[0, :0].copy()


@kernel(allocates=True)
def _joined(q: Any, parents: Any, ends: Any) -> Any:
    """The way through both trees, which meet at their nodes `ends`."""
    depths = np.zeros(2, np.int64)
    for side in range(2):
        k = ends[side]
        while parents[side, k] >= 0:
            k, depths[side] = parents[side, k], depths[side] + 1
    way = np.empty((depths[0] + depths[1] + 1, q.shape[2]))
    for side in range(2):
        k = ends[side]
        for i in range(depths[side] + 1):
            copy(q[side, k], way[depths[0] + (i if side else -i)])
            k = parents[side, k]
    return way
