"""Turns a searched route into a leg: smooth, and checked between the poses as well as at them."""

from dataclasses import dataclass

import numpy as np

from ulna.common.poses import Array
from ulna.planning.path.course import TOLERANCE, Course
from ulna.planning.path.refine import Refinement, route_cost
from ulna.planning.scene import ON_POSE, TOUCH, Cell
from ulna.planning.spline import Spline

_ROUNDS = 8
_PROBES = np.array([0.2, 0.5, 0.8])  # shares of each span
_LONGEST = 0.08  # rad in one span, so that the probes miss nothing
_AIM = 0.4 * TOLERANCE


@dataclass(frozen=True, eq=False)
class Leg:
    """A stretch of the path that the hand follows without leaving it."""

    s: Array  # of each knot; a corner comes twice
    q: Array
    cost: float
    deviation: float  # the most that the hand leaves the course, in metres
    trouble: Array  # where it does not work

    def pieces(self) -> list[Array]:
        """The knots from one stop to the next."""
        return np.split(self.q, np.flatnonzero(np.diff(self.s) == 0) + 1)


def leg_from(
    cell: Cell, course: Course, stations: Array, route: Array, fixed: bool, closed: bool
) -> Leg:
    given = course.s[(stations[0] <= course.s) & (course.s <= stations[-1])]
    s = np.union1d(stations, given)
    poses = course.at(s)
    q, verdicts = cell.settle(poses, np.transpose([np.interp(s, stations, j) for j in route.T]), 40)
    if (lost := verdicts["miss"] > ON_POSE).any():
        return Leg(s, q, np.inf, np.inf, _spaced(s[lost]))
    q = Refinement(cell, s, poses, fixed, closed).run(q) if len(s) > 1 else q
    verdicts = cell.judge(q)
    if not (free := cell.free(q, verdicts)).all():
        return Leg(s, q, np.inf, np.inf, _spaced(s[~free]))
    cost, q = route_cost(cell, s, q, verdicts), q.clip(cell.lower, cell.upper)
    if closed:
        q[-1] = np.where(cell.endless, cell.turned_towards(q[0], q[-1]), q[0])
    if len(s) == 1:
        return Leg(s, q, cost, 0.0, s[:0])
    twice = 1 + np.isin(s, course.corners)
    twice[[0, -1]] = 1
    return _filled(cell, course, np.repeat(s, twice), np.repeat(q, twice, axis=0), cost)


def _filled(cell: Cell, course: Course, s: Array, q: Array, cost: float) -> Leg:
    """Halve every span in which the spline strays from the course or is blocked."""
    for remaining in range(_ROUNDS, -1, -1):
        spline, spans = Spline(q, np.diff(s) == 0), np.flatnonzero(np.diff(s) > 0)
        k, t = np.repeat(spans, len(_PROBES)), np.tile(_PROBES, len(spans))
        between, at = spline.within(k, t), s[k] + t * (s[k + 1] - s[k])
        verdicts, hands, _ = cell.kinematics(between)
        off = course.off(at, hands).reshape(len(spans), -1).max(axis=1)
        room = cell.room(between, verdicts).min(axis=1).reshape(len(spans), -1).min(axis=1)
        blocked = room < -TOUCH
        halve = blocked | (off > _AIM) | (spline.spans[spans] > _LONGEST)
        if not remaining or not halve.any():
            break
        k, straight = spans[halve], (q[spans] + q[spans + 1])[halve] / 2
        guess = np.where(blocked[halve, None], straight, between[1::3][halve])
        middle = course.nearest((s[k] + s[k + 1]) / 2, cell.kinematics(guess)[1])
        middle = middle.clip(0.9 * s[k] + 0.1 * s[k + 1], 0.1 * s[k] + 0.9 * s[k + 1])
        new, verdicts = cell.settle(course.at(middle), guess)
        good = (verdicts["miss"] < ON_POSE) & cell.free(new, verdicts) & (s[k + 1] - s[k] > 1e-9)
        good &= np.linalg.norm(new - guess, axis=1) < 0.25 * spline.spans[k]
        if not good.any():
            break
        s = np.insert(s, k[good] + 1, middle[good])
        q = np.insert(q, k[good] + 1, new[good].clip(cell.lower, cell.upper), axis=0)
    middle = (s[spans] + s[spans + 1]) / 2
    bad = blocked | (off > course.tolerance(middle)) | (spline.spans[spans] > 4 * _LONGEST)
    return Leg(s, q, cost, float(off.max()), _spaced(middle[bad]))


def _spaced(places: Array) -> Array:
    """One place for each cluster of them."""
    return places[np.diff(np.floor(places / 0.05), prepend=-1) > 0]
