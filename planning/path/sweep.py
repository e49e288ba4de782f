"""Runs a search along the path, with smaller steps where it needs them.

A *station* is a place on the path that the search visits, and a *layer* what it finds there.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ulna.common.poses import Array
from ulna.planning.path.hand_path import METRIC, HandPath, twists
from ulna.planning.scene import PlanningScene
from ulna.planning.spline import divided

FARTHEST, NEAREST = 0.05, 0.035  # m between stations
MAX_LEVEL = 3
_RETRIES = 2  # at one dead end
_WINDOW = 8  # stations before a dead end, between which more are added
_MOST_SKIPPED = 0.05  # m of unreachable stations between two given poses
_SHORTEST = 1e-6  # m between stations


class Step(NamedTuple):
    s: float  # m along the path
    pose: Array
    length: float  # from the station before
    level: int  # of refinement: each halves the spacing of the sampled postures


@dataclass(frozen=True, eq=False)
class Origin:
    """Where the arm is before the search begins."""

    q: Array | None = None
    fixed: bool = False  # the route must begin at exactly these joints
    excluded: tuple[Array, ...] = ()  # first postures that no joint move was found to reach

    def cost(self, scene: PlanningScene, starts: Array) -> Any:
        """A slight preference for a short way to the start."""
        if self.q is None:
            return np.zeros(starts.shape[:-1])
        cost = 0.2 * scene.options.weights.travel * scene.distance(starts, self.q)
        for q in self.excluded:
            cost = np.where(scene.distance(starts, q) < 2.0, np.inf, cost)
        return cost


class Search(Protocol):
    scene: PlanningScene

    def begin(self, step: Step, origin: Origin) -> Any: ...
    def advance(self, before: Any, step: Step) -> Any: ...
    def postures(self, layer: Any) -> Array: ...
    def route(self, layers: list[Any]) -> Array: ...
    def closed_route(self, layers: list[Any], origin: Origin) -> Array | None: ...


def stations(hand_path: HandPath, start: float, end: float) -> Array:
    """The given poses from `start` to `end`, thinned where dense and filled in where sparse."""
    low, high = sorted((start, end))
    given = hand_path.s[(low < hand_path.s) & (hand_path.s < high)]
    if len(given) > 64:
        bins = np.floor(given / min(NEAREST, (high - low) / 64))
        given = given[(np.diff(bins, prepend=-1) > 0) | np.isin(given, hand_path.corners)]
    s = np.unique([low, *given, high])
    s = divided(s, np.ceil(np.diff(s) / FARTHEST - 1e-9).astype(int))
    return s if start <= end else s[::-1]


class Sweep:
    """A search from `start` towards `end`, which may be backwards."""

    def __init__(
        self, search: Search, hand_path: HandPath, start: float, end: float, origin: Origin
    ) -> None:
        self.search, self.hand_path, self.origin = search, hand_path, origin
        self.layers: list[Any] = []
        self.stuck: float | None = None  # the station that could not be reached
        self._way = 1.0 if start <= end else -1.0
        self._s = stations(hand_path, start, end)
        self._level = np.zeros(len(self._s), int)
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
                self._level = np.insert(self._level, i, self._level[i])
            else:
                return
        self.stuck = None

    def _too_far(self, i: int) -> bool:
        """Whether station i may be unreached only because the joints turn too far in one step.

        Near a singularity their rate has no bound, so no fixed spacing of stations would serve.
        """
        scene, last = self.search.scene, self.layers[-1]
        q = self.search.postures(last)
        jacobians = scene.kinematics(q[:: 1 + len(q) // 100])[1]
        twist = twists(last.step.pose[None], self.hand_path.at(self._s[i : i + 1]))[0] / METRIC
        needed = np.linalg.norm(np.linalg.pinv(jacobians) @ twist, axis=1).max()
        stride = scene.options.resolution / 2 ** self._level[i]
        return bool(needed > stride / 2 and abs(self._s[i] - last.step.s) > _SHORTEST)

    def search_closer(self, places: Array, give_up: bool) -> None:
        """Search again with finer steps at `places`; if `give_up`, treat them as dead ends."""
        for place in places[::-1]:
            i = min(max(self._index(place), 1), len(self._s) - 1)
            if give_up or self._level[i] == MAX_LEVEL:
                self._barrier = float(self._s[i])
                self._forget(self._barrier)
            else:
                self._divide(max(i - 3, 0), min(i + 2, len(self._s) - 1), self._level[i] + 1)
        self.run()

    def _index(self, s: float) -> int:
        return int(np.searchsorted(self._way * self._s, self._way * s))

    def _forget(self, s: float) -> None:
        while len(self.layers) > 1 and self._way * (self.layers[-1].step.s - s) >= 0:
            self.layers.pop()

    def _divide(self, first: int, last: int, level: int) -> None:
        old, given = self._s[first : last + 1], self.hand_path.s
        s = divided(old, np.full(last - first, 3))
        s = np.union1d(s, given[(s.min() < given) & (given < s.max())])[:: int(self._way)]
        crowded = np.abs(np.diff(s)) < 1e-9
        crowded = np.append(crowded, False) | np.insert(crowded, 0, False)
        s = s[~crowded | np.isin(s, old) | np.isin(s, given)]
        levels = self._level[first + np.searchsorted(self._way * old, self._way * s)]
        self._s = np.r_[self._s[:first], s, self._s[last + 1 :]]
        self._level = np.r_[self._level[:first], levels.clip(level), self._level[last + 1 :]]
        self._forget(s[min(1, len(s) - 1)])

    def _until_stuck(self) -> int | None:
        first = self._index(self.layers[-1].step.s) + 1 if self.layers else 0
        search, poses, failed = self.search, self.hand_path.at(self._s[first:]), None
        for i, pose in enumerate(poses, first):
            s = float(self._s[i])
            if self._barrier is not None and self._way * (s - self._barrier) >= 0:
                return i
            length = abs(s - self.layers[-1].step.s) if i else 0.0
            step = Step(s, pose, length, int(self._level[i]))
            layer = search.advance(self.layers[-1], step) if i else search.begin(step, self.origin)
            if layer is not None:
                self.layers.append(layer)
                failed = None
                continue
            # Between two given poses the curve is a guess, and may stray just out of reach.
            failed = i if failed is None else failed
            guessed = 0 < i < len(self._s) - 1 and s not in self.hand_path.s and not step.level
            if not guessed or length > _MOST_SKIPPED:
                return failed
        return None
