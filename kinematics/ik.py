"""One-shot inverse kinematics: Levenberg-Marquardt inside the joint limits, with restarts."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ulna.common import spatial
from ulna.common.errors import InputError, UlnaError, located
from ulna.common.poses import Array, checked_pose
from ulna.common.records import blank
from ulna.common.schema import decode
from ulna.kinematics import chain
from ulna.kinematics.arm_angle import arm_angle as measure_arm_angle
from ulna.kinematics.checks import checked_model, checked_number
from ulna.kinematics.freedom import AXES, ROTATIONS, Axis, too_few_joints
from ulna.kinematics.model import Model

TOLERANCE = 1e-9  # m and rad
_STARTS = 150
_RIVALS = 10  # more starts after the first solution, in case one ends nearer
_ITERATIONS = 200


class Unreachable(UlnaError):
    """No posture was found. `q` is the best, and the errors are its hand's, in m and rad.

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
    angle = None if arm_angle is None else checked_number(arm_angle, "arm_angle")
    if angle is not None and model.n <= 6:
        cure = f"Leave it out: {model.name} has no spare joint."
        raise InputError("cannot be chosen", cure, key="arm_angle")
    home = model.checked((model.home or [0.0] * model.n) if near is None else near, "near")
    with located("free"):
        freed = decode(free, tuple[Axis, ...])
    q, error = _find(_Search(model, target, angle, freed), home, _STARTS)
    if _solved(error):
        return q
    for rotations in ROTATIONS if model.n < 6 else ():
        axes = sorted({*freed, *rotations})
        if _solved(_find(_Search(model, target, angle, axes), home, _RIVALS)[1]):
            raise Unreachable(q, error, axes)
    raise Unreachable(q, error)


def unwound(model: Model, q: Array, near: Array) -> Array:
    """The same posture, by the whole turns inside the limits that bring each joint nearest."""
    periodic, turn = np.logical_not(model.prismatic), 2 * np.pi
    for link in model.links[1:]:
        periodic[link.joint] &= link.multiplier % 1 == 0 and not link.prismatic
    q = np.clip(q, model.lower, model.upper)
    least, most = np.ceil((model.lower - q) / turn), np.floor((model.upper - q) / turn)
    turns = np.clip(np.round((near - q) / turn), least, most) * periodic
    return np.clip(q + turn * turns, model.lower, model.upper)


def _find(search: "_Search", home: Array, starts: int) -> tuple[Array, Array]:
    """The solution nearest to `home`, or else the best try; and its error."""
    home, rng = np.clip(home, search.lower, search.upper), np.random.default_rng(0)
    low, high = (
        np.maximum(search.lower, home - 2 * np.pi),
        np.minimum(search.upper, home + 2 * np.pi),
    )

    best = search.descend(home)
    if _solved(best[1]) and np.abs(best[0] - home).max() < 1.0:
        return best
    solutions, left = [unwound(search.model, best[0], home)] if _solved(best[1]) else [], _RIVALS
    for _ in range(starts):
        q, error = search.descend(rng.uniform(low, high))
        best = min(best, (q, error), key=lambda tried: tried[1] @ tried[1])
        if _solved(error):
            solutions.append(unwound(search.model, q, home))
        if solutions and (left := left - 1) < 0:
            break
    return min(solutions, key=lambda q: math.dist(q, home), default=best[0]), best[1]


def _solved(error: Array) -> bool:
    return bool(error @ error < TOLERANCE**2)


class _Search:
    def __init__(
        self, model: Model, target: Array, angle: float | None, free: Sequence[str]
    ) -> None:
        self.lower, self.upper = model.lower, model.upper
        self.model, self._angle, self._frames = model, angle, blank(chain.FRAMES)
        self._position = spatial.vec(target[:3, 3].tolist())
        self._rotation = spatial.from_quaternion(*spatial.quaternion(spatial.rotation_of(target)))
        self._held = np.array([axis not in free for axis in (*AXES, "arm_angle")])

    def _linearise(self, q: Array) -> tuple[Array, Array]:
        """The error in position, orientation and arm angle, and its Jacobian."""
        record, frames, rows = self.model.chain, self._frames, np.zeros((7, len(q)))
        chain.forward(record, q, frames)
        x, y, z, tip = map(tuple, frames["tip"].T.tolist())
        chain.jacobian(record, frames, len(self.model.links) - 1, tip, rows)
        swing = 0.0
        if self._angle is not None:
            swing = spatial.wrap(self._angle - measure_arm_angle(record, frames, rows[6])[0])
        turn = spatial.turn_between((x, y, z), self._rotation)
        error = np.array((*spatial.sub(self._position, tip), *turn, swing))
        if not self._held[3:6].all():  # the turn stays large, so its own derivative matters
            rows[3:6] = _log_derivative(error[3:6]) @ rows[3:6]
        return error * self._held, rows * self._held[:, None]

    def descend(self, q: Array) -> tuple[Array, Array]:
        """The nearest minimum of the error, and the error there."""
        (error, rows), damping, slow = self._linearise(q), 0.1, 0
        for _ in range(_ITERATIONS):
            cost, push = error @ error, error @ rows
            if cost < (0.01 * TOLERANCE) ** 2 or slow > 5:
                break
            free = rows * np.where(push > 0, q < self.upper, q > self.lower)
            softened = free @ free.T + (damping * math.sqrt(cost) + 1e-13) * np.eye(7)
            tried = np.clip(q + np.linalg.solve(softened, error) @ free, self.lower, self.upper)
            new_error, new_rows = self._linearise(tried)
            slow = slow + 1 if new_error @ new_error > 0.99 * cost else 0
            if new_error @ new_error < cost:
                q, error, rows, damping = tried, new_error, new_rows, max(damping / 3, 1e-6)
            else:
                damping *= 10
        return q, error


def _log_derivative(turn: Array) -> Array:
    """The inverse of SO(3)'s right Jacobian: how an angular velocity uses up a rotation vector."""
    angle, cross = max(math.hypot(*turn), 1e-4), np.cross(np.eye(3), turn)
    curvature = (1 - angle / 2 / math.tan(angle / 2)) / angle**2
    return np.eye(3) + cross / 2 + curvature * cross @ cross
