"""Plans the joints of several arms whose hands carry one object along a path.

The object's path gives each hand's, and each arm is planned along that alone. Where two arms would
then meet, one is planned again round the place where the other is at that moment.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from ulna.collision.geometry import placed_shapes
from ulna.common.errors import UlnaError
from ulna.common.poses import Array, inverse
from ulna.kinematics.chain import MAX_LINKS
from ulna.planning.errors import PlanError
from ulna.planning.free.failure import how_near, tightest
from ulna.planning.free.gaps import sides, slacks
from ulna.planning.free.space import pack_space
from ulna.planning.options import LEAST_MARGIN, PlanOptions
from ulna.planning.path.failure import place
from ulna.planning.path.hand_path import HandPath, checked_poses
from ulna.planning.path.planner import check_closed, follow
from ulna.planning.path.smoothing import smoothed
from ulna.planning.scene import PlanningScene
from ulna.planning.spline import divided

_SPACING = 0.005  # m between the object's poses at which the arms are in step
_LONGEST = 0.2  # rad that a joint may turn between two of those
_DETOURS = 8


class Carry:
    """`scenes` has each arm's, by name. The hands are at `object_T_hands` from the object."""

    def __init__(
        self,
        scenes: Mapping[str, PlanningScene],
        starts: Sequence[Array],
        object_T_hands: Sequence[Array],
        poses: Array,
        options: PlanOptions,
    ) -> None:
        self._names, self._scenes, self._starts = list(scenes), list(scenes.values()), starts
        self._options = replace(options, free_start=False)
        here = self._scenes[0].model.fk(starts[0]) @ inverse(object_T_hands[0])
        poses = np.concatenate([here[None], smoothed(checked_poses(poses), options.smoothing)])
        path = self._path = HandPath(poses, options.rounding)
        check_closed(path, options)
        stops = np.array([0.0, *path.corners, path.length])
        parts = np.ceil(np.diff(stops) / _SPACING).astype(int).clip(4)
        self._s, self._stops = divided(stops, parts), np.append(0, parts.cumsum())
        self._hands = [path.at(self._s) @ object_T_hand for object_T_hand in object_T_hands]
        self._obstacles = [scene.obstacles for scene in self._scenes]
        arms = [(scene.model, scene.record["geometry"]) for scene in self._scenes]
        self._space = pack_space(arms, self._obstacles[0][:0], carrying=True)
        self._space["self_margin"] = LEAST_MARGIN

    def pieces(self) -> list[Array]:
        """The arms' joints side by side, from one corner of the path to the next."""
        routes = [self._route(arm, shapes) for arm, shapes in enumerate(self._obstacles)]
        for left in range(_DETOURS, -1, -1):
            q = np.hstack(routes)
            least = np.array([slacks(self._space, row).min(initial=0.0) for row in q])
            if least.min() >= min(least[0], 0.0):
                return [q[a : b + 1] for a, b in zip(self._stops, self._stops[1:], strict=False)]
            row = int(least.argmin())
            if not (left and self._give_way(routes, row)):
                break
        raise self._failure(self._s[row], how_near(*tightest(self._space, q[row], self._names)))

    def _route(self, arm: int, obstacles: Array) -> Array:
        scene, name = self._scenes[arm], self._names[arm]
        given = obstacles, scene.floor, None, scene.record["geometry"]
        try:
            own = PlanningScene(scene.model, self._options, *given)
            path = follow(own, self._hands[arm], self._starts[arm])
        except PlanError as error:
            s = float(np.interp(error.index, np.arange(len(self._s)), self._s))
            raise self._failure(s, f"for {name}, {error.problem.partition('): ')[2]}") from None
        turns = np.abs(np.diff(path.q, axis=0)).max(axis=1)
        if turns.max() > _LONGEST:
            what = f"{name} passes a singularity, where the hands could not keep in step"
            raise self._failure(self._s[turns.argmax()], what)
        return path.q

    def _give_way(self, routes: list[Array], row: int) -> bool:
        """Plan again one of the two arms that meet at that row. False if neither can."""
        space, q = self._space, np.hstack(routes)[row]
        one, other, _ = sides(space, int(slacks(space, q).argmin()))
        owners = space["part"]["link"][: space["parts"]] // MAX_LINKS
        # A hand has no choice of where it is, so the other part gives way first.
        parts = sorted((one, other or 0), key=space["part"]["in_hand"].__getitem__)
        for moved, kept in (parts, parts[::-1]) if owners[parts[0]] != owners[parts[1]] else ():
            arm, still = owners[moved], owners[kept]
            scene, part = self._scenes[still], np.flatnonzero(owners == still) == kept
            poses = scene.model.link_poses(routes[still][row])
            shapes = placed_shapes(scene.record["geometry"], poses, part)
            obstacles = np.concatenate([self._obstacles[arm], shapes], dtype=shapes.dtype)
            try:
                routes[arm], self._obstacles[arm] = self._route(arm, obstacles), obstacles
            except UlnaError:
                continue
            return True
        return False

    def _failure(self, s: float, what: str) -> UlnaError:
        where = place(self._path, s).replace("hand at", "object at")
        return UlnaError(f"the path fails {where}: {what}. Change the path or the grasp.")
