"""One-shot inverse kinematics: Levenberg-Marquardt inside the joint limits, with restarts."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ulna.common import spatial
from ulna.common.errors import InputError, UlnaError, located
from ulna.common.jit import Record, inline, kernel
from ulna.common.poses import Array, checked_pose, matrix
from ulna.common.records import blank
from ulna.common.schema import decode
from ulna.common.spatial import add, cross, norm, pose_gap, position_of, scale, vec, wrap
from ulna.kinematics.arm_angle import arm_angle as measure_arm_angle
from ulna.kinematics.chain import FRAMES, MAX_JOINTS, forward, jacobian
from ulna.kinematics.checks import checked_model, checked_number
from ulna.kinematics.freedom import AXES, ROTATIONS, Axis, too_few_joints
from ulna.kinematics.least_squares import damped_step
from ulna.kinematics.model import Model

TOLERANCE = 1e-9  # m and rad
_STARTS = 150
_EXTRA_STARTS = 10  # after the first solution, in case one ends nearer
_ITERATIONS = 200  # from each start
# The seven errors (position, orientation and arm angle) and their Jacobian, at one posture.
_WORKSPACE = np.dtype(
    [
        ("frames", FRAMES),
        ("error", "f8", 7),
        ("rows", "f8", (7, MAX_JOINTS)),
        ("factor", "f8", (7, 7)),
        ("previous", "f8", MAX_JOINTS),  # the joints before the step that is being tried
    ]
)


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
    angle = None if arm_angle is None else checked_number(arm_angle, "arm_angle")
    if angle is not None and model.n <= 6:
        cure = f"Leave it out: {model.name} has no spare joint."
        raise InputError("cannot be chosen", cure, key="arm_angle")
    home = model.checked((model.home or [0.0] * model.n) if near is None else near, "near")
    with located("free"):
        freed = decode(free, tuple[Axis, ...])
    q, error = _search(model, target, angle, freed, home, _STARTS)
    if _solved(error):
        return q
    for rotations in ROTATIONS if model.n < 6 else ():
        axes = sorted({*freed, *rotations})
        if _solved(_search(model, target, angle, axes, home, _EXTRA_STARTS)[1]):
            raise Unreachable(q, error, axes)
    raise Unreachable(q, error)


def unwound(model: Model, q: Array, near: Array) -> Array:
    """The same posture, with whole turns that bring each joint nearest to `near` in its range."""
    q, turn = np.clip(q, model.lower, model.upper), 2 * np.pi
    least, most = np.ceil((model.lower - q) / turn), np.floor((model.upper - q) / turn)
    turns = np.clip(np.round((near - q) / turn), least, most) * model.periodic
    return np.clip(q + turn * turns, model.lower, model.upper)


def _search(
    model: Model, pose: Array, angle: float | None, free: Sequence[str], home: Array, starts: int
) -> tuple[Array, Array]:
    """The solution nearest to `home`, or else the best attempt; and its seven errors."""
    lower, upper, work = model.lower.astype(float), model.upper.astype(float), blank(_WORKSPACE)
    rotation = spatial.from_quaternion(*spatial.quaternion(spatial.rotation_of(pose)))
    held = np.array([*(axis not in free for axis in AXES), angle is not None])
    task = matrix(rotation, pose[:3, 3]), angle or 0.0, held

    def descend(q: Array) -> tuple[Array, Array]:
        _descend(model.chain, task, q, lower, upper, work)
        return q, work["error"].copy()

    home, rng = np.clip(home, lower, upper), np.random.default_rng(0)
    low, high = np.maximum(lower, home - 2 * np.pi), np.minimum(upper, home + 2 * np.pi)
    best, left = descend(home.copy()), _EXTRA_STARTS
    if _solved(best[1]) and np.abs(best[0] - home).max() < 1.0:
        return best
    solutions = [unwound(model, best[0], home)] if _solved(best[1]) else []
    for _ in range(starts):
        q, error = descend(rng.uniform(low, high))
        best = min(best, (q, error), key=lambda tried: tried[1] @ tried[1])
        if _solved(error):
            solutions.append(unwound(model, q, home))
        if solutions and (left := left - 1) < 0:
            break
    return min(solutions, key=lambda q: math.dist(q, home), default=best[0]), best[1]


def _solved(error: Array) -> bool:
    return bool(error @ error < TOLERANCE**2)


@inline
def linearise(chain: Record, target: Any, q: Any, frames: Record, rows: Any, error: Any) -> float:
    """Write `frames`, the tip's Jacobian and its six errors from `target`. Returns |error|^2."""
    forward(chain, q, frames)
    jacobian(chain, frames, chain.links - 1, position_of(frames.tip), rows)
    shift, turn = pose_gap(frames.tip, target)
    for axis in range(3):
        error[axis], error[axis + 3] = shift[axis], turn[axis]
    return spatial.dot(shift, shift) + spatial.dot(turn, turn)


@kernel
def _linearise_task(chain: Record, task: Any, q: Any, work: Record) -> float:
    """As `linearise`, with the arm angle as a seventh row, and zeros in the rows not held."""
    (target, angle, held), rows, error = task, work.rows, work.error
    linearise(chain, target, q, work.frames, rows, error)
    if held[6]:
        error[6] = wrap(angle - measure_arm_angle(chain, work.frames, rows[6])[0])
    if not (held[3] and held[4] and held[5]):
        # The turn about a free axis stays large, so angular velocity is not the rate of the
        # rotation vector. The inverse of SO(3)'s right Jacobian converts the one to the other.
        turn = vec(error[3:])
        size = max(norm(turn), 1e-4)
        curvature = (1.0 - 0.5 * size / math.tan(0.5 * size)) / size**2
        for j in range(len(q)):
            spin = rows[3, j], rows[4, j], rows[5, j]
            once = cross(turn, spin)
            rate = add(spin, add(scale(once, 0.5), scale(cross(turn, once), curvature)))
            rows[3, j], rows[4, j], rows[5, j] = rate
    squares = 0.0
    for r in range(7):
        error[r] *= held[r]
        squares += error[r] * error[r]
        for j in range(len(q)):
            rows[r, j] *= held[r]
    return squares


@kernel
def _descend(chain: Record, task: Any, q: Any, lower: Any, upper: Any, work: Record) -> None:
    """Move `q` to the nearest minimum of the error, and leave the error there in `work`."""
    cost, gain, slow_steps = _linearise_task(chain, task, q, work), 0.1, 0
    for _ in range(_ITERATIONS):
        if cost < (0.01 * TOLERANCE) ** 2 or slow_steps > 5:
            break
        for j in range(len(q)):
            work.previous[j] = q[j]
        damping = gain * math.sqrt(cost) + 1e-13
        damped_step(work.rows, work.error, 7, q, lower, upper, damping, np.inf, work.factor)
        new_cost = _linearise_task(chain, task, q, work)
        slow_steps = slow_steps + 1 if new_cost > 0.99 * cost else 0
        if new_cost < cost:
            cost, gain = new_cost, max(gain / 3, 1e-6)
        else:
            for j in range(len(q)):
                q[j] = work.previous[j]
            cost, gain = _linearise_task(chain, task, q, work), 10 * gain
