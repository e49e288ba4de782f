"""Straight lines in position, orientation and arm angle, blended through via points.

Each leg runs at constant speed between two half-cosine ramps, and its last ramp overlaps the next
leg's first. A single leg whose ramps meet in the middle is the cycloid

    s = t/T - sin(2 pi t/T) / (2 pi)

Orientation turns about a fixed axis on each leg, so it has no Euler singularity.
"""

import math
from typing import Any

from ulna.common import spatial
from ulna.common.jit import inline, kernel
from ulna.common.spatial import add, compose, exp, position_of, put_pose, rotation_of, scale
from ulna.trajectory.records import copy_pose


@inline
def _ramp_travel(t: float, ramp: float) -> float:
    """Distance after time t, at a speed that rises from 0 to 1 along a half cosine."""
    if t <= 0.0:
        return 0.0
    if t >= ramp:
        return t - 0.5 * ramp
    return 0.5 * (t - ramp / math.pi * math.sin(math.pi * t / ramp))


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
    while leg < goal.waypoints and t >= goal.knot[leg + 1] + goal.blend:
        leg += 1
    rotation, position = rotation_of(goal.pose[leg]), position_of(goal.pose[leg])
    arm_angle, done = goal.arm_angle[leg], goal.knot[leg]
    while leg < goal.waypoints and t > goal.knot[leg]:
        begin, end = goal.knot[leg], goal.knot[leg + 1]
        travel = _ramp_travel(t - begin, goal.blend) - _ramp_travel(t - end, goal.blend)
        s = travel / (end - begin)
        shift, turn = spatial.pose_gap(goal.pose[leg], goal.pose[leg + 1])
        position = add(position, scale(shift, s))
        rotation = compose(exp(scale(turn, s)), rotation)
        arm_angle += s * (goal.arm_angle[leg + 1] - goal.arm_angle[leg])
        done += travel
        leg += 1
    put_pose(pose, rotation, position)
    return arm_angle, done / goal.knot[goal.waypoints]
