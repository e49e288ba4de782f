"""What the hand does when it cannot go straight: round what blocks it, or to rest.

Plain descent would roll the whole arm over to get a few millimetres nearer. So at full stretch or
against a wall there is friction: a radian of joint motion must gain a least distance.
"""

import math

from ulna.common.jit import Record, inline, kernel
from ulna.common.simd import inner, put_scaled
from ulna.common.spatial import dot, norm, rotate, sub, vec
from ulna.kinematics.arm_angle import landmark
from ulna.kinematics.chain import SHOULDER, WRIST
from ulna.kinematics.solver.escape import STUCK, escape
from ulna.kinematics.solver.extension import NEARLY_STRAIGHT
from ulna.kinematics.solver.hand import SINGULAR, relative_weight, task_axes
from ulna.kinematics.solver.qp import constrain, fill_metric
from ulna.kinematics.solver.state import TO_HAND

TROUBLE = 2e-3  # damping of the hand at which the goals have been put aside
_WORTHWHILE = 1e-6  # per reach: an arm that can get no more than this nearer stays still
_FRICTION = 0.02  # per reach and rad, at most
_AT_STOP = 0.03  # rad


@inline
def _go_round(s: Record) -> tuple[bool, bool]:
    """Keep the hand's way inside stops and walls. Says whether a wall, and a stop, are at hand."""
    n, walled, hemmed = s.n, False, False
    for j in range(n):
        s.side[j] = 0
        s.room[0, j] = 0.0 if s.failed[j] else min(s.lower[j] - s.q[j], 0.0)
        s.room[1, j] = 0.0 if s.failed[j] else max(s.upper[j] - s.q[j], 0.0)
        hemmed |= min(-s.room[0, j], s.room[1, j]) < _AT_STOP and not s.failed[j]
    if s.hand.blocked:
        fill_metric(s, True)
        constrain(s, s.part[TO_HAND], s.room[0], s.room[1], s.stopping_ticks)
        for w in range(s.wall_count):
            walled |= s.pressed[w] != 0
        s.hand.hindered = walled
        for j in range(n):
            s.hand.hindered |= s.side[j] != 0 and not s.failed[j]
    return walled, hemmed


@inline
def _outwards(s: Record) -> float:
    """The cosine between the hand's error and the line from shoulder to wrist."""
    line = sub(landmark(s.chain, s.frames, WRIST), landmark(s.chain, s.frames, SHOULDER))
    shift = rotate(task_axes(s, s.pose), vec(s.hand.error))
    size = norm(line) * math.sqrt(inner(s.hand.error, s.hand.error, 6))
    return dot(shift, line) / (size + 1e-300)


@kernel
def find_a_way(s: Record) -> None:
    """Bend the hand's way round what blocks it, and end it where too little is to be gained."""
    n, hand, way = s.n, s.hand, s.part[TO_HAND]
    walled, hemmed = _go_round(s)
    if s.scout.leading:
        return
    gain = cost = 0.0
    for r in range(6):
        weighted = relative_weight(s, r) * hand.error[r]
        gain += weighted * inner(hand.rows[r], way, n)
        cost += weighted * hand.error[r]
    size, singular = math.sqrt(cost), hand.sigma < SINGULAR or s.elbow.room < NEARLY_STRAIGHT
    # A goal given at once may be in reach of another posture. A path must not lure the arm there.
    outwards = _outwards(s)
    stretched, idle = singular and not hemmed and not hand.jumped and outwards > 0.7, False

    if gain >= 0.0 and (stretched or hand.damping > TROUBLE):
        # It fades with the error, faster than the slope of a target that is only just in reach.
        friction = min(_FRICTION, 0.3 * math.sqrt(size) if stretched else 0.2 * size)
        # The way round a stop, or back from full stretch, may well be a long one.
        if not walled and (hemmed or not singular or outwards < 0.0):
            friction *= 0.1
        price = friction * size * math.sqrt(inner(way, way, n))
        idle = gain - price <= (_WORTHWHILE * size if hand.still else 0.0)
        put_scaled(way, way, 0.0 if idle else 1.0 - price / gain, n)
    if walled:
        return
    if hand.sigma < STUCK or (singular and idle):
        escape(s, min(0.03 * size, 1.0 if stretched else 0.1 * cost))
    s.scout.stalled = s.scout.wanted and not s.scout.given_up and hemmed and gain < 0.02 * cost
