"""Takes a search along the path, station by station, with smaller steps where it needs them."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ulna.common.poses import Array
from ulna.planning.path.course import METRIC, Course, twists
from ulna.planning.scene import Cell

FARTHEST, NEAREST = 0.05, 0.035  # m between stations
MOST_CARE = 3
_RETRIES = 2  # at one dead end
_WINDOW = 8  # stations before it that are divided
_MOST_SKIPPED = 0.05  # m
_SHORTEST = 1e-6  # m between stations


class Step(NamedTuple):
    s: float
    pose: Array
    length: float  # from the station before
    care: int  # each level halves the spacing of postures


@dataclass(frozen=True, eq=False)
class Origin:
    """Where the arm is before the search begins."""

    q: Array | None = None
    fixed: bool = False  # it must begin right there
    shunned: tuple[Array, ...] = ()  # starts that it was found unable to get to

    def cost(self, cell: Cell, starts: Array) -> Any:
        """A slight preference for a short way to the start."""
        if self.q is None:
            return np.zeros(starts.shape[:-1])

        def distance(q: Array) -> Array:
            nearest = np.where(cell.endless, cell.turned_towards(q, starts), q)
            return np.linalg.norm(starts - nearest, axis=-1)

        cost = 0.2 * cell.options.weights.travel * distance(self.q)
        for q in self.shunned:
            cost = np.where(distance(q) < 2.0, np.inf, cost)
        return cost


class Search(Protocol):
    cell: Cell

    def begin(self, step: Step, origin: Origin) -> Any: ...
    def advance(self, before: Any, step: Step) -> Any: ...
    def postures(self, layer: Any) -> Array: ...
    def route(self, layers: list[Any]) -> Array: ...
    def closed_route(self, layers: list[Any], origin: Origin) -> Array | None: ...


def stations(course: Course, start: float, end: float) -> Array:
    """The given poses from `start` to `end`, thinned where dense and filled in where sparse."""
    low, high = sorted((start, end))
    given = course.s[(low < course.s) & (course.s < high)]
    if len(given) > 64:
        bins = np.floor(given / min(NEAREST, (high - low) / 64))
        given = given[(np.diff(bins, prepend=-1) > 0) | np.isin(given, course.corners)]
    s = np.unique([low, *given, high])
    s = divided(s, np.ceil(np.diff(s) / FARTHEST - 1e-9).astype(int))
    return s if start <= end else s[::-1]


def divided(s: Array, parts: Any) -> Array:
    parts = np.maximum(parts, 1)
    index = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.append(np.repeat(s[:-1], parts) + index * np.repeat(np.diff(s) / parts, parts), s[-1])


class Sweep:
    """A search from `start` towards `end`, which may be backwards."""

    def __init__(
        self, search: Search, course: Course, start: float, end: float, origin: Origin
    ) -> None:
        self.search, self.course, self.origin = search, course, origin
        self.layers: list[Any] = []
        self.stuck: float | None = None  # the station that could not be reached
        self._way = 1.0 if start <= end else -1.0
        self._s = stations(course, start, end)
        self._care = np.zeros(len(self._s), int)
        self._barrier: float | None = None
        self.run()

    @property
    def s(self) -> Array:
        return np.array([layer.step.s for layer in self.layers])

    def run(self) -> None:
        """Carry on from the last layer to the end, or to a dead end that small steps confirm."""
        retries, mark = 0, -np.inf
        while (i := self._until_stuck()) is not None:
            self.stuck = float(self._s[i])
            if self._way * self.stuck > mark + FARTHEST:
                retries, mark = 0, self._way * self.stuck
            if not self.layers or self.stuck == self._barrier:
                return
            reached = self._index(self.layers[-1].step.s)
            if retries < _RETRIES:
                retries += 1
                self._divide(max(reached - _WINDOW, 0), min(reached + 3, len(self._s) - 1), 0)
            elif self._too_far(i):
                self._s = np.insert(self._s, i, (self._s[reached] + self.stuck) / 2)
                self._care = np.insert(self._care, i, self._care[i])
            else:
                return
        self.stuck = None

    def _too_far(self, i: int) -> bool:
        """Whether station i may be out of a search's stride only because the joints turn fast.

        Near a singularity they do so without bound, so no fixed spacing of stations would serve.
        """
        cell, last = self.search.cell, self.layers[-1]
        q = self.search.postures(last)
        jacobians = cell.kinematics(q[:: 1 + len(q) // 100])[2]
        twist = twists(last.step.pose[None], self.course.at(self._s[i : i + 1]))[0] / METRIC
        needed = np.linalg.norm(np.linalg.pinv(jacobians) @ twist, axis=1).max()
        stride = cell.options.resolution / 2 ** self._care[i]
        return bool(needed > stride / 2 and abs(self._s[i] - last.step.s) > _SHORTEST)

    def distrust(self, places: Array, give_up: bool) -> None:
        """The route turned out not to work at `places`: look closer there, and search again."""
        for place in places[::-1]:
            i = min(max(self._index(place), 1), len(self._s) - 1)
            if give_up or self._care[i] == MOST_CARE:
                self._barrier = float(self._s[i])
                self._forget(self._barrier)
            else:
                self._divide(max(i - 3, 0), min(i + 2, len(self._s) - 1), self._care[i] + 1)
        self.run()

    def _index(self, s: float) -> int:
        return int(np.searchsorted(self._way * self._s, self._way * s))

    def _forget(self, s: float) -> None:
        while len(self.layers) > 1 and self._way * (self.layers[-1].step.s - s) >= 0:
            self.layers.pop()

    def _divide(self, first: int, last: int, care: int) -> None:
        old, given = self._s[first : last + 1], self.course.s
        s = divided(old, np.full(last - first, 3))
        s = np.union1d(s, given[(s.min() < given) & (given < s.max())])[:: int(self._way)]
        crowded = np.abs(np.diff(s)) < 1e-9
        crowded = np.append(crowded, False) | np.insert(crowded, 0, False)
        s = s[~crowded | np.isin(s, old) | np.isin(s, given)]
        cares = self._care[first + np.searchsorted(self._way * old, self._way * s)]
        self._s = np.concatenate([self._s[:first], s, self._s[last + 1 :]])
        self._care = np.concatenate([self._care[:first], cares.clip(care), self._care[last + 1 :]])
        self._forget(s[min(1, len(s) - 1)])

    def _until_stuck(self) -> int | None:
        first = self._index(self.layers[-1].step.s) + 1 if self.layers else 0
        poses, failed = self.course.at(self._s[first:]), None
        for i, pose in enumerate(poses, first):
            s = float(self._s[i])
            if self._barrier is not None and self._way * (s - self._barrier) >= 0:
                return i
            length = abs(s - self.layers[-1].step.s) if i else 0.0
            step = Step(s, pose, length, int(self._care[i]))
            if i:
                layer = self.search.advance(self.layers[-1], step)
            else:
                layer = self.search.begin(step, self.origin)
            if layer is not None:
                self.layers.append(layer)
                failed = None
                continue
            # Between two given poses the curve is a guess, and may stray a hair out of reach.
            failed = i if failed is None else failed
            guessed = 0 < i < len(self._s) - 1 and s not in self.course.s and not step.care
            if not guessed or length > _MOST_SKIPPED:
                return failed
        return None
