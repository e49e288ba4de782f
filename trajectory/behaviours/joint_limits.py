"""Joint-limit avoidance:  qdot = gain (margin / d - 1),  d being the distance to a limit.

That is k / d, faded in from the margin, and capped. A swing of the elbow gives what it can of qdot.
The Jacobians of the hand and of the arm angle turn the rest into a velocity input.
"""

import math

from ulna.common.jit import Record
from ulna.common.spatial import add, cross, position_of, scale, sub
from ulna.trajectory.behaviours.base import BehaviourSpec, Turn, behaviour, part
from ulna.trajectory.behaviours.self_motion import elbow_first
from ulna.trajectory.behaviours.state import add_tip_motion
from ulna.trajectory.records import LEVER

_WEAK = 0.3  # rad of the joint per rad of arm angle

PART = part("margin", "gain", "speed")


class JointLimits(BehaviourSpec, frozen=True, kw_only=True, tag="joint_limits"):
    margin: Turn = math.radians(15)
    gain: Turn = 0.2  # the joint's speed half-way into the margin
    speed: Turn = 0.8  # at most


@behaviour(JointLimits, PART, per_arm=True)
def avoid_joint_limits(m: Record, p: Record, arm: Record, scene: Record, hand: int) -> None:
    for link in range(1, arm.chain.links):
        j = arm.chain.joint[link]
        if link > 1 and arm.chain.joint[link - 1] == j:  # a mimic joint
            continue
        unit = LEVER if arm.chain.prismatic[link] else 1.0
        margin = min(p.margin * unit, 0.25 * (arm.upper[j] - arm.lower[j]))
        below, above = arm.q[j] - arm.lower[j], arm.upper[j] - arm.q[j]
        gap = min(below, above)
        if gap >= margin or arm.failed[j]:
            continue
        rate = unit * min(p.gain * (margin / max(gap, 1e-9) - 1.0), p.speed)
        rate = rate if below < above else -rate
        swing, rest = elbow_first(p, m.per_swing[j], _WEAK * unit)
        column = arm.jacobian
        linear = scale((column[0, j], column[1, j], column[2, j]), rate * rest)
        turn = scale((column[3, j], column[4, j], column[5, j]), rate * rest)
        linear = add(linear, cross(turn, sub(position_of(m.pose), position_of(arm.pose))))
        add_tip_motion(m, p.axes, linear, turn, rate * (swing + rest * arm.angle_row[j]))
