"""Plans a move for one arm or for several at once: check its ends, search, and shorten."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ulna.collision.obstacles import pack_obstacles
from ulna.common.jit import Record
from ulna.common.poses import Array
from ulna.kinematics.model import Model
from ulna.kinematics.solver.scene import FLOOR_MARGIN
from ulna.planning.errors import NoWay
from ulna.planning.free import goals as goal_postures
from ulna.planning.free.blending import blended
from ulna.planning.free.ends import Ends
from ulna.planning.free.failure import first_obstruction
from ulna.planning.free.goals import Goal
from ulna.planning.free.lines import is_free
from ulna.planning.free.move import Move
from ulna.planning.free.search import find_way
from ulna.planning.free.space import pack_space
from ulna.planning.options import LEAST_MARGIN, PlanOptions
from ulna.planning.scene import PlanningScene
from ulna.planning.spline import interpolated
from ulna.planning.timing.limits import GAP_SHARE, LONE_GAP_SHARE, usual_limits
from ulna.planning.timing.parameterisation import Samples, timed

_UPRIGHT = 0.02  # rad that a goal may tilt
_POSTURES = 12, 100  # of a pose, for each arm: at first, and if none of those will do
_COMBINATIONS = 400
_PATIENCE = 100_000  # lines checked, after which the search is not tried again
_SWING = 3.0  # rad of the joints' travel that a metre of a hand's counts as


@dataclass(frozen=True)
class Robot:
    """An arm that the planner may move."""

    name: str
    model: Model
    geometry: Record  # the model's, with the fingers opened and whatever the hand holds


class MovePlanner:
    def __init__(
        self,
        robots: Sequence[Robot],
        obstacles: Any,
        floor: float | None = None,
        carrying: bool = False,
    ) -> None:
        """`obstacles` are packed. Hands that are `carrying` keep their relative poses."""
        self._robots, self._obstacles, self._floor = robots, obstacles, floor
        self._names, self._models = [r.name for r in robots], [r.model for r in robots]
        if floor is not None:
            plane = {"center": [0, 0, floor], "normal": [0, 0, 1], "radius": FLOOR_MARGIN}
            obstacles = np.concatenate([obstacles, pack_obstacles([plane])], dtype=obstacles.dtype)
        arms = [(robot.model, robot.geometry) for robot in robots]
        self._space: Record = pack_space(arms, obstacles, carrying)
        self._space["floor"] = -1 if floor is None else len(obstacles) - 1
        self._carrying = carrying

    def plan(
        self,
        start: Array,
        goals: Sequence[Goal],
        margin: float,
        upright: bool | Sequence[bool] = False,
        tries: int = 1,
    ) -> Move:
        """`start` has every arm's joints. `upright` is for the first arm, or for each.

        Of several `tries` of the search, the way that moves the joints and hands least is kept.
        """
        level = upright if isinstance(upright, bool) else sum(u << a for a, u in enumerate(upright))
        leaving = start = np.array(start, float)
        space, departure = self._prepared(start, margin, level), None
        if not is_free(space, start, start):
            leaving, departure = self._inside.way_out(start, "start")
        way = failure = arrival = None
        for ends in self._ends(start, goals):
            try:
                way, arrival = self._way(leaving, ends, tries)
                break
            except NoWay as error:
                failure = error
        if way is None:
            raise failure or self._out_of_reach(start, goals)
        sharp = departure is not None, arrival is not None  # which ends lie inside a margin
        way = np.vstack([start, way]) if sharp[0] else way

        def blend() -> Array:
            return blended(self._prepared(start, margin, level), way, sharp)

        return Move(way, tuple(filter(None, (departure, arrival))), blend, self._time)

    def _time(self, curve: Array) -> Samples:
        arms, share = [], GAP_SHARE if len(self._robots) > 1 else LONE_GAP_SHARE
        for robot in self._robots:
            given = self._obstacles, self._floor, None, robot.geometry
            limits = usual_limits(PlanningScene(robot.model, PlanOptions(), *given), share)
            arms.append(replace(limits, carrying=self._carrying))
        return timed(arms, [curve])

    def _prepared(self, start: Array, margin: float, upright: int) -> Record:
        space = self._space
        space["margin"], space["self_margin"] = margin, LEAST_MARGIN
        space["upright"], space["constrained"] = upright, bool(upright or self._carrying)
        if upright or self._carrying:
            for arm, (model, q) in enumerate(zip(self._models, self._each(start), strict=True)):
                space["hands"][arm] = model.fk(q)[:3]
        return space

    def _each(self, q: Array) -> list[Array]:
        return np.split(q, self._space["first_joint"][1 : len(self._models)], axis=-1)

    def _ends(self, start: Array, goals: Sequence[Goal]) -> Iterator[Array]:
        """Postures that meet the goals, the nearest first: a few, and then many."""
        joints = [goal for goal in goals if isinstance(goal, np.ndarray) and goal.ndim == 1]
        if len(joints) == len(goals):
            yield np.concatenate(joints)[None]
            return
        for count in _POSTURES:
            each_arm = [
                goal_postures.candidates(m, q, goal, count)
                for m, q, goal in zip(self._models, self._each(start), goals, strict=True)
            ]
            if all(len(found) for found in each_arm):
                yield goal_postures.combined(each_arm, start, _COMBINATIONS)

    def _out_of_reach(self, start: Array, goals: Sequence[Goal]) -> NoWay:
        arms = zip(self._names, self._models, self._each(start), goals, strict=True)
        short = (name for name, m, q, g in arms if not len(goal_postures.candidates(m, q, g, 1)))
        whose = f" for {' and '.join(short)}" if len(goals) > 1 else ""
        return NoWay(f"the goal is out of reach{whose}", "No posture has the hand there.")

    def _way(self, start: Array, ends: Array, tries: int) -> tuple[Array, str | None]:
        """The way to one of `ends`, and a note on that end: None unless it is inside a margin."""
        space, last, note = self._space, None, None
        if space["upright"]:
            ends = self._upright(ends)
        if not (clear := [end for end in ends if is_free(space, end, end)]):
            last = self._inside.clearest(ends)
            arriving, note = self._inside.way_out(last, "goal")
            clear = [arriving]
        way = self._search(start, np.array(clear), tries)
        if not len(way):
            thing = first_obstruction(space, start, clear[0], self._names)
            kept = " that keeps the tool upright" * bool(space["upright"])
            problem = f"no collision-free way{kept} was found" + f" round {thing}" * bool(thing)
            advice = "The goal may be walled in, or the way narrower than the margin allows."
            raise NoWay(problem, advice, (thing,) * bool(thing))
        return way if last is None else np.vstack([way, last]), note

    def _search(self, start: Array, goals: Array, tries: int) -> Array:
        space = self._space
        space["random"], space["checks"] = 1, 0
        ways = [find_way(space, start, goals)]
        while len(ways) < tries and len(ways[-1]) > 2 and space["checks"] < _PATIENCE:
            ways.append(find_way(space, start, goals))
        return min(ways, key=self._travel) if len(ways) > 1 else ways[0]

    def _travel(self, way: Array) -> float:
        if not len(way):
            return math.inf
        legs = np.linalg.norm(np.diff(way, axis=0), axis=1)
        s = np.append(0.0, legs.cumsum())
        each = self._each(interpolated(np.linspace(0.0, s[-1], 50), s, way))
        hands = [model.fk(q)[:, :3, 3] for model, q in zip(self._models, each, strict=True)]
        return float(s[-1] + _SWING * np.linalg.norm(np.diff(hands, axis=1), axis=2).sum())

    @cached_property
    def _inside(self) -> Ends:
        held = [np.arange(r.geometry["parts"]) >= r.geometry["own_parts"] for r in self._robots]
        return Ends(self._space, self._names, self._models, np.concatenate(held))

    def _upright(self, ends: Array) -> Array:
        """Those of `ends` in which the hands that must be upright are so."""
        space, tilts = self._space, np.zeros(len(ends))
        for arm, (model, q) in enumerate(zip(self._models, self._each(ends), strict=True)):
            if space["upright"] >> arm & 1:
                cosines = model.fk(q)[:, 2, :3] @ space["hands"][arm, 2, :3]
                tilts = np.maximum(tilts, np.arccos(cosines.clip(-1, 1)))
        if tilts.min() > _UPRIGHT:
            problem = f"the goal tilts the tool by {math.degrees(tilts.min()):.1f} deg"
            raise NoWay(problem, "An upright tool may only turn about the vertical.")
        return ends[tilts <= _UPRIGHT]
