"""Follows a hand path with the tick's own solver, to show how far a local scheme gets."""

import numpy as np

from ulna.common.poses import Array
from ulna.kinematics.resolver import Resolver
from ulna.planning.path.hand_path import TURN_RADIUS, HandPath
from ulna.planning.scene import ON_POSE, PlanningScene

_STEP, DT = 0.002, 0.02  # m and s: the hand moves at 0.1 m/s
LAG = 0.002  # m behind the path, at which the hand's target waits
MAX_WAIT = 250  # steps that the target waits, before the scheme counts as stuck


def nearest_start(scene: PlanningScene, pose: Array, q: Array) -> Array | None:
    """Plain inverse kinematics: from `q`, and failing that from random postures."""
    for seeds in (q[None], scene.random(500, np.random.default_rng(0))):
        found, scores = scene.project(pose, seeds, 60)
        outside = (found < scene.lower) | (found > scene.upper)
        found = np.where(outside, scene.turned_towards(found, scene.middle), found)
        if (good := (scores["miss"] < ON_POSE) & scene.free(found, scores)).any():
            return found[good][0]
    return None


def places(hand_path: HandPath) -> Array:
    return np.linspace(0, hand_path.length, 2 + int(hand_path.length / _STEP))


def follow_locally(
    scene: PlanningScene, hand_path: HandPath, start: Array
) -> tuple[Array, Array, str]:
    """Distances and joints for as far as the scheme gets, and what stops it, if anything does."""
    self_collision = scene.options.self_collision is not False
    resolver = Resolver(
        scene.model, start, DT, self_collision=self_collision, floor=scene.floor, detours=False
    )
    resolver.apply(scene.local, at_once=True)
    resolver.set_obstacles(scene.obstacles)
    s, route, status = places(hand_path), [start], resolver.raw_status
    for pose in hand_path.at(s[1:]):
        for _ in range(MAX_WAIT):
            resolver.advance(pose)
            if max(status["position_error"], TURN_RADIUS * status["orientation_error"]) < LAG:
                break
        else:
            why = resolver.why_stuck().split("; ")[0] or "the hand falls behind"
            return s[: len(route)], np.array(route), why
        route.append(resolver.q.copy())
    return s, np.array(route), ""
