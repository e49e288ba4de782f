"""Obstacle avoidance (US patent 5,430,643): widen a link's gap d to the band of influence b, with

    w = 10 / d^2 - 10 / b^2      (lengths in cm)

The weight starts from zero at the edge of the band, so nothing switches on and nothing chatters.
The row's stiffness includes the slope of w, without which it would overshoot close in.
"""

from ulna.collision.distance import Gap
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import ZERO, add, dot, norm, scale
from ulna.common.stack import zero_vector
from ulna.kinematics.chain import link_twist
from ulna.kinematics.goals.problem import add_row, soften

_STRENGTH = 50.0  # against a goal of weight 1, which then gives way well before the inner radius
_CLOSEST = 0.005  # m; the weight grows no further


@inline
def can_give_way(arm: Record, link: int) -> bool:
    """The hand's task may leave the last link no freedom."""
    return link < arm.chain.links - 1 or arm.spare > arm.n - 6


@kernel
def avoid(
    problem: Record, arm: Record, strength: float, link: int, near: Gap, band: float, shift: float
) -> None:
    """Widen the gap `near`, from a surface that comes `shift` nearer in this tick."""
    gap, point, normal = max(near[0], _CLOSEST), near[1], near[2]
    if gap >= band:
        return
    weight = 1e-3 / gap**2 - 1e-3 / band**2
    problem.obstacle_weight = max(problem.obstacle_weight, strength * weight)
    if not can_give_way(arm, link):
        return
    swing, row = ZERO, zero_vector()
    for i in range(1, link + 1):
        velocity, j = link_twist(arm.chain, arm.frames, i, point)[0], arm.chain.joint[i]
        row[j] += dot(normal, velocity)
        swing = add(swing, scale(velocity, arm.null[0, j]))
    force = weight * (band - gap)
    stiffness = weight + 2e-3 / gap**3 * (band - gap)
    bend = norm(swing) if arm.spare == 1 else 0.3 * arm.reach
    add_row(problem, arm, row, _STRENGTH * strength * stiffness, shift, force / stiffness, bend)
    soften(problem, _STRENGTH * strength * stiffness)
