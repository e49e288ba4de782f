"""Obstacle avoidance:  v = gain (band / gap - 1)  along the normal, for each link in the band.

The band (m) is the obstacle's range of influence, and v is capped. A swing of the elbow gives what
it can of v, and the hand gives way by the rest. The solver keeps links out of obstacles anyway.
"""

from ulna.collision.distance import obstacle_gap
from ulna.common.jit import Record
from ulna.common.simd import inner
from ulna.common.spatial import ZERO, add, norm, scale, sub, vec
from ulna.common.stack import zero_vector
from ulna.kinematics.chain import add_gradient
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
    for i in range(scene.obstacle_count):
        obstacle = scene.obstacles[i]
        centre = add(vec(obstacle.center), scale(vec(obstacle.velocity), scene.age))
        # The links share the push by how deep each is, so it does not jump from one to the next.
        total, fastest, swing, retreat = 0.0, 0.0, 0.0, ZERO
        for c in range(scene.geometry.capsules):
            start, end, link = vec(scene.ends[c, 0]), vec(scene.ends[c, 1]), scene.geometry.link[c]
            apart = norm(sub(scale(add(start, end), 0.5), centre))
            if link == 0 or apart > scene.geometry.bound[c] + obstacle.bound + obstacle.band:
                continue
            gap, point, normal = obstacle_gap(
                start, end, scene.geometry.radius[c], obstacle, scene.age
            )
            if gap >= obstacle.band:
                continue
            rate = min(p.gain * (obstacle.band / max(gap, 1e-9) - 1.0), p.speed)
            row = zero_vector()
            add_gradient(arm.chain, arm.frames, link, point, normal, row)
            by_elbow, rest = elbow_first(p, inner(row, m.per_swing, arm.n), _WEAK)
            rest *= min(inner(row, row, arm.n) / _WEAK**2, 1.0)  # near the base, it cannot help
            total, fastest = total + rate, max(fastest, rate)
            swing, retreat = swing + rate * by_elbow, add(retreat, scale(normal, rate * rest))
        if total > 0.0:
            add_motion(m, p.axes, scale(retreat, fastest / total), ZERO, swing * fastest / total)
