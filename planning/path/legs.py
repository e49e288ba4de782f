"""Turns a searched route into a leg: smooth, and checked between the poses as well as at them."""

from dataclasses import dataclass

import numpy as np

from ulna.common.poses import Array
from ulna.planning.path.hand_path import TOLERANCE, HandPath
from ulna.planning.path.refine import Refinement, route_cost
from ulna.planning.scene import ON_POSE, TOUCH, PlanningScene
from ulna.planning.spline import Spline, interpolated

_ROUNDS = 8
_PROBES = np.array([0.2, 0.5, 0.8])  # where each span between two knots is checked
_LONGEST = 0.08  # rad in one span, so that the probes miss nothing
_AIM = 0.4 * TOLERANCE  # a span is halved until the hand is this near the path


@dataclass(frozen=True, eq=False)
class Leg:
    """A stretch of the path that the hand follows without leaving it."""

    s: Array  # the distance along the path of each knot of the spline; a corner comes twice
    q: Array
    cost: float
    deviation: float  # the most that the hand leaves the path, in metres
    faults: Array  # the distances at which it is blocked or off the path; empty if it is valid

    def pieces(self) -> list[Array]:
        """The knots from one stop to the next."""
        return np.split(self.q, np.flatnonzero(np.diff(self.s) == 0) + 1)


def leg_from(
    scene: PlanningScene,
    hand_path: HandPath,
    stations: Array,
    route: Array,
    fixed: bool,
    closed: bool,
) -> Leg:
    given = hand_path.s[(stations[0] <= hand_path.s) & (hand_path.s <= stations[-1])]
    s = np.union1d(stations, given)
    poses = hand_path.at(s)
    q, scores = scene.project(poses, interpolated(s, stations, route), 40)
    if (lost := scores["miss"] > ON_POSE).any():
        return Leg(s, q, np.inf, np.inf, _spaced(s[lost]))
    q = Refinement(scene, s, poses, fixed, closed).run(q) if len(s) > 1 else q
    scores = scene.evaluate(q)
    if not (free := scene.free(q, scores)).all():
        return Leg(s, q, np.inf, np.inf, _spaced(s[~free]))
    cost, q = route_cost(scene, s, q, scores), q.clip(scene.lower, scene.upper)
    if closed:
        q[-1] = scene.unwrapped(q[0], q[-1])
    if len(s) == 1:
        return Leg(s, q, cost, 0.0, s[:0])
    twice = 1 + np.isin(s, hand_path.corners)
    twice[[0, -1]] = 1
    return _filled(scene, hand_path, np.repeat(s, twice), np.repeat(q, twice, axis=0), cost)


def _filled(scene: PlanningScene, hand_path: HandPath, s: Array, q: Array, cost: float) -> Leg:
    """Halve every span in which the spline strays from the path or is blocked."""
    for remaining in range(_ROUNDS, -1, -1):
        spline, spans = Spline(q, np.diff(s) == 0), np.flatnonzero(np.diff(s) > 0)
        k, t = np.repeat(spans, len(_PROBES)), np.tile(_PROBES, len(spans))
        between, at = spline.within(k, t), s[k] + t * (s[k + 1] - s[k])
        scores, hands = scene.evaluate(between), scene.kinematics(between)[0]
        off = hand_path.off(at, hands).reshape(len(spans), -1).max(axis=1)
        slack = scene.slack(between, scores).min(axis=1).reshape(len(spans), -1).min(axis=1)
        blocked = slack < -TOUCH
        halve = blocked | (off > _AIM) | (spline.spans[spans] > _LONGEST)
        if not remaining or not halve.any():
            break
        k, straight = spans[halve], (q[spans] + q[spans + 1])[halve] / 2
        guess = np.where(blocked[halve, None], straight, between[1::3][halve])
        middle = hand_path.nearest((s[k] + s[k + 1]) / 2, scene.kinematics(guess)[0])
        middle = middle.clip(0.9 * s[k] + 0.1 * s[k + 1], 0.1 * s[k] + 0.9 * s[k + 1])
        new, scores = scene.project(hand_path.at(middle), guess)
        good = (scores["miss"] < ON_POSE) & scene.free(new, scores) & (s[k + 1] - s[k] > 1e-9)
        good &= np.linalg.norm(new - guess, axis=1) < 0.25 * spline.spans[k]
        if not good.any():
            break
        s = np.insert(s, k[good] + 1, middle[good])
        q = np.insert(q, k[good] + 1, new[good].clip(scene.lower, scene.upper), axis=0)
    middle = (s[spans] + s[spans + 1]) / 2
    bad = blocked | (off > hand_path.tolerance(middle)) | (spline.spans[spans] > 4 * _LONGEST)
    return Leg(s, q, cost, float(off.max()), _spaced(middle[bad]))


def _spaced(places: Array) -> Array:
    """Only the first of the places in each 5 cm of path."""
    return places[np.diff(np.floor(places / 0.05), prepend=-1) > 0]
