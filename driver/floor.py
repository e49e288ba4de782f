"""The last check that keeps every capsule above the floor. Normally the solver stops sooner."""

from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import vec
from ulna.driver.motion import stopping_time
from ulna.kinematics.chain import forward, link_point

_SLACK = 0.0005  # m that a point which begins at the floor may sink, as when its link turns
_CLEAR = 0.005  # m above the floor at which such a point counts as having left it


@inline
def _height(floor: Record, frames: Record, i: int) -> float:
    return link_point(frames, floor.link[i], vec(floor.local[i]))[2]


@kernel
def exempt_low_points(floor: Record, frames: Record) -> None:
    """Let the points that start on the floor, or below it, stay at that height or rise."""
    for i in range(floor.points):
        floor.lowest[i] = min(floor.touching[i], _height(floor, frames, i) - _SLACK)


@kernel
def end_exemptions(floor: Record, frames: Record) -> None:
    """A point that has left the floor may not go back into it."""
    for i in range(floor.points):
        touching = floor.touching[i]
        if floor.lowest[i] < touching and _height(floor, frames, i) > touching + _CLEAR:
            floor.lowest[i] = touching


@kernel
def endangered_link(floor: Record, motion: Record, chain: Record, frames: Record) -> int:
    """The link that would end in the floor if the arm took its proposed step and braked; or 0."""
    time = stopping_time(motion, motion.next_qd)
    if floor.points == 0 or time == 0.0:
        return 0
    for j in range(motion.joints):
        floor.rest[j] = motion.q[j] + motion.next_qd[j] * (0.5 * time + motion.dt)
    forward(chain, floor.rest, frames)
    for i in range(floor.points):
        if _height(floor, frames, i) < floor.lowest[i]:
            return floor.link[i]
    return 0
