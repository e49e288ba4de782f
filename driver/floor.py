"""The last check that keeps every link above the floor. Normally the solver stops sooner."""

from ulna.collision.convex import carried_pose, support
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import vec
from ulna.driver.motion import stopping_time
from ulna.kinematics.chain import forward, link_point

_SLACK = 0.0005  # m that a shape which begins at the floor may sink, as when its link turns
_CLEAR = 0.005  # m above the floor at which such a shape counts as having left it


@inline
def _height(floor: Record, frames: Record, i: int) -> float:
    """Of shape i's lowest point. If that is clear of the floor, it may be given as lower."""
    shape, link = floor.shapes[i], floor.link[i]
    least = link_point(frames, link, vec(shape.center))[2] - shape.bound
    if least > floor.height + _CLEAR:
        return least
    lowest = support(shape, carried_pose(shape, frames.link[link]), (0.0, 0.0, -1.0))
    return lowest[2] - shape.radius


@kernel
def exempt_low_shapes(floor: Record, frames: Record) -> None:
    """Let the shapes that start on the floor, or below it, stay at that height or rise."""
    for i in range(floor.count):
        floor.lowest[i] = min(floor.height, _height(floor, frames, i) - _SLACK)


@kernel
def end_exemptions(floor: Record, frames: Record) -> None:
    """A shape that has left the floor may not go back into it."""
    for i in range(floor.count):
        if floor.lowest[i] < floor.height and _height(floor, frames, i) > floor.height + _CLEAR:
            floor.lowest[i] = floor.height


@kernel
def endangered_link(floor: Record, motion: Record, chain: Record, frames: Record) -> int:
    """The link that would end in the floor if the arm took its proposed step and braked; or 0."""
    time = stopping_time(motion, motion.next_qd)
    if floor.count == 0 or time == 0.0:
        return 0
    for j in range(motion.joints):
        floor.rest[j] = motion.q[j] + motion.next_qd[j] * (0.5 * time + motion.dt)
    forward(chain, floor.rest, frames)
    for i in range(floor.count):
        if _height(floor, frames, i) < floor.lowest[i]:
            return floor.link[i]
    return 0
