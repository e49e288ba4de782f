"""One-shot inverse kinematics: the joints for a pose, inside the joint limits."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ulna.common.errors import InputError, UlnaError, located
from ulna.common.poses import Array, checked_pose
from ulna.common.schema import decode
from ulna.kinematics.checks import checked_model, checked_number
from ulna.kinematics.freedom import AXES, ROTATIONS, Axis, too_few_joints
from ulna.kinematics.ik_search import find_distinct, find_nearest, nearest_turn
from ulna.kinematics.model import Model

_Task = tuple[Array, float, int]  # as `find_nearest` takes it
_STARTS = 300  # one reachable pose in 50,000 needs more than 50


class Unreachable(UlnaError):
    """No posture was found, as `problem` says. `q` is the best attempt.

    `position_error` (m), `orientation_error` and `arm_angle_error` (rad) are those at `q`. For an
    arm of under six joints, `free` lists axes with which the pose would be reached, if any. For a
    batch, `q` has a row for each pose, `reached` says which rows are solutions, and the rest
    describes the first pose that was missed.
    """

    def __init__(
        self, q: Array, error: Array, free: Sequence[str] = (), reached: ArrayLike = False
    ) -> None:
        self.free, self.reached = list(free), np.asarray(reached)
        self.q, self.position_error = q, math.hypot(*error[:3])
        self.orientation_error, self.arm_angle_error = math.hypot(*error[3:6]), abs(error[6])
        left = f"{1000 * self.position_error:.4g} mm"
        left += f" and {math.degrees(self.orientation_error):.3g} deg"
        if error[6]:
            left += f", with the arm angle {math.degrees(self.arm_angle_error):.3g} deg off"
        self.problem = f"no posture inside the joint limits was found; the best misses by {left}"
        if self.reached.ndim:
            missed = np.flatnonzero(~self.reached)
            which = f"{len(missed)} of {len(q)} poses are missed. For pose[{missed[0]}]"
            self.problem = f"{which}, {self.problem}"
        if free:
            self.problem += f". {too_few_joints('The arm', np.shape(q)[-1])}"
        super().__init__(self.problem + (f". Give free={self.free}." if free else ""))


def inverse_kinematics(
    model: Model,
    pose: ArrayLike,
    arm_angle: ArrayLike | None = None,
    *,
    near: ArrayLike | None = None,
    free: Sequence[str] = (),
) -> Array:
    """Joints inside the limits that put the tip at `pose`, and the elbow at `arm_angle` if given.

    The search starts at `near` (the model's home by default), and keeps to that branch if it can.
    It is repeatable, and knows nothing of collisions. Raises `Unreachable` if it finds none.
    `free` lists world axes on which the tip may be anywhere, of x, y, z, rx, ry and rz.
    N x 4 x 4 poses give N x n joints; `arm_angle` and `near` are then one for all, or one for each.
    """
    model = checked_model(model)
    if near is None:
        near = model.home or [0.0] * model.n
    if _dimensions(pose) == 3:
        return _solve_batch(model, pose, arm_angle, near, _bits(free))
    task = _own(checked_pose(pose)), _checked_angle(model, arm_angle), _bits(free)
    seed = model.checked(near, "near")
    solved, q, miss = _solve(model, task, seed)
    if not solved:
        raise Unreachable(q, miss, _axes_to_free(model, task, seed))
    return q


def postures(
    model: Model, pose: Array, seed: ArrayLike, count: int, free: Sequence[str] = ()
) -> Array:
    """Up to `count` distinct solutions, one a row; none if `pose` is out of reach.

    The one that the descent from `seed` finds comes first, and the rest are from fixed restarts.
    Whole turns bring each joint nearest to `seed`. The caller has checked `pose`.
    """
    task, found = (_own(pose), math.nan, _bits(free)), np.empty((count, model.n))
    starts = model.checked(seed, "seed"), _draws(model.n)
    return found[: find_distinct(model.chain_to(), model.ranges, task, *starts, found)]


def unwound(model: Model, q: Array, near: Array) -> Array:
    """The same posture, with whole turns that bring each joint nearest to `near` in its range."""
    lower, upper, periodic = model.ranges
    q = np.clip(q, lower, upper)
    return np.where(periodic, [*map(nearest_turn, q, near, lower, upper)], q)


def _solve(model: Model, task: _Task, seed: Array) -> tuple[bool, Array, Array]:
    """Whether there is a solution; that or the best attempt; and the attempt's seven errors."""
    q, miss, draws = np.empty(model.n), np.empty(7), _draws(model.n)
    return find_nearest(model.chain_to(), model.ranges, task, seed, draws, q, miss), q, miss


def _solve_batch(model: Model, poses: Any, angles: Any, seeds: Any, free: int) -> Array:
    count, problems = len(poses), []
    angles, seeds = _each(angles, 0, count, "arm_angle"), _each(seeds, 1, count, "near")
    for i, (pose, angle, seed) in enumerate(zip(poses, angles, seeds, strict=True)):
        task = _own(checked_pose(pose, f"pose[{i}]")), _checked_angle(model, angle), free
        problems.append((task, model.checked(seed, "near")))
    q, reached, misses = np.empty((count, model.n)), np.empty(count, bool), np.empty((count, 7))
    for i, problem in enumerate(problems):
        reached[i], q[i], misses[i] = _solve(model, *problem)
    if not reached.all():
        first = reached.argmin()
        raise Unreachable(q, misses[first], _axes_to_free(model, *problems[first]), reached)
    return q


def _axes_to_free(model: Model, task: _Task, seed: Array) -> list[str]:
    """The fewest axes without which an arm of under six joints would reach the pose."""
    pose, angle, free = task
    for rotations in ROTATIONS if model.n < 6 else ():
        more = free | _bits(rotations)
        if _solve(model, (pose, angle, more), seed)[0]:
            return sorted(axis for r, axis in enumerate(AXES) if more >> r & 1)
    return []


def _dimensions(value: Any) -> int:
    try:
        return np.ndim(value)
    except ValueError:  # it is ragged, which its own check will say
        return 0


def _each(value: Any, dimensions: int, count: int, key: str) -> Any:
    """One value for each pose of a batch, from that or from one for all."""
    if _dimensions(value) <= dimensions:
        return [value] * count
    if len(value) != count:
        cure = "Give one for all the poses, or one for each."
        raise InputError(f"has {len(value)} entries for {count} poses", cure, key=key)
    return value


def _own(pose: Array) -> Array:
    """A plain copy, since a read-only or strided array would have the kernel compiled again."""
    return np.array(pose, dtype=float, order="C")


def _checked_angle(model: Model, angle: Any) -> float:
    if angle is None:
        return math.nan
    angle = checked_number(angle, "arm_angle")
    if model.n <= 6:
        cure = f"Leave it out: {model.name} has no spare joint."
        raise InputError("cannot be chosen", cure, key="arm_angle")
    return angle


def _bits(free: Sequence[str]) -> int:
    if isinstance(free, tuple) and not free:
        return 0
    with located("free"):
        return sum({1 << AXES.index(axis) for axis in decode(free, tuple[Axis, ...])})


@functools.cache
def _draws(joints: int) -> Array:
    return np.random.default_rng(0).random((_STARTS, joints))
