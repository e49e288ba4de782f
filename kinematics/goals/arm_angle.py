"""The arm angle psi:  J_psi . step = target + offset - psi.

An angle that is given stays exact, except where it is undefined. As the wrist passes over the
shoulder the reference plane spins, up to half a turn in no time, and so does psi as the elbow
passes through straight. The elbow does not chase that. What it lets slip goes into `offset`, which
then returns to zero, or to the nearest half turn if the target stands still: there the same posture
has simply got the opposite name. An angle that is only being held is in `held_angle.py`.
"""

import math

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import ease
from ulna.common.records import aligned_record
from ulna.common.schema import Angle
from ulna.common.simd import add_scaled, inner, put_scaled
from ulna.common.sizes import MAX_JOINTS
from ulna.common.spatial import clamp, cross, dot, norm, scale, sub, vec, wrap
from ulna.common.stack import zero_vector
from ulna.kinematics.arm_angle import landmark
from ulna.kinematics.chain import SHOULDER, WRIST, add_gradient
from ulna.kinematics.goals.base import Goal
from ulna.kinematics.goals.held_angle import yield_angle
from ulna.kinematics.goals.problem import FEEDFORWARD, TO_HAND, add_row

CONE = 0.3  # sine of the wrist's angle from the reference, inside which the angle may slip
SLIP_SPEED = 0.5  # rad/s at which the elbow follows the reference, half-way into the cone
STRAIGHT = 0.015  # the elbow's distance from the line, per reach, below which the goal fades

ANGLE = aligned_record(
    ("share", "f8"),  # 1 while the goal is in force; it then fades to 0
    ("active", "i8"),  # `target` is valid
    ("given", "i8"),  # and came from the user
    ("target", "f8"),
    ("offset", "f8"),
    ("exact", "i8"),  # the offset must return to 0, and not to the nearest half turn
    ("lag", "f8"),  # what was left to the target after the last step
    ("drift", "f8"),  # what that step did beyond its linear prediction
    ("row", "f8", MAX_JOINTS),  # J_psi, less what is let slip
    ("slipping", "i8"),
    ("direction", "f8", MAX_JOINTS),  # the self-motion that raises a held angle
    ("anchor", "f8", MAX_JOINTS),  # the posture in which something last placed the elbow
    ("anchored", "i8"),
)


class ArmAngle(Goal, frozen=True, tag="arm_angle"):
    """Keeps the arm angle among other goals. A move's own `arm_angle` overrides `value`."""

    value: Angle | None = None  # held where it is, if left out


@kernel
def _let_slip(angle: Record, problem: Record, arm: Record, motion: float, allowed: float) -> None:
    """Take out of the row the reference's spin, beyond `allowed` and the target's own `motion`."""
    chain, frames, n, spin = arm.chain, arm.frames, arm.n, zero_vector()
    shoulder, wrist = landmark(chain, frames, SHOULDER), landmark(chain, frames, WRIST)
    line, v = sub(wrist, shoulder), vec(chain.reference)
    length = norm(line) + 1e-18
    u = scale(line, 1.0 / length)
    by_wrist = scale(cross(u, v), dot(u, v) / (length * (arm.lean**2 + 1e-18)))
    by_shoulder = scale(by_wrist, -1.0)
    add_gradient(chain, frames, chain.landmark_link[WRIST], wrist, by_wrist, spin)
    add_gradient(chain, frames, chain.landmark_link[SHOULDER], shoulder, by_shoulder, spin)
    rate = inner(spin, problem.part[FEEDFORWARD], n) + inner(spin, problem.pace[TO_HAND], n)
    allowed += abs(motion) if motion * rate > 0.0 else 0.0
    if abs(rate) >= allowed:
        add_scaled(angle.row, spin, allowed / (abs(rate) + 1e-300) - 1.0, n)
        angle.slipping = 1


@inline
def _begin(angle: Record, arm: Record, given: bool) -> float:
    """Start this tick's row. Return how well the angle is defined: 0 with a straight elbow."""
    if given or not angle.anchored:
        put_scaled(angle.anchor, arm.q, 1.0, arm.n)
    if not angle.active or (angle.given and not given):
        angle.target, angle.offset, angle.lag, angle.exact = arm.angle, 0.0, 0.0, 0
    angle.active, angle.anchored, angle.given = 1, 1, given
    put_scaled(angle.row, arm.angle_row, 1.0, arm.n)
    return ease(arm.bend / (STRAIGHT * arm.reach))


@inline
def _add(
    angle: Record,
    problem: Record,
    arm: Record,
    weight: float,
    trust: float,
    ask: tuple[float, float],
) -> None:
    motion, lag = ask
    problem.regularisation += 0.2 * weight * angle.share * (1.0 - min(angle.share, trust))
    weight *= ease(angle.share) * trust * trust
    add_row(problem, arm, angle.row, weight, motion - angle.drift, lag, 0.25)
    angle.lag += motion


@kernel
def hold_angle(
    angle: Record, problem: Record, arm: Record, weight: float, blocked: float, hand_lag2: float
) -> None:
    """Add the row of an angle that nobody gave. See `yield_angle` for the last two arguments."""
    trust = _begin(angle, arm, False)
    _add(
        angle,
        problem,
        arm,
        weight,
        1.0,
        yield_angle(angle, problem, arm, trust, blocked, hand_lag2),
    )


@kernel
def follow_angle(
    angle: Record, problem: Record, arm: Record, weight: float, wanted: float, far: bool
) -> None:
    """Add the row that takes the angle to `wanted`. `far` is whether the goal is still distant."""
    trust, motion = _begin(angle, arm, True), wrap(wanted - angle.target)
    angle.target, angle.slipping = wanted, trust < 1.0
    far = far or abs(angle.lag) > 0.2
    angle.exact = abs(motion) > 1e-9 or far or (angle.exact and angle.offset != 0.0)
    if abs(motion) > 0.1 + 10.0 * arm.dt:  # a jump: go the short way round
        motion, angle.lag, angle.offset = 0.0, wrap(wanted - arm.angle), 0.0

    allowed = SLIP_SPEED * arm.dt * arm.lean / max(CONE - arm.lean, 1e-9)
    if arm.lean < CONE:
        _let_slip(angle, problem, arm, motion, allowed)
    if angle.offset:
        rest = 0.0 if angle.exact else math.pi * math.floor(angle.offset / math.pi + 0.5)
        most = trust * min(allowed, SLIP_SPEED * arm.dt)
        back = rest - angle.offset
        if abs(back) > 1e-9:
            back = clamp(back * min(8.0 * arm.dt, 1.0), -most, most)
        angle.offset += back
        motion += back
    _add(angle, problem, arm, weight, trust, (motion, angle.lag))


@inline
def settle_angle(angle: Record, arm: Record, before: float, stepped: bool) -> float:
    """Account for a step that began at the angle `before`. Return the error that is left."""
    angle.drift = 0.0
    if not angle.active:
        return 0.0
    change = inner(angle.row, arm.step, arm.n) if stepped else 0.0
    surprise = wrap(arm.angle - before - change) if stepped else 0.0
    slipped = angle.slipping or abs(surprise) > 1.0
    if slipped and not angle.given:  # what slipped is gone for good
        angle.lag -= change
        angle.target = arm.angle + angle.lag
        return abs(angle.lag)
    error = wrap(angle.target - arm.angle)
    if slipped:
        angle.offset = wrap(angle.offset + surprise)
        if abs(error) < abs(wrap(error + angle.offset)):
            angle.offset = 0.0
    else:
        angle.drift = surprise
    # An elbow that is held back by more than half a turn does not set off the other way at once.
    lag = angle.lag + wrap(error + angle.offset - angle.lag)
    angle.lag = lag if abs(lag) < 1.5 * math.pi else wrap(lag)
    return abs(error if angle.given else angle.lag)
