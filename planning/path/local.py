"""Follows a hand path with the tick's own solver, to show what a local scheme makes of it."""

import numpy as np

from ulna.common.poses import Array
from ulna.kinematics.resolver import Resolver
from ulna.planning.path.course import TURN_RADIUS, Course
from ulna.planning.scene import ON_POSE, Cell

_STEP, DT = 0.002, 0.02  # m and s: the hand moves at 0.1 m/s
LAG = 0.002  # m behind the path, at which the hand's target waits
PATIENCE = 250  # steps that it waits


def nearest_start(cell: Cell, pose: Array, q: Array) -> Array | None:
    """Plain inverse kinematics: from `q`, and failing that from random postures."""
    for seeds in (q[None], cell.random(500, np.random.default_rng(0))):
        found, verdicts = cell.settle(pose, seeds, 60)
        outside = (found < cell.lower) | (found > cell.upper)
        found = np.where(outside, cell.turned_towards(found, cell.middle), found)
        if (good := (verdicts["miss"] < ON_POSE) & cell.free(found, verdicts)).any():
            return found[good][0]
    return None


def places(course: Course) -> Array:
    return np.linspace(0, course.length, 2 + int(course.length / _STEP))


def follow_locally(cell: Cell, course: Course, start: Array) -> tuple[Array, Array, str]:
    """Distances and joints for as far as the scheme gets, and what stops it, if anything does."""
    resolver = Resolver(
        cell.model,
        start,
        DT,
        self_collision=cell.options.self_collision is not False,
        floor=cell.floor,
    )
    resolver.apply(cell.local, at_once=True)
    resolver.set_obstacles(cell.obstacles)
    s, route, status = places(course), [start], resolver.raw_status
    for pose in course.at(s[1:]):
        for _ in range(PATIENCE):
            resolver.advance(pose)
            if max(status["position_error"], TURN_RADIUS * status["orientation_error"]) < LAG:
                break
        else:
            why = resolver.why_stuck().split("; ")[0] or "the hand falls behind"
            return s[: len(route)], np.array(route), why
        route.append(resolver.q.copy())
    return s, np.array(route), ""
