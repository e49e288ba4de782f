"""Regulates the force between the hands on one object, apart from the net force on it:

    damping v_i = (f_i - mean f) - force u_i

f_i acts on hand i, and u_i points to it from the middle of the hands. The v_i add up to nothing,
so the object stays where it is.
"""

from typing import Annotated, ClassVar

from msgspec import Meta

from ulna.common.errors import InputError
from ulna.common.jit import Record, inline
from ulna.kinematics.spatial import (
    ZERO,
    Vec,
    add,
    dot,
    norm,
    put,
    rotate,
    rotation_of,
    scale,
    sub,
    unrotate,
    vec,
)
from ulna.shm.layouts import FORCE, Layout
from ulna.trajectory.behaviours.base import AXES, BehaviourSpec, Distance, Unit, part
from ulna.trajectory.behaviours.state import at_most

_FASTEST = 0.02  # m/s

PART = part("force", "damping", "travel", ("shear", "i8"))


class Squeeze(BehaviourSpec, frozen=True, kw_only=True, tag="squeeze"):
    needs: ClassVar[Layout | None] = FORCE
    force: float = 0.0  # N; negative pulls the object apart
    damping: Annotated[float, Meta(ge=1)] = 4000.0  # N s/m
    travel: Distance = 0.01  # the farthest that a hand moves for it in one step
    shear: bool = True  # also relieve the internal force across the line between the hands

    def fill(self, part: Record, unit: Unit) -> None:
        super().fill(part, unit)
        if len(unit.arms) < 2:
            raise InputError("takes two hands", "Give the step to a [[group]] of arms.")
        if self.axes != AXES:
            raise InputError("does not apply to a squeeze", "See `shear`.", key="axes")


@inline
def _outward(m: Record, i: int, middle: Vec) -> Vec:
    line = sub(vec(m.hands[i].position), middle)
    return scale(line, 1.0 / (norm(line) + 1e-9))


@inline
def regulate_squeeze(m: Record, p: Record, moving: bool) -> None:
    """Measure the squeeze, and if `moving` act on it."""
    share, middle, mean, bias = 1.0 / m.hand_count, ZERO, ZERO, ZERO
    for i in range(m.hand_count):
        middle = add(middle, scale(vec(m.hands[i].position), share))
        mean = add(mean, scale(vec(m.hands[i].force), share))
    for i in range(m.hand_count):  # zero, unless three or more stand unevenly
        bias = add(bias, scale(_outward(m, i, middle), share))
    axes, m.squeeze = rotation_of(m.pose), 0.0
    for i in range(m.hand_count):
        hand, outward = m.hands[i], _outward(m, i, middle)
        internal = sub(vec(hand.force), mean)
        m.squeeze += share * dot(internal, outward)
        if moving and p.on and m.taring <= 0.0:
            felt = internal if p.shear else scale(outward, dot(internal, outward))
            error = sub(felt, scale(sub(outward, bias), p.force))
            step = scale(at_most(scale(error, 1.0 / p.damping), _FASTEST), m.dt)
            most = max(p.travel, norm(vec(hand.give)))
            put(hand.give, at_most(add(vec(hand.give), unrotate(axes, step)), most))
        put(m.grip_offset[i], rotate(axes, vec(hand.give)))
