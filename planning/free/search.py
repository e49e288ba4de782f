"""Finds a short way from a posture to any of several: straight if it can, or else by trees."""

from typing import Any

import numpy as np

from ulna.common.jit import Record, kernel
from ulna.planning.free.lines import is_free
from ulna.planning.free.rrt_connect import connect
from ulna.planning.free.shortening import shorten
from ulna.planning.free.steering import copy, distance

_NODES = 512, 2048, 8192, 16384  # in each tree: the search begins afresh when one is full
_GOALS = 32
_AS_NEAR = 0.5  # rad: the first search keeps to the goals that are nearly as near as the nearest


@kernel(allocates=True)
def find_way(space: Record, start: Any, goals: Any) -> Any:
    """Waypoints with free lines between them, or none. `goals` come nearest first."""
    n, near = len(start), 1
    while near < min(len(goals), _GOALS) and (
        distance(start, goals[near]) < distance(start, goals[0]) + _AS_NEAR
    ):
        near += 1
    for k in range(0 if space.constrained else near):
        if is_free(space, start, goals[k]):
            way = np.empty((2, n))
            copy(start, way[0])
            copy(goals[k], way[1])
            return way
    for nodes in _NODES:
        way = connect(space, start, goals[:near], nodes)
        if len(way):
            return shorten(space, way)
        near = min(len(goals), _GOALS)
    return way
