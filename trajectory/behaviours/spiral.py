"""A spiral search, in the MOTION frame's xy plane:  v = d/dt r (cos a, sin a),  r = pitch a / 2 pi.

It starts where the tip is, and is differenced over the tick, so it leaves no drift.
"""

import math

from ulna.common.jit import Record, inline
from ulna.trajectory.behaviours.base import BehaviourSpec, Distance, behaviour, part

_FASTEST_TURN = 15.0  # rad/s: the innermost turns would be too quick for the joints

PART = part("radius", "pitch", "speed")


class Spiral(BehaviourSpec, frozen=True, kw_only=True, tag="spiral"):
    radius: Distance  # at which it stops
    pitch: Distance  # between two turns
    speed: Distance = 0.005  # along the spiral


@inline
def next_angle(m: Record, p: Record) -> float:
    per_radian, angle = p.pitch / math.tau, m.spiral_angle
    rate = min(p.speed / (per_radian * math.hypot(1.0, angle)), _FASTEST_TURN)
    return max(min(angle + rate * m.dt, p.radius / per_radian), angle)


@behaviour(Spiral, PART)
def spiral(m: Record, p: Record) -> None:
    a, b, scale = m.spiral_angle, next_angle(m, p), p.pitch / math.tau / m.dt
    m.input_velocity[0] += p.axes[0] * scale * (b * math.cos(b) - a * math.cos(a))
    m.input_velocity[1] += p.axes[1] * scale * (b * math.sin(b) - a * math.sin(a))
