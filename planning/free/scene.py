"""`ulna.Scene`: an arm among still obstacles, for measuring gaps and planning moves."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ulna.collision.convex import carried_pose, own_pose, shape_gap
from ulna.collision.geometry import equipped, nearest_obstacle, nearest_pair
from ulna.collision.obstacles import pack_obstacles
from ulna.common.errors import InputError, located
from ulna.common.jit import Record, kernel
from ulna.common.poses import Array, checked_pose
from ulna.common.spatial import dot, rotation_of
from ulna.kinematics.arm_state import empty_frames
from ulna.kinematics.chain import forward
from ulna.kinematics.checks import checked_model, checked_number
from ulna.kinematics.loading import load_model
from ulna.kinematics.model import Model
from ulna.planning.errors import NoWay
from ulna.planning.free.goals import LoosePose
from ulna.planning.free.move import Move
from ulna.planning.free.planner import MovePlanner, Robot
from ulna.planning.options import LEAST_MARGIN
from ulna.planning.scene import check_still

_MOUNTED = 0.01  # m: the base stands on what lies this near its underside
_PAST_LIMIT = 1e-3  # rad or m by which a measured or rounded joint may be outside its range


class Scene:
    """An arm among still obstacles, for measuring gaps and planning moves. See docs/moves.md.

    model: the arm, which is kept as `model`.
    obstacles: `Obstacle`s, or tables of their keys, in its base frame.
    floor: a height that planned moves stay above, in m.
    gripper: how far the fingers are opened, in m, from where the model has them.
    held: what the hand holds, given as obstacles are, but in the tip's frame.
    """

    def __init__(
        self,
        model: Model,
        obstacles: Iterable[Any] = (),
        *,
        floor: float | None = None,
        gripper: float = 0.0,
        held: Iterable[Any] = (),
    ) -> None:
        self.model = checked_model(model)
        self._floor = None if floor is None else checked_number(floor, "floor")
        self._obstacles = pack_obstacles(obstacles)
        self._geometry = _equipped(model, checked_number(gripper, "gripper"), held)

    def __repr__(self) -> str:
        return f"<Scene: {self.model.name} among {len(self._obstacles)} shapes>"

    def clearance(self, q: ArrayLike) -> Any:
        """The least gap to an obstacle, in m: not positive when touching, and inf with none.

        For N x n joints it gives N gaps. Whatever the base stands on does not count against it.
        """
        rows, single = self._rows(q)
        _clearances(
            self.model.chain, self._geometry, self._obstacles, rows, out := rows[:, 0].copy()
        )
        out = np.minimum(out, self._base_clearance)
        return float(out[0]) if single else out

    def self_clearance(self, q: ArrayLike) -> Any:
        """The same among the arm's own parts, for the pairs that are watched."""
        rows, single = self._rows(q)
        _self_clearances(self.model.chain, self._geometry, rows, out := rows[:, 0].copy())
        return float(out[0]) if single else out

    def plan_move(
        self,
        start: ArrayLike,
        goal: ArrayLike,
        margin: float = LEAST_MARGIN,
        *,
        upright: bool = False,
        free: Sequence[str] = (),
        tries: int = 1,
    ) -> Move:
        """A short, collision-free move from the joints `start`. The same call gives the same move.

        goal: joints, or a 4x4 pose of the tip, for which a posture is chosen.
        margin: the least gap to obstacles on the way, in m.
        upright: the tool may only turn about the vertical, as when it carries a cup.
        free: the axes of a pose goal that do not matter, as for `inverse_kinematics`.
        tries: of the search, to keep the way that moves the joints and the hand least.

        Raises PlanError, which says why there is no such move.
        """
        if not 0.0 <= (margin := checked_number(margin, "margin")) <= 1.0:
            raise InputError("is not between 0 and 1", "Give it in metres.", key="margin")
        is_pose = isinstance(goal, np.ndarray | list | tuple) and len(goal) == 4
        is_pose = is_pose and isinstance(goal[0], np.ndarray | list | tuple)  # type: ignore[index]
        end = LoosePose(checked_pose(goal, "goal"), free) if is_pose else self._joints(goal, "goal")
        given = margin, bool(upright), int(checked_number(tries, "tries"))
        return self._planner.plan(self._joints(start, "start"), [end], *given)

    @cached_property
    def _planner(self) -> MovePlanner:
        check_still(self._obstacles)
        robot = Robot(self.model.name, self.model, self._geometry)
        return MovePlanner([robot], self._obstacles, self._floor)

    @cached_property
    def _base_clearance(self) -> float:
        return _base_clearance(self.model.chain, self._geometry, self._obstacles)

    def _joints(self, q: ArrayLike, key: str) -> Array:
        q, lower, upper = self.model.checked(q, key), self.model.ranges[0], self.model.ranges[1]
        beyond = np.maximum(lower - q, q - upper)
        if beyond[j := int(beyond.argmax())] > _PAST_LIMIT:
            cure = f"Keep it between {lower[j]:g} and {upper[j]:g}."
            raise InputError(f"has {self.model.joints[j].name} at {q[j]:g}", cure, key=key)
        return q

    def _rows(self, q: ArrayLike) -> tuple[Array, bool]:
        rows = self.model.checked(q, batch=True)
        return rows.reshape(-1, self.model.n), rows.ndim == 1


def _equipped(model: Model, width: float, held: Iterable[Any]) -> Record:
    if not width and isinstance(held, tuple) and not held:
        return model.geometry
    if not 0.0 <= width <= 1.0:
        raise InputError("is not between 0 and 1", "Give it in metres.", key="gripper")
    if width and not model.geometry["part"]["slide"].any():
        cure = "Leave it out, and give a gripper's shapes as `held`."
        raise InputError(f"{model.name} has no fingers that move", cure, key="gripper")
    with located("held"):
        shapes = pack_obstacles(held).copy()  # a packed array is the caller's own
    if np.isinf(shapes["bound"]).any():
        raise InputError("has a plane", "Hold a box in its place.", key="held")
    shapes["name"][shapes["name"] == b""] = b"the held object"
    objects = [shapes] if len(shapes) else []
    return equipped(model.geometry, width, objects, len(model.links) - 1, model.link_T_tip)


@kernel(nogil=True)
def _clearances(chain: Record, geometry: Record, obstacles: Any, q: Any, out: Any) -> None:
    frames = empty_frames()
    for i in range(len(q)):
        forward(chain, q[i], frames)
        out[i] = nearest_obstacle(geometry, frames.link, obstacles, math.inf)[0]


@kernel(nogil=True)
def _self_clearances(chain: Record, geometry: Record, q: Any, out: Any) -> None:
    frames = empty_frames()
    for i in range(len(q)):
        forward(chain, q[i], frames)
        out[i] = nearest_pair(geometry, frames.link, math.inf)[0]


@kernel
def _base_clearance(chain: Record, geometry: Record, obstacles: Any) -> float:
    least, base = math.inf, chain.parent_T_link[0]
    for obstacle in obstacles:
        nearest, up = math.inf, 0.0
        for p in range(geometry.parts):
            part = geometry.part[p]
            for s in range(part.first, 0 if part.link else part.end):
                at = carried_pose(geometry.shapes[s], base)
                gap, _, normal = shape_gap(
                    geometry.shapes[s], at, obstacle, own_pose(obstacle), least
                )
                if gap < nearest:
                    nearest, up = gap, dot(normal, rotation_of(base)[2])
        if not (nearest < _MOUNTED and up > 0.99):
            least = min(least, nearest)
    return least


def warm() -> None:
    """Load the kernels of planning from place to place."""
    model = load_model("k1207")
    start = np.array(model.home)
    scene = Scene(model, [{"center": [9, 0, 0], "radius": 0.1}])
    scene.clearance(start), scene.self_clearance(start)
    scene.plan_move(start, model.fk(start + 0.01 * np.eye(7)[0]), upright=True).timed()
    with suppress(NoWay):
        Scene(model, floor=9.0, held=[{"center": [0, 0, 0], "radius": 0.01}]).plan_move(
            start, start
        )
