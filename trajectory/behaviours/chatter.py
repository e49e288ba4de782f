"""Notices a contact that is too stiff for the damping, and adds the damping that it needs.

The sensor and the servos answer late, so a hand that meets something rigid is thrown back faster
than it came, again and again. Each such blow shows how stiff the contact is. On each axis:

    needed damping = MARGIN blow / approach

`approach` is the hand's recent speed, and `blow` the force against it that has both come suddenly
and overshot the setpoint. So the hand backs off more slowly than it came. A soft contact does not
overshoot, and a push on a hand at rest has no approach: neither is calmed.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import cross, norm, pose_gap, rotation_of
from ulna.common.stack import zero_vector
from ulna.trajectory.behaviours.force import exerted
from ulna.trajectory.behaviours.impedance import to_frame
from ulna.trajectory.behaviours.state import lever, put_twist
from ulna.trajectory.records import copy_pose

MARGIN = 6.0
_SUDDEN, _RECENT = 0.01, 0.1  # s: the time constants of `blow` and of `approach`
_LEAST_BLOW = 2.0  # N
_SLOWEST = 0.001  # m/s of approach. A blow at less is not its doing, but a rough surface's.
_MOST_DAMPING = 60_000.0  # N s/m
# It fades once the contact is lost, and as the hand moves, which a rigid contact would not allow.
_FADE_TIME, _FADE_TRAVEL = 0.1, 0.001  # s and m
_SHORTEST_LEVER = 0.1  # m


@inline
def _lever(m: Record, i: int) -> float:
    """Converts those figures for an axis that turns: it is the tip's distance from that axis."""
    if i < 3:
        return 1.0
    return max(norm(cross(rotation_of(m.axes)[i - 3], lever(m))), _SHORTEST_LEVER)


@inline
def _travel(m: Record, reached: Any, travel: Any) -> None:
    """How far the unit has moved on each axis of the MOTION frame since it was last asked."""
    put_twist(travel, *pose_gap(m.chatter.pose, reached))
    put_twist(travel, *to_frame(m, travel))
    copy_pose(m.chatter.pose, reached)


@kernel
def resume(ms: Any, reached: Any) -> None:
    """Begin a step. What a guarded move has learnt of a contact is kept, unless the hand left."""
    m, travel = ms[0], zero_vector()
    _travel(m, reached, travel)
    for i in range(6):
        m.chatter.needed[i] *= math.exp(-abs(travel[i]) * _lever(m, i) / _FADE_TRAVEL)
        m.chatter.approach[i] = m.added_damping[i] = 0.0
        m.chatter.mean_wrench[i] = m.wrench[i]


@inline
def _judge(m: Record, i: int, speed: float, error: float, least: float, damping: float) -> None:
    """`least` is the smallest blow that counts, and `damping` the impedance's own."""
    c, arm = m.chatter, _lever(m, i)
    c.mean_wrench[i] += (m.wrench[i] - c.mean_wrench[i]) * m.dt / (m.dt + _SUDDEN)
    c.approach[i] *= _RECENT / (_RECENT + m.dt) * (abs(c.approach[i]) > 1e-12)
    if abs(speed) > abs(c.approach[i]):
        c.approach[i] = speed
    damping = max(damping, c.needed[i])
    if abs(m.wrench[i]) < 0.5 * least:
        c.needed[i] *= _FADE_TIME / (_FADE_TIME + m.dt) * (c.needed[i] > 1e-12)
    if abs(c.approach[i]) * damping < 0.5 * least:  # it is the sensor's noise that moves it
        return
    c.needed[i] /= 1.0 + abs(speed) * m.dt * arm / _FADE_TRAVEL
    against = -math.copysign(1.0, c.approach[i])
    blow = min(against * error, against * (m.wrench[i] - c.mean_wrench[i]))
    if blow > least and abs(c.approach[i]) * arm > _SLOWEST:
        needed = min(MARGIN * blow / abs(c.approach[i]), _MOST_DAMPING * arm * arm)
        c.needed[i] = max(c.needed[i], needed)


@kernel
def detect(ms: Any, ps: Any, reached: Any) -> None:
    """Set `added_damping` from this tick's wrench. It learns even while `force` is off."""
    m, force, damping, travel = ms[0], ps[0].force, ps[0].impedance.damping, zero_vector()
    _travel(m, reached, travel)
    for i in range(6):
        on = force.on * force.axes[i]
        band = force.dead_band if i < 3 else force.torque_dead_band
        least = _LEAST_BLOW * _lever(m, i) + band
        _judge(m, i, travel[i] / m.dt, m.wrench[i] + on * exerted(force, i), least, damping[i])
        m.added_damping[i] = on * force.calm * max(m.chatter.needed[i] - damping[i], 0.0)
