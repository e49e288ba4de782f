"""Lines and arcs in position, orientation and arm angle, blended through via points.

Each leg runs at constant speed between two half-cosine ramps, and its last ramp overlaps the next
leg's first. A single leg whose ramps meet in the middle is the cycloid

    s = t/T - sin(2 pi t/T) / (2 pi)

Orientation turns about a fixed axis on each leg, so it has no Euler singularity.
A PACED goal has no ramps at its two ends, since its time law has them.
"""

import math
from typing import Any

from ulna.common import spatial
from ulna.common.jit import inline, kernel
from ulna.common.spatial import Vec, add, compose, exp, position_of, rotation_of, scale, sub, vec
from ulna.shm.goals import Kind
from ulna.trajectory.records import copy_pose

_PACED = int(Kind.PACED)


@inline
def _ramp_travel(t: float, ramp: float) -> float:
    """Distance after time t, at a speed that rises from 0 to 1 along a half cosine."""
    if t <= 0.0:
        return 0.0
    if t >= ramp:
        return t - 0.5 * ramp
    return 0.5 * (t - ramp / math.pi * math.sin(math.pi * t / ramp))


@inline
def _travel(goal: Any, knot: int, t: float) -> float:
    """Distance at time t, at a speed that rises from 0 to 1 in the blend at that knot."""
    if goal.kind == _PACED and knot in (0, goal.waypoints):
        return max(t - goal.knot[knot] - 0.5 * goal.blend, 0.0)
    return _ramp_travel(t - goal.knot[knot], goal.blend)


@inline
def _along(goal: Any, leg: int, s: float) -> tuple[Vec, Vec]:
    """The shift and the turn from the leg's start to the share s of it."""
    shift, turn = spatial.pose_gap(goal.pose[leg], goal.pose[leg + 1])
    arc, radius = vec(goal.arc[leg]), vec(goal.to_center[leg])
    if spatial.dot(arc, arc) == 0.0:
        return scale(shift, s), scale(turn, s)
    # The arc may end a hair from the waypoint, since it starts where the hand really is.
    left = sub(shift, sub(radius, spatial.rotate(exp(arc), radius)))
    if goal.turns[leg]:
        turned = compose(exp(arc), rotation_of(goal.pose[leg]))
        turn = add(arc, spatial.turn_between(turned, rotation_of(goal.pose[leg + 1])))
    swept = sub(radius, spatial.rotate(exp(scale(arc, s)), radius))
    return add(swept, scale(left, s)), scale(turn, s)


@kernel
def begin(goals: Any, reached: Any, arm_angle: float, end: Any) -> float:
    """Begin at the pose and angle reached, which may have changed since the master looked.

    Writes the last waypoint's pose to `end`, and returns its arm angle.
    """
    goal, last = goals[0], goals[0].waypoints
    copy_pose(end, goal.pose[last])
    copy_pose(goal.pose[0], reached)
    goal.arm_angle[0] += spatial.wrap(arm_angle - goal.arm_angle[0])
    return goal.arm_angle[last]


@kernel
def sample(goals: Any, t: float, pose: Any) -> tuple[float, float]:
    """Write the pose at fraction t of the duration. Return the arm angle and the fraction done."""
    goal, leg = goals[0], 0
    if goal.kind == _PACED:
        t += goal.blend * (0.5 - t)
    while leg < goal.waypoints and t >= goal.knot[leg + 1] + goal.blend:
        leg += 1
    rotation, position = rotation_of(goal.pose[leg]), position_of(goal.pose[leg])
    arm_angle, done = goal.arm_angle[leg], goal.knot[leg]
    while leg < goal.waypoints and t > goal.knot[leg]:
        travel = _travel(goal, leg, t) - _travel(goal, leg + 1, t)
        s = travel / (goal.knot[leg + 1] - goal.knot[leg])
        shift, turn = _along(goal, leg, s)
        position, rotation = add(position, shift), compose(exp(turn), rotation)
        arm_angle += s * (goal.arm_angle[leg + 1] - goal.arm_angle[leg])
        done += travel
        leg += 1
    spatial.put_pose(pose, rotation, position)
    return arm_angle, done / goal.knot[goal.waypoints]
