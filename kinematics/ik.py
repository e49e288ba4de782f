"""One-shot inverse kinematics: the joints for a pose, inside the joint limits."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ulna.common.errors import InputError, UlnaError, located
from ulna.common.poses import Array, checked_pose
from ulna.common.schema import decode
from ulna.kinematics.checks import checked_model, checked_number
from ulna.kinematics.freedom import AXES, ROTATIONS, Axis, too_few_joints
from ulna.kinematics.ik_search import linearise as linearise
from ulna.kinematics.ik_search import search, unwind
from ulna.kinematics.model import Model

_STARTS = 150
_EXTRA_STARTS = 11  # after the first solution, in case one ends nearer
_SAME_BRANCH = 1.0  # rad or m; the seed's own solution is taken if no joint moves farther
_STARTS_PER_POSTURE = 8


class Unreachable(UlnaError):
    """No posture was found. `q` is the best attempt, and the errors (m and rad) are those at `q`.

    For an arm of under six joints, `free` lists axes with which the pose would be reached, if any.
    """

    def __init__(self, q: Array, error: Array, free: Sequence[str] = ()) -> None:
        self.free = list(free)
        self.q, self.position_error = q, math.hypot(*error[:3])
        self.orientation_error, self.arm_angle_error = math.hypot(*error[3:6]), abs(error[6])
        left = f"{1000 * self.position_error:.4g} mm"
        left += f" and {math.degrees(self.orientation_error):.3g} deg"
        if error[6]:
            left += f", with the arm angle {math.degrees(self.arm_angle_error):.3g} deg off"
        self.problem = f"no posture inside the joint limits was found; the best misses by {left}"
        if free:
            self.problem += f". {too_few_joints('The arm', len(q))}"
        super().__init__(self.problem + (f". Give free={self.free}." if free else ""))


def inverse_kinematics(
    model: Model,
    pose: ArrayLike,
    arm_angle: float | None = None,
    *,
    near: ArrayLike | None = None,
    free: Sequence[str] = (),
) -> Array:
    """Joints inside the limits that put the tip at `pose`, and the elbow at `arm_angle` if given.

    The search starts at `near` (the model's home by default), and keeps to that branch if it can.
    It is repeatable, and knows nothing of collisions. Raises `Unreachable` if it finds none.
    `free` lists world axes on which the tip may be anywhere, of x, y, z, rx, ry and rz.
    """
    model, target = checked_model(model), checked_pose(pose)
    angle = math.nan if arm_angle is None else checked_number(arm_angle, "arm_angle")
    if arm_angle is not None and model.n <= 6:
        cure = f"Leave it out: {model.name} has no spare joint."
        raise InputError("cannot be chosen", cure, key="arm_angle")
    home = model.checked((model.home or [0.0] * model.n) if near is None else near, "near")
    effort = _SAME_BRANCH, _EXTRA_STARTS
    found, best, error = _search(model, target, angle, free, home, _EXTRA_STARTS + 1, effort)
    if len(found):
        return found[((found - home) ** 2).sum(axis=1).argmin()]
    for rotations in ROTATIONS if model.n < 6 else ():
        axes = sorted({*free, *rotations})
        if len(_search(model, target, angle, axes, home, 1, effort)[0]):
            raise Unreachable(best, error, axes)
    raise Unreachable(best, error)


def postures(
    model: Model, pose: Array, seed: ArrayLike, count: int, free: Sequence[str] = ()
) -> Array:
    """Up to `count` distinct solutions, one a row; none if `pose` is out of reach.

    The one that the descent from `seed` finds comes first, and the rest are from fixed restarts.
    Whole turns bring each joint nearest to `seed`. The caller has checked `pose`.
    """
    effort = 0.0, _STARTS_PER_POSTURE * count
    return _search(model, pose, math.nan, free, model.checked(seed, "seed"), count, effort)[0]


def unwound(model: Model, q: Array, near: Array) -> Array:
    """The same posture, with whole turns that bring each joint nearest to `near` in its range."""
    q = np.clip(q, model.lower, model.upper)
    unwind(q, near, *model.ranges)
    return q


def _search(
    model: Model,
    pose: Array,
    angle: float,
    free: Sequence[str],
    seed: Array,
    count: int,
    effort: tuple[float, int],
) -> tuple[Array, Array, Array]:
    """Up to `count` solutions. For when there is none, the best attempt and its seven errors."""
    found, miss, draws = np.empty((max(count, 1), model.n)), np.empty(7), _draws(model.n)
    task = np.array(pose, dtype=float, order="C"), angle, _bits(free)
    solved = search(model.chain, model.ranges, *task, seed, draws, effort, found, miss)
    return found[: min(solved, count)], found[0], miss


def _bits(free: Sequence[str]) -> int:
    if not (isinstance(free, list | tuple) and all(axis in AXES for axis in free)):
        with located("free"):
            free = decode(free, tuple[Axis, ...])
    return sum({1 << AXES.index(axis) for axis in free})


@functools.cache
def _draws(joints: int) -> Array:
    return np.random.default_rng(0).random((_STARTS, joints))
