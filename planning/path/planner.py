"""Plans the joints for a whole hand path: search, smooth, check, and reconfigure if it must."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from msgspec import structs
from numpy.typing import ArrayLike

from ulna.common.errors import InputError, located
from ulna.common.poses import Array
from ulna.common.schema import decode, table
from ulna.kinematics.checks import checked_model, far_outside
from ulna.kinematics.model import Model
from ulna.planning.options import PlanOptions
from ulna.planning.path.beam import BeamSearch
from ulna.planning.path.failure import PlanError, dead_end, place, stopped
from ulna.planning.path.hand_path import MAX_LENGTH, TOLERANCE, HandPath, checked_poses, twists
from ulna.planning.path.joint_moves import joint_move
from ulna.planning.path.legs import Leg, leg_from
from ulna.planning.path.map_building import build_map
from ulna.planning.path.result import Path, Reconfiguration
from ulna.planning.path.search import ManifoldSearch
from ulna.planning.path.smoothing import jitter, smoothed
from ulna.planning.path.sweep import Origin, Sweep
from ulna.planning.scene import ON_POSE, PlanningScene
from ulna.planning.spline import interpolated

MAX_RECONFIGURATIONS = 32
_AT_FIRST_POSE = 2e-3  # m: a hand this near the first pose counts as being on it
_NOTICEABLE = 0.05  # rad: a smaller joint move to the first pose gets no note
_SWING, _SWING_WITHIN = np.radians(60), 0.05  # a joint that turns so far within so many m is noted
_REPAIRS = 10  # closer searches for one leg, before its faults count as dead ends
_STARTS = 3  # first postures tried for a leg, until a joint move reaches one
_BLOCKED = "the start is blocked"
_TOUCHING = "The arm's links touch each other on this route, so it cannot be timed or run."


def plan(
    model: Model,
    poses: ArrayLike,
    *,
    start: ArrayLike | None = None,
    obstacles: Iterable[Any] = (),
    floor: float | None = None,
    local: Any = None,
    geometry: Any = None,
    options: PlanOptions | Mapping[str, Any] | None = None,
    **settings: Any,
) -> Path:
    """The joint path that takes the hand through `poses` at the least cost over all of them.

    poses: 4x4 poses of the tip.
    start: the arm's joints now. The hand goes straight from there to the first pose. If no
        route begins so, or with `free_start`, a joint move takes it to the best first posture.
    obstacles: `Obstacle`s, or tables of their keys.
    floor: a height that the arm must stay above.
    local: the `Redundancy` whose route the map shows beside the planned one.
    geometry: in place of `model.geometry`, for a hand that is open or holds something.
    options, settings: the fields of `PlanOptions`, as one object or as keywords.

    Raises PlanError, which says where the path fails and why.
    """
    chosen = decode(table(options or {}) | settings, PlanOptions)
    if chosen.upright:
        raise InputError("goes with a free move, not a path", "Remove it.", key="upright")
    with located("floor"):
        floor = decode(floor, float | None)
    model = checked_model(model)
    poses = smoothed(checked_poses(poses), chosen.smoothing)
    hand_path = HandPath(poses, chosen.rounding)
    check_closed(hand_path, chosen)
    present = None if start is None else model.checked(start, "start")
    if present is not None and (problem := far_outside(model, present)):
        raise InputError(problem, "Check its units.", key="start")
    obstacles = list(obstacles) if isinstance(obstacles, Iterator) else obstacles

    def attempt(along: HandPath = hand_path, start: Array | None = present, **changes: Any) -> Path:
        options = structs.replace(chosen, **changes)
        scene = PlanningScene(model, options, obstacles, floor, local, geometry)
        return _Planner(scene, along, start).path()

    if present is not None and chosen.free_start is None:
        led = np.concatenate([model.fk(present)[None], poses])
        if _AT_FIRST_POSE < _distance(led[0], led[1]) < MAX_LENGTH - hand_path.length:
            with suppress(PlanError):
                return _led_in(partial(attempt, allow_reconfiguration=False), led, chosen)
    try:
        return attempt()
    except PlanError as error:
        failure = error
    if chosen.self_collision is None:
        with suppress(PlanError):
            path = attempt(self_collision=False)
            failure.advice = "If the model's shapes are too cautious, set self_collision = false."
            warnings.warn(f"{_TOUCHING} With them kept apart, {failure}", stacklevel=2)
            return replace(path, notes=(*path.notes, _TOUCHING), _refusal=failure)
    if _BLOCKED in failure.problem:
        failure.advice = "Move it out first: a plain move, without `plan`, can leave from there."
    elif not chosen.allow_reconfiguration:
        try:
            path = attempt(allow_reconfiguration=True)
        except PlanError as later:
            failure.advice = "Change the path or the cell: reconfiguring the arm would not help."
            if later.progress > failure.progress + 0.05:
                failure.advice += f" Even then, {later.problem}."
        else:
            if not (count := len(path.reconfigurations)):  # the closer search found a route
                return path
            failure.reconfigurations = count
            failure.advice = (
                f"It can be done with {count} reconfiguration{'s' * (count != 1)}, in which the "
                "hand leaves the path: set allow_reconfiguration to permit that."
            )
    raise failure


def follow(scene: PlanningScene, poses: Array, start: Array) -> Path:
    """As `plan`, with the scene's options as they are, for a hand that is at the first pose."""
    return _Planner(scene, HandPath(poses, scene.options.rounding), start).path()


def check_closed(hand_path: HandPath, options: PlanOptions) -> None:
    if options.closed and _distance(hand_path.poses[0], hand_path.poses[-1]) > ON_POSE:
        cure = "End the path with its first pose."
        raise InputError("is set, but the last pose is not the first", cure, key="closed")


def _distance(a: Array, b: Array) -> float:
    return float(np.linalg.norm(twists(a[None], b[None])))


def _led_in(attempt: Callable[..., Path], poses: Array, options: PlanOptions) -> Path:
    """The route on which the hand goes straight from where it is, `poses[0]`, to the path."""
    if not options.closed:
        path = attempt(HandPath(poses, options.rounding))
        return replace(path, q=path.q[1:])
    lead = attempt(HandPath(poses[:2], options.rounding), closed=False)
    loop = attempt(start=lead.q[-1])
    return replace(loop, _pieces=lead._pieces + loop._pieces)


class _Planner:
    def __init__(self, scene: PlanningScene, hand_path: HandPath, present: Array | None) -> None:
        self.scene, self.hand_path, self.present = scene, hand_path, present
        self.options = scene.options
        self.origin = self._origin()

    def path(self) -> Path:
        legs, moves, reasons = self._legs([])
        if len(legs) > 1 and (better := self._switches(legs)):
            with suppress(PlanError):
                if len((again := self._legs(better))[0]) == len(legs):
                    legs, moves, _ = again
        scene, hand_path = self.scene, self.hand_path
        routes = [(leg.s, leg.q) for leg in legs]
        make_map = partial(build_map, scene, hand_path, routes, self.present, None)
        approach, *between = moves
        places = [leg.s[0] for leg in legs[1:]]
        if self.options.closed and self._apart(legs[-1].q[-1], legs[0].q[0]) > 1e-9:
            if (back := joint_move(scene, legs[-1].q[-1], legs[0].q[0])) is None:
                problem = "no collision-free joint move leads from the path's end back to its start"
                raise PlanError(problem, hand_path, hand_path.length, (), make_map)
            between, places = [*between, back], [*places, hand_path.length]
            reasons = [*reasons, "the path does not close in joint space"]

        pieces = []
        for move, leg in zip([approach, *between], [*legs, None], strict=False):
            pieces += [np.array(line) for line in pairwise(() if move is None else move)]
            pieces += leg.pieces() if leg else []
        s, q = np.concatenate([leg.s for leg in legs]), np.concatenate([leg.q for leg in legs])
        deviation = max(leg.deviation for leg in legs)
        return Path(
            scene.model,
            q[np.searchsorted(s, hand_path.s)][hand_path.knot_of],
            sum(leg.cost for leg in legs),
            deviation,
            approach,
            tuple(map(Reconfiguration, map(hand_path.index, places), between, reasons)),  # type: ignore[arg-type]
            (*self._notes(deviation, places, approach), *self._swings(legs)),
            scene,
            tuple(pieces),
            make_map,
        )

    def _notes(
        self, deviation: float, places: list[float], approach: Array | None
    ) -> Iterator[str]:
        if approach is not None and np.ptp(approach, axis=0).max() > _NOTICEABLE:
            yield "A joint move, in which the hand may swing far, leads to the first pose."
        yield from (f"The hand leaves the path {place(self.hand_path, s)}." for s in places)
        if (spare := self.scene.n - 6) > 1:
            yield (
                f"With {spare} spare joints the search is coarse and then refined locally: "
                "a better route may exist."
            )
        if not self.options.smoothing and (rough := jitter(self.hand_path.poses)):
            yield (
                "The poses zigzag, as rounded or measured ones do, and the arm slows to follow "
                f"that. A `smoothing` of {5e3 * rough:.1g} mm would even them out."
            )
        if deviation > TOLERANCE:
            yield (
                f"Near a singularity the hand passes {deviation * 1e3:.2f} mm from the curve "
                "between two poses."
            )

    def _swings(self, legs: list[Leg]) -> Iterator[str]:
        """A note on the largest turn that each leg's joints make while the hand hardly moves."""
        joints = self.scene.model.joints
        for leg in legs:
            later = interpolated(leg.s + _SWING_WITHIN, leg.s, leg.q)
            turns = np.abs(later - leg.q) * np.logical_not(self.scene.model.prismatic)
            if turns[k := turns.max(axis=1).argmax()].max() > _SWING:
                names = " and ".join(joints[j].name for j in np.flatnonzero(turns[k] > _SWING))
                yield (
                    f"Near a singularity the hand slows, and {names} must turn up to "
                    f"{np.degrees(turns[k].max()):.0f} deg within {_SWING_WITHIN * 1e3:.0f} mm, "
                    f"starting {place(self.hand_path, leg.s[k])}."
                )

    def _origin(self) -> Origin:
        scene, q, free_start = self.scene, self.present, self.options.free_start
        if q is None:
            if free_start is False:
                raise InputError("is false, but there is no start", "Give one.", key="free_start")
            return Origin()
        first = self.hand_path.poses[0]
        away = _distance(scene.model.fk(q), first)
        if free_start is False and away > _AT_FIRST_POSE:
            problem = f"is false, but the hand is {away * 1e3:.0f} mm from the first pose"
            raise InputError(problem, "Move there first, or remove it.", key="free_start")
        if free_start or away > _AT_FIRST_POSE:
            return Origin(q)
        projected, scores = scene.project(first, q)
        if scores["miss"][0] > ON_POSE:
            return Origin(q)
        # An arm that starts inside the margin or a hair past a limit must be able to leave.
        if -scene.options.margin < scores["gap"][0] < 0:
            scene.record["margin"] += scores["gap"][0]
        if np.abs(projected[0].clip(scene.lower, scene.upper) - projected[0]).max() > 1e-5:
            return Origin(q)
        return Origin(projected[0], fixed=True)

    def _sweep(self, start: float, end: float, origin: Origin) -> Sweep:
        search = ManifoldSearch(self.scene) if self.scene.n == 7 else BeamSearch(self.scene)
        return Sweep(search, self.hand_path, start, end, origin)

    def _legs(self, switches: list[float]) -> tuple[list[Leg], list[Array | None], list[str]]:
        """The legs, the joint move before each, and the reason for each reconfiguration.

        A leg goes to the next of `switches`, or else as far as it can, which gives the fewest.
        """
        legs: list[Leg] = []
        moves, reasons, origin, s = [], [], self.origin, 0.0
        while True:
            end = switches[len(legs)] if len(legs) < len(switches) else self.hand_path.length
            sweep, leg, move = self._reachable_leg(s, end, origin, legs[-1].q[-1] if legs else None)
            if sweep.stuck is not None:
                error = dead_end(self.scene, sweep, sweep.stuck)
                no_progress = leg.s[-1] < s + 1e-3 and not origin.fixed
                if no_progress or len(legs) == MAX_RECONFIGURATIONS:
                    raise error
                reasons.append(error.problem)
            legs.append(leg)
            moves.append(move)
            if (s := float(leg.s[-1])) == self.hand_path.length:
                return legs, moves, reasons
            origin = Origin(leg.q[-1])

    def _switches(self, legs: list[Leg]) -> list[float]:
        """Places to reconfigure clear of the dead ends: midway along what both legs can follow."""
        switches, s = list[float](), self.hand_path.length
        for leg in legs[-2::-1]:
            sweep = self._sweep(s, leg.s[0], Origin())
            if not sweep.layers:
                return []
            s = (min(sweep.s[-1], leg.s[-1]) + leg.s[-1]) / 2
            given = self.hand_path.s[np.abs(self.hand_path.s - s).argmin()]
            switches.insert(0, s := given if abs(given - s) < (leg.s[-1] - s) / 2 + 1e-6 else s)
        return switches

    def _reachable_leg(
        self, start: float, end: float, origin: Origin, last: Array | None
    ) -> tuple[Sweep, Leg, Array | None]:
        """A leg, and the joint move that leads to it."""
        here = self.present if last is None else last
        for _ in range(_STARTS):
            sweep = self._sweep(start, end, origin)
            if origin.excluded and not sweep.layers:
                break
            whole = (start, end) == (0, self.hand_path.length)
            leg = self._leg(sweep, self.options.closed and whole)
            if here is None:
                return sweep, leg, None
            turns = self.scene.turned_towards(leg.q[0], here) - leg.q[0]
            leg = replace(leg, q=leg.q + turns * self.scene.endless)
            if self._apart(here, leg.q[0]) < 1e-9:
                return sweep, leg, None
            if (move := joint_move(self.scene, here, leg.q[0])) is not None:
                return sweep, leg, move
            origin = replace(origin, excluded=(*origin.excluded, leg.q[0]))
        what = "no collision-free joint move gets there"
        raise stopped(self.scene, sweep, start, what, what)

    def _leg(self, sweep: Sweep, closed: bool) -> Leg:
        scene, origin, may_leave = self.scene, sweep.origin, self.options.allow_reconfiguration
        if origin.fixed and origin.q is not None:
            scores = scene.evaluate(origin.q)
            if not scene.free(origin.q[None], scores)[0]:
                cause = scene.cause(origin.q, scores[0])
                raise stopped(scene, sweep, 0.0, f"{_BLOCKED} by {cause}", cause)
        repairs = 0
        while True:
            if sweep.stuck is not None and not (may_leave and sweep.layers):
                raise dead_end(scene, sweep, sweep.stuck)
            route = None
            if closed and sweep.stuck is None and len(sweep.layers) > 1:
                route = sweep.search.closed_route(sweep.layers, origin)
                if route is None and not may_leave:
                    what = "no route ends at the joints that it began with"
                    raise stopped(scene, sweep, self.hand_path.length, what, what)
            closes = route is not None
            route = sweep.search.route(sweep.layers) if route is None else route
            leg = leg_from(scene, self.hand_path, sweep.s, route, origin.fixed, closes)
            if not len(leg.faults):
                return leg
            if len(sweep.layers) == 1 or repairs > 2 * _REPAIRS:
                raise dead_end(scene, sweep, float(leg.faults[0]))
            repairs += 1
            sweep.search_closer(leg.faults, give_up=repairs > _REPAIRS)

    def _apart(self, a: Array, b: Array) -> float:
        return float(np.abs(a - self.scene.unwrapped(b, a)).max())
