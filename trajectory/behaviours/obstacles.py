"""Obstacle avoidance:  v = gain (band / gap - 1)  along the normal, for each link in the band.

The band (m) is the obstacle's range of influence, and v is capped. A swing of the elbow gives what
it can of v, and the hand gives way by the rest. The solver keeps links out of obstacles anyway.
"""

from ulna.collision.convex import carried_pose, point_bound, shape_gap
from ulna.collision.spines import from_obstacle
from ulna.common.jit import Record
from ulna.common.simd import inner
from ulna.common.spatial import ZERO, add, scale
from ulna.common.stack import zero_vector
from ulna.kinematics.chain import add_gradient
from ulna.kinematics.solver.contacts import may_touch, obstacle_pose
from ulna.trajectory.behaviours.base import BehaviourSpec, Distance, behaviour, part
from ulna.trajectory.behaviours.self_motion import elbow_first
from ulna.trajectory.behaviours.state import add_motion

_WEAK = 0.08  # m of gap per rad of arm angle

PART = part("gain", "speed")


class Obstacles(BehaviourSpec, frozen=True, kw_only=True, tag="obstacles"):
    gain: Distance = 0.05  # the link's speed half-way into the band of influence
    speed: Distance = 0.2  # at most


@behaviour(Obstacles, PART, per_arm=True)
def avoid_obstacles(m: Record, p: Record, arm: Record, scene: Record, hand: int) -> None:
    geometry = scene.geometry
    for i in range(scene.obstacle_count):
        obstacle = scene.obstacles[i]
        pose, band = obstacle_pose(scene, obstacle), obstacle.band
        # The shapes share the push by how deep each is, so it does not jump from one to the next.
        total, fastest, swing, retreat = 0.0, 0.0, 0.0, ZERO
        for k in range(0 if obstacle.holders else geometry.parts):
            own = geometry.part[k]
            if own.link == 0 or may_touch(own, obstacle, scene.bit):
                continue
            for shape in geometry.shapes[own.first : own.end]:
                at = carried_pose(shape, arm.frames.link[own.link])
                if point_bound(obstacle, pose, at[1]) > shape.bound + band:
                    continue
                near = shape_gap(shape, at, obstacle, pose, band)
                if near[0] >= band:
                    continue
                gap, point, normal = from_obstacle(shape, at, obstacle, pose, near)
                rate, row = min(p.gain * (band / max(gap, 1e-9) - 1.0), p.speed), zero_vector()
                add_gradient(arm.chain, arm.frames, own.link, point, normal, row)
                by_elbow, rest = elbow_first(p, inner(row, m.per_swing, arm.n), _WEAK)
                rest *= min(inner(row, row, arm.n) / _WEAK**2, 1.0)  # near the base, it cannot help
                total, fastest = total + rate, max(fastest, rate)
                swing, retreat = swing + rate * by_elbow, add(retreat, scale(normal, rate * rest))
        if total > 0.0:
            add_motion(m, p.axes, scale(retreat, fastest / total), ZERO, swing * fastest / total)
