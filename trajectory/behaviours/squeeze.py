"""Regulates the wrench between the hands on one object, apart from the net wrench on it:

    damping v_i = (f_i - mean f) - force u_i,    angular_damping w_i = t_i - mean t

f_i acts on hand i, and t_i about its tip. u_i points to it from the middle of the hands. The v_i
add up to nothing, and so do the w_i, so the object stays where it is.
"""

from typing import Annotated, ClassVar

from msgspec import Meta

from ulna.common import spatial
from ulna.common.errors import InputError
from ulna.common.jit import Record, inline
from ulna.common.spatial import ZERO, Vec, add, dot, norm, put, rotate, rotation_of, scale, sub, vec
from ulna.shm.layouts import FORCE, Layout
from ulna.trajectory.behaviours.base import (
    AXES,
    BehaviourSpec,
    Definition,
    Distance,
    Turn,
    Unit,
    part,
)
from ulna.trajectory.behaviours.impedance import faded
from ulna.trajectory.behaviours.state import angular, at_most, put_twist

_FASTEST, _FASTEST_TURN = 0.02, 0.1  # m/s and rad/s

PART = part("force", "damping", "travel", "shear", "torques", "angular_damping", "angular_travel")


class Squeeze(BehaviourSpec, frozen=True, kw_only=True, tag="squeeze"):
    needs: ClassVar[Layout | None] = FORCE
    force: float = 0.0  # N; negative pulls the object apart
    damping: Annotated[float, Meta(ge=1)] = 4000.0  # N s/m
    travel: Distance = 0.01  # the farthest that a hand moves for it in one step
    shear: bool = True  # also relieve the internal force across the line between the hands
    torques: bool = True  # and the torques with which the hands bend and twist the object
    angular_damping: Annotated[float, Meta(ge=0.01)] = 80.0  # N m s/rad
    angular_travel: Turn = 0.05

    def fill(self, part: Record, unit: Unit) -> None:
        super().fill(part, unit)
        if len(unit.arms) < 2:
            raise InputError("takes two hands", "Give the step to a [[group]] of arms.")
        if self.axes != AXES:
            raise InputError("does not apply to a squeeze", "See `shear`.", key="axes")


@inline
def measure_squeeze(m: Record) -> None:
    share, middle, mean, mean_torque, lean = 1.0 / m.hand_count, ZERO, ZERO, ZERO, ZERO
    for i in range(m.hand_count):
        middle = add(middle, scale(vec(m.hands[i].position), share))
        mean = add(mean, scale(vec(m.hands[i].force), share))
        mean_torque = add(mean_torque, scale(vec(m.hands[i].torque), share))
    m.squeeze = m.internal_torque = 0.0
    for i in range(m.hand_count):
        hand = m.hands[i]
        line, internal = sub(vec(hand.position), middle), sub(vec(hand.force), mean)
        outward = scale(line, 1.0 / (norm(line) + 1e-9))
        put(hand.internal, internal)
        put(hand.internal_torque, sub(vec(hand.torque), mean_torque))
        m.internal_torque = max(m.internal_torque, norm(vec(hand.internal_torque)))
        put(hand.outward, outward)
        lean = add(lean, scale(outward, share))  # zero, unless three or more stand unevenly
        m.squeeze += share * dot(internal, outward)
    for i in range(m.hand_count):
        put(m.hands[i].spread, sub(vec(m.hands[i].outward), lean))


@inline
def _rates(m: Record, p: Record, hand: Record) -> tuple[Vec, Vec]:
    if not p.on or m.taring > 0.0:
        return ZERO, ZERO
    felt, outward = vec(hand.internal), vec(hand.outward)
    if not p.shear:
        felt = scale(outward, dot(felt, outward))
    linear = scale(sub(felt, scale(vec(hand.spread), p.force)), 1.0 / p.damping)
    turn = scale(vec(hand.internal_torque), p.torques / p.angular_damping)
    return at_most(linear, _FASTEST), at_most(turn, _FASTEST_TURN)


@inline
def add_squeeze_rates(m: Record, p: Record, sign: float) -> None:
    for i in range(m.hand_count):
        linear, turn = _rates(m, p, m.hands[i])
        for k in range(3):
            m.hands[i].transient[k] += sign * linear[k]
            m.hands[i].transient[k + 3] += sign * turn[k]


@inline
def _moved(offset: Vec, axes: spatial.Rot, step: Vec, travel: float) -> Vec:
    return at_most(add(offset, spatial.unrotate(axes, step)), max(travel, norm(offset)))


@inline
def regulate_squeeze(m: Record, p: Record, impedance: Record, braking: bool) -> None:
    axes, dt = rotation_of(m.pose), 0.0 if braking else m.dt
    for i in range(m.hand_count):
        hand = m.hands[i]
        for k in range(6):
            hand.transient[k] = faded(m, impedance, hand.transient[k])
        linear, turn = _rates(m, p, hand)
        linear, turn = add(linear, vec(hand.transient)), add(turn, angular(hand.transient))
        shift = _moved(vec(hand.offset), axes, scale(linear, dt), p.travel)
        turn = _moved(angular(hand.offset), axes, scale(turn, dt), p.angular_travel)
        put_twist(hand.offset, shift, turn)
        put_twist(m.grip_offset[i], rotate(axes, shift), rotate(axes, turn))


SQUEEZE = Definition(Squeeze, PART, None)  # it moves the hands, and adds nothing to the object
