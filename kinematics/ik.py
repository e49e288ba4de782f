"""One-shot inverse kinematics: Levenberg-Marquardt inside the joint limits, with restarts."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ulna.common.errors import InputError, UlnaError
from ulna.kinematics import chain, spatial
from ulna.kinematics.arm_angle import arm_angle as measure_arm_angle
from ulna.kinematics.checks import checked_model, checked_number
from ulna.kinematics.model import Model
from ulna.kinematics.poses import Array, checked_pose

TOLERANCE = 1e-9  # m and rad
_STARTS = 150
_RIVALS = 10  # more starts after the first solution, in case one ends nearer
_ITERATIONS = 200


class Unreachable(UlnaError):
    """No posture was found. `q` is the best, and the errors are its hand's, in m and rad."""

    def __init__(self, q: Array, error: Array) -> None:
        self.q, self.position_error = q, math.hypot(*error[:3])
        self.orientation_error, self.arm_angle_error = math.hypot(*error[3:6]), abs(error[6])
        left = f"{1000 * self.position_error:.4g} mm"
        left += f" and {math.degrees(self.orientation_error):.3g} deg"
        if error[6]:
            left += f", with the arm angle {math.degrees(self.arm_angle_error):.3g} deg off"
        super().__init__(f"no posture inside the joint limits was found; the best misses by {left}")


def inverse_kinematics(
    model: Model, pose: ArrayLike, arm_angle: float | None = None, *, near: ArrayLike | None = None
) -> Array:
    """Joints inside the limits that put the tip at `pose`, and the elbow at `arm_angle` if given.

    The search starts at `near` (the model's home by default), and keeps to that branch if it can.
    It is repeatable, and knows nothing of collisions. Raises `Unreachable` if it finds none.
    """
    model, target = checked_model(model), checked_pose(pose)
    angle = None if arm_angle is None else checked_number(arm_angle, "arm_angle")
    if angle is not None and model.n <= 6:
        cure = f"Leave it out: {model.name} has no spare joint."
        raise InputError("cannot be chosen", cure, key="arm_angle")
    home = model.checked((model.home or [0.0] * model.n) if near is None else near, "near")
    search, rng = _Search(model, target, angle), np.random.default_rng(0)
    home = np.clip(home, search.lower, search.upper)
    low, high = (
        np.maximum(search.lower, home - 2 * np.pi),
        np.minimum(search.upper, home + 2 * np.pi),
    )

    best = search.descend(home)
    if _solved(best[1]) and np.abs(best[0] - home).max() < 1.0:
        return best[0]
    solutions, left = [search.unwind(best[0], home)] if _solved(best[1]) else [], _RIVALS
    for _ in range(_STARTS):
        q, error = search.descend(rng.uniform(low, high))
        best = min(best, (q, error), key=lambda tried: tried[1] @ tried[1])
        if _solved(error):
            solutions.append(search.unwind(q, home))
        if solutions and (left := left - 1) < 0:
            break
    if not solutions:
        raise Unreachable(*best)
    return min(solutions, key=lambda q: math.dist(q, home))


def _solved(error: Array) -> bool:
    return bool(error @ error < TOLERANCE**2)


class _Search:
    def __init__(self, model: Model, target: Array, angle: float | None) -> None:
        self.lower, self.upper = model.lower, model.upper
        self._model, self._angle, self._frames = model, angle, chain.blank(chain.FRAMES)
        self._position = spatial.vec(target[:3, 3].tolist())
        self._rotation = spatial.from_quaternion(*spatial.quaternion(spatial.rotation_of(target)))
        self._periodic = np.logical_not(model.prismatic)
        for link in model.links[1:]:
            self._periodic[link.joint] &= link.multiplier % 1 == 0 and not link.prismatic

    def _linearise(self, q: Array) -> tuple[Array, Array]:
        """The error in position, orientation and arm angle, and its Jacobian."""
        record, frames, rows = self._model.chain, self._frames, np.zeros((7, len(q)))
        chain.forward(record, q, frames)
        x, y, z, tip = map(tuple, frames["tip"].T.tolist())
        chain.jacobian(record, frames, len(self._model.links) - 1, tip, rows)
        swing = 0.0
        if self._angle is not None:
            swing = spatial.wrap(self._angle - measure_arm_angle(record, frames, rows[6])[0])
        turn = spatial.turn_between((x, y, z), self._rotation)
        return np.array((*spatial.sub(self._position, tip), *turn, swing)), rows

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

    def unwind(self, q: Array, home: Array) -> Array:
        """The same posture, by the whole turns that bring each joint nearest to `home`."""
        turn = 2 * np.pi
        least, most = np.ceil((self.lower - q) / turn), np.floor((self.upper - q) / turn)
        turns = np.clip(np.round((home - q) / turn), least, most) * self._periodic
        return np.clip(q + turn * turns, self.lower, self.upper)
