"""Regulates the force between the hands on one object, apart from the net force on it:

    damping v_i = (f_i - mean f) - force u_i

f_i acts on hand i, and u_i points to it from the middle of the hands. The v_i add up to nothing,
so the object stays where it is.
"""

from typing import Annotated, ClassVar

from msgspec import Meta

from ulna.common import spatial
from ulna.common.errors import InputError
from ulna.common.jit import Record, inline
from ulna.common.spatial import ZERO, Vec, add, dot, norm, put, rotate, rotation_of, scale, sub, vec
from ulna.shm.layouts import FORCE, Layout
from ulna.trajectory.behaviours.base import AXES, BehaviourSpec, Definition, Distance, Unit, part
from ulna.trajectory.behaviours.impedance import faded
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
def measure_squeeze(m: Record) -> None:
    share, middle, mean, lean = 1.0 / m.hand_count, ZERO, ZERO, ZERO
    for i in range(m.hand_count):
        middle = add(middle, scale(vec(m.hands[i].position), share))
        mean = add(mean, scale(vec(m.hands[i].force), share))
    m.squeeze = 0.0
    for i in range(m.hand_count):
        hand = m.hands[i]
        line, internal = sub(vec(hand.position), middle), sub(vec(hand.force), mean)
        outward = scale(line, 1.0 / (norm(line) + 1e-9))
        put(hand.internal, internal)
        put(hand.outward, outward)
        lean = add(lean, scale(outward, share))  # zero, unless three or more stand unevenly
        m.squeeze += share * dot(internal, outward)
    for i in range(m.hand_count):
        put(m.hands[i].spread, sub(vec(m.hands[i].outward), lean))


@inline
def _rate(m: Record, p: Record, hand: Record) -> Vec:
    if not p.on or m.taring > 0.0:
        return ZERO
    felt, outward = vec(hand.internal), vec(hand.outward)
    if not p.shear:
        felt = scale(outward, dot(felt, outward))
    return at_most(scale(sub(felt, scale(vec(hand.spread), p.force)), 1.0 / p.damping), _FASTEST)


@inline
def add_squeeze_rates(m: Record, p: Record, sign: float) -> None:
    for i in range(m.hand_count):
        hand = m.hands[i]
        put(hand.transient, add(vec(hand.transient), scale(_rate(m, p, hand), sign)))


@inline
def regulate_squeeze(m: Record, p: Record, impedance: Record, braking: bool) -> None:
    axes = rotation_of(m.pose)
    for i in range(m.hand_count):
        hand = m.hands[i]
        for k in range(3):
            hand.transient[k] = faded(m, impedance, hand.transient[k])
        step = scale(add(_rate(m, p, hand), vec(hand.transient)), 0.0 if braking else m.dt)
        most = max(p.travel, norm(vec(hand.offset)))
        put(hand.offset, at_most(add(vec(hand.offset), spatial.unrotate(axes, step)), most))
        put(m.grip_offset[i], rotate(axes, vec(hand.offset)))


SQUEEZE = Definition(Squeeze, PART, None)  # it moves the hands, and adds nothing to the object
