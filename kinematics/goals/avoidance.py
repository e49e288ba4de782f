"""Obstacle avoidance (US patent 5,430,643): widen a link's gap d to the band of influence b, with

    w = 10 / d^2 - 10 / b^2      (lengths in cm)

The weight starts from zero at the edge of the band, so nothing switches on and nothing chatters.
The row's stiffness includes the slope of w, without which it would overshoot close in.
"""

from ulna.common.jit import Record, kernel
from ulna.common.spatial import ZERO, Vec, add, dot, norm, scale
from ulna.kinematics.chain import link_twist
from ulna.kinematics.solver.spare import add_row, soften

_STRENGTH = 50.0  # against a goal of weight 1, which then gives way well before the inner radius
_CLOSEST = 0.005  # m; the weight grows no further


@kernel
def avoid(
    s: Record, link: int, point: Vec, normal: Vec, gap: float, band: float, shift: float
) -> None:
    """Push `point` along `normal`, away from a surface that comes `shift` nearer in this tick."""
    gap = max(gap, _CLOSEST)
    if gap >= band or not s.avoidance:
        return
    weight = 1e-3 / gap**2 - 1e-3 / band**2
    s.status.obstacle_weight = max(s.status.obstacle_weight, s.avoidance * weight)
    if link == s.chain.links - 1 and s.spare <= s.n - 6:  # the hand's task leaves it no freedom
        return
    swing = ZERO
    for j in range(s.n):
        s.row[j] = 0.0
    for i in range(1, link + 1):
        velocity, j = link_twist(s.chain, s.frames, i, point)[0], s.chain.joint[i]
        s.row[j] += dot(normal, velocity)
        swing = add(swing, scale(velocity, s.null[0, j]))
    force = weight * (band - gap)
    stiffness = weight + 2e-3 / gap**3 * (band - gap)
    bend = norm(swing) if s.spare == 1 else 0.3 * s.reach
    add_row(s, s.row, _STRENGTH * s.avoidance * stiffness, shift, force / stiffness, bend)
    soften(s, _STRENGTH * s.avoidance * stiffness)
