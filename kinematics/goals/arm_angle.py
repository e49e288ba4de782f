"""The arm angle:  J_psi . step = target + offset - psi.

An angle that is given stays exact, except where it is undefined. As the wrist passes over the
shoulder the reference plane spins, up to half a turn in no time, and so does psi as the elbow
passes through straight. The elbow does not chase that. What it lets slip goes into `offset`, which
then returns to zero, or to the nearest half turn if the target stands still: there the same posture
has simply got the opposite name. An angle that is only being held is in `held_angle.py`.
"""

import math

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import ease
from ulna.common.schema import Angle
from ulna.common.simd import add_scaled, inner, put_scaled
from ulna.common.spatial import clamp, cross, dot, norm, scale, sub, vec, wrap
from ulna.kinematics.arm_angle import landmark
from ulna.kinematics.chain import SHOULDER, WRIST, add_gradient
from ulna.kinematics.goals.base import Goal
from ulna.kinematics.goals.held_angle import hold_angle
from ulna.kinematics.solver.spare import add_row
from ulna.kinematics.solver.state import KEEP_UP, TO_HAND

CONE = 0.3  # sine of the wrist's angle from the reference, inside which the angle may slip
SLIP_SPEED = 0.5  # rad/s at which the elbow follows the reference, half-way into the cone
STRAIGHT = 0.015  # the elbow's distance from the line, per reach, below which the goal fades


class ArmAngle(Goal, frozen=True, tag="arm_angle"):
    """Keeps the arm angle among other goals. A move's own `arm_angle` overrides `value`."""

    value: Angle | None = None  # held where it is, if left out


@kernel
def _let_slip(s: Record, motion: float, allowed: float) -> None:
    """Take out of the row the reference's spin, beyond `allowed` and the target's own `motion`."""
    chain, frames, spin = s.chain, s.frames, s.row
    shoulder, wrist = landmark(chain, frames, SHOULDER), landmark(chain, frames, WRIST)
    line, v = sub(wrist, shoulder), vec(chain.reference)
    length = norm(line) + 1e-18
    u = scale(line, 1.0 / length)
    by_wrist = scale(cross(u, v), dot(u, v) / (length * (s.angle.lean**2 + 1e-18)))
    for j in range(s.n):
        spin[j] = 0.0
    add_gradient(chain, frames, chain.landmark_link[WRIST], wrist, by_wrist, spin)
    add_gradient(
        chain, frames, chain.landmark_link[SHOULDER], shoulder, scale(by_wrist, -1.0), spin
    )
    rate = inner(spin, s.part[KEEP_UP], s.n) + inner(spin, s.pace[TO_HAND], s.n)
    allowed += abs(motion) if motion * rate > 0.0 else 0.0
    if abs(rate) >= allowed:
        add_scaled(s.angle.row, spin, allowed / (abs(rate) + 1e-300) - 1.0, s.n)
        s.angle.slipping = 1


@kernel
def steer_arm_angle(s: Record, wanted: float) -> None:
    angle, settings = s.angle, s.settings
    weight = settings.angle_weight
    if math.isnan(wanted):
        wanted = settings.angle_value
    given = not math.isnan(wanted)
    if s.n <= 6 or not s.spare:
        angle.share = 0.0
    elif given or weight:
        angle.share = 1.0
    else:
        angle.share *= s.blend_left / (s.blend_left + 1.0)
    if not angle.share:
        angle.held = angle.anchored = 0
        return
    if given or not angle.anchored:
        put_scaled(angle.anchor, s.q, 1.0, s.n)
    angle.anchored = 1

    if not angle.held or (angle.given and not given):
        angle.target, angle.offset, angle.lag, angle.literal = angle.value, 0.0, 0.0, 0
    angle.held, angle.given = 1, given
    trust = ease(angle.bend / (STRAIGHT * s.reach))
    if given:
        motion, lag = _follow(s, wanted, trust), angle.lag
    else:
        (motion, lag), trust = hold_angle(s, trust), 1.0

    share = ease(angle.share) * trust
    weight = weight or 1.0
    s.reluctance += 0.2 * weight * angle.share * (1.0 - min(angle.share, trust))
    add_row(s, angle.row, weight * share * trust, motion - angle.drift, lag, 0.25)
    angle.lag += motion


@inline
def _follow(s: Record, wanted: float, trust: float) -> float:
    """Take the given angle as the target. Return how far the target has moved."""
    angle = s.angle
    motion = wrap(wanted - angle.target)
    angle.target, angle.slipping = wanted, trust < 1.0
    far = s.status.goal_time > 0.2 or abs(angle.lag) > 0.2
    angle.literal = abs(motion) > 1e-9 or far or (angle.literal and angle.offset != 0.0)
    if abs(motion) > 0.1 + 10.0 * s.dt:  # a jump: go the short way round
        motion, angle.lag, angle.offset = 0.0, wrap(wanted - angle.value), 0.0

    allowed = SLIP_SPEED * s.dt * angle.lean / max(CONE - angle.lean, 1e-9)
    if angle.lean < CONE:
        _let_slip(s, motion, allowed)
    if angle.offset:
        rest = 0.0 if angle.literal else math.pi * math.floor(angle.offset / math.pi + 0.5)
        most = trust * min(allowed, SLIP_SPEED * s.dt)
        back = rest - angle.offset
        if abs(back) > 1e-9:
            back = clamp(back * min(8.0 * s.dt, 1.0), -most, most)
        angle.offset += back
        motion += back
    return motion


@inline
def settle_arm_angle(s: Record, before: float, change: float, stepped: bool) -> None:
    """After a step that, by the row, should have moved the angle from `before` by `change`."""
    angle = s.angle
    angle.drift = s.status.arm_angle_error = 0.0
    if not angle.held:
        return
    surprise = wrap(angle.value - before - change) if stepped else 0.0
    if not angle.given and (angle.slipping or abs(surprise) > 1.0):  # what slipped is gone for good
        angle.lag -= change if stepped else 0.0
        angle.target, s.status.arm_angle_error = angle.value + angle.lag, abs(angle.lag)
        return
    error = wrap(angle.target - angle.value)
    if angle.slipping or abs(surprise) > 1.0:
        angle.offset = wrap(angle.offset + surprise)
        if abs(error) < abs(wrap(error + angle.offset)):
            angle.offset = 0.0
    else:
        angle.drift = surprise
    # An elbow that is held back by more than half a turn does not set off the other way at once.
    lag = angle.lag + wrap(error + angle.offset - angle.lag)
    angle.lag = lag if abs(lag) < 1.5 * math.pi else wrap(lag)
    s.status.arm_angle_error = abs(error if angle.given else angle.lag)
