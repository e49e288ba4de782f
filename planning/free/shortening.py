"""Shortens a way that the trees found, with every new line checked."""

from typing import Any

import numpy as np

from ulna.common.jit import Record, inline, kernel
from ulna.common.stack import zero_vector
from ulna.planning.free.lines import is_free
from ulna.planning.free.steering import between, copy, distance, step_towards, uniform

_ROUNDS, _ROUNDS_BETWEEN_SKIPS = 6, 3
_WORTH_A_CHECK = 0.02  # rad saved
_PULLED = 0.7  # of the joints, in one pull
_ROOM = 256  # for new waypoints
_WALKS = 200


@kernel
def _skip_waypoints(space: Record, way: Any, count: int) -> int:
    """From each waypoint, go straight to the last one that is in sight. Returns how many remain."""
    kept = i = 0
    while i < count - 1:
        j = count - 1 if i else max(count - 2, 1)  # the start is known not to see the goal
        while j > i + 1 and not is_free(space, way[i], way[j]):
            j -= 1
        kept, i = kept + 1, j
        copy(way[j], way[kept])
    return kept + 1


@inline
def _detour(before: Any, q: Any, after: Any) -> float:
    return distance(before, q) + distance(q, after) - distance(before, after)


@kernel
def _pull(space: Record, before: Any, q: Any, after: Any) -> bool:
    """Try to move some joints of the waypoint `q` towards the line between its neighbours."""
    pulled, share = zero_vector()[: len(q)], 0.3 + 0.7 * uniform(space)
    between(before, after, distance(before, q) / (distance(before, q) + distance(q, after)), pulled)
    for j in range(len(q)):
        pulled[j] = q[j] + share * (uniform(space) < _PULLED) * (pulled[j] - q[j])
    if _detour(before, q, after) - _detour(before, pulled, after) < _WORTH_A_CHECK:
        return False
    if not (is_free(space, pulled, after) and is_free(space, before, pulled)):
        return False
    copy(pulled, q)
    return True


@kernel
def _cut(space: Record, way: Any, count: int, i: int) -> bool:
    """Try to replace waypoint i by a point on each of its two lines."""
    left, right = zero_vector()[: way.shape[1]], zero_vector()[: way.shape[1]]
    between(way[i], way[i - 1], uniform(space), left)
    between(way[i], way[i + 1], uniform(space), right)
    if _detour(left, way[i], right) < _WORTH_A_CHECK or not is_free(space, left, right):
        return False
    for k in range(count, i + 1, -1):
        copy(way[k - 1], way[k])
    copy(left, way[i])
    copy(right, way[i + 1])
    return True


@kernel
def _straighten(space: Record, way: Any, count: int) -> int:
    for turn in range(_ROUNDS):
        if turn % _ROUNDS_BETWEEN_SKIPS == 0:
            count = _skip_waypoints(space, way, count)
        for i in range(count - 2, 0, -1):
            if _detour(way[i - 1], way[i], way[i + 1]) < _WORTH_A_CHECK:
                continue
            if not _pull(space, way[i - 1], way[i], way[i + 1]) and count < len(way):
                count += uniform(space) < 0.7 and _cut(space, way, count, i)
    return _skip_waypoints(space, way, count)


@kernel
def _walk_shortcuts(space: Record, way: Any, count: int, walk: Any) -> int:
    """Under constraints: walk from a waypoint to a later one, and keep that if it is shorter."""
    for _ in range(_WALKS):
        i = int(max(1.2 * uniform(space) - 0.2, 0.0) * count)  # the ends are taken more often
        j = min(i + int(1.2 * uniform(space) * (count - i)), count - 1)
        spare, steps = -_WORTH_A_CHECK, 0
        for k in range(i, j):
            spare += distance(way[k], way[k + 1])
        copy(way[i], walk[0])
        while (
            0.0 < distance(walk[steps], way[j]) < spare and count + steps - (j - i) < len(way) - 1
        ):
            if not step_towards(space, walk[steps], way[j], 0.0, walk[steps + 1]):
                break
            spare, steps = spare - distance(walk[steps], walk[steps + 1]), steps + 1
        if steps and distance(walk[steps], way[j]) == 0.0:
            for k in range(1, count - j):
                copy(way[j + k], walk[steps + k])
            count = i + steps + count - j
            for k in range(i, count):
                copy(walk[k - i], way[k])
    return count


@kernel(allocates=True)
def shorten(space: Record, found: Any) -> Any:
    way = np.empty((len(found) + _ROOM, found.shape[1]))
    for i in range(len(found)):
        copy(found[i], way[i])
    if space.constrained:
        walk = np.empty((2 * len(way), found.shape[1]))
        return way[: _walk_shortcuts(space, way, len(found), walk)].copy()
    return way[: _straighten(space, way, len(found))].copy()
