"""How quickly a route narrows its gaps to obstacles, to the floor and between its own links.

The solver that runs a route slows the arm so that it could always stop within a gap. A route timed
without regard to that would be pushed aside just where it has least room.
"""

from typing import Any

import numpy as np

from ulna.collision.convex import carried_pose, own_pose, support
from ulna.collision.geometry import pair_gap, part_gap
from ulna.common.jit import Record, inline, kernel
from ulna.kinematics.arm_state import empty_frames
from ulna.kinematics.chain import forward
from ulna.planning.postures import FLOOR_MARGIN, SELF_MARGIN

NUDGE = 1e-4  # rad, for finite differences
_LEAST_GAP = 3e-4  # m: a route that starts inside a margin must still get under way
_FAR = 1.0  # m: obstacles beyond this are skipped


@inline
def _closing_rate(gap: float, later: float, margin: float) -> float:
    return (gap - later) / (NUDGE * max(gap - margin, _LEAST_GAP))


@kernel(nogil=True)
def _fill(scene: Record, obstacles: Any, q: Any, nudged: Any, out: Any) -> None:
    geometry, now, then = scene.geometry, empty_frames(), empty_frames()
    for i in range(len(q)):
        forward(scene.chain, q[i], now)
        forward(scene.chain, nudged[i], then)
        for p in range(geometry.parts):
            part = geometry.part[p]
            for s in range(part.first, part.end if scene.floor > -np.inf else 0):
                shape, down = geometry.shapes[s], (0.0, 0.0, -1.0)
                gap = support(shape, carried_pose(shape, now.link[part.link]), down)[2]
                later = support(shape, carried_pose(shape, then.link[part.link]), down)[2]
                margin = scene.floor + shape.radius + FLOOR_MARGIN
                out[i, 1] = max(out[i, 1], _closing_rate(gap, later, margin))
            for obstacle in obstacles:
                gap = part_gap(geometry, now.link, p, obstacle, own_pose(obstacle), _FAR)
                later = part_gap(geometry, then.link, p, obstacle, own_pose(obstacle), _FAR)
                out[i, 0] = max(out[i, 0], _closing_rate(gap, later, SELF_MARGIN))
        for pair in range(geometry.pairs):
            gap = pair_gap(geometry, now.link, pair, _FAR)
            later = pair_gap(geometry, then.link, pair, _FAR)
            out[i, 0] = max(out[i, 0], _closing_rate(gap, later, SELF_MARGIN))


def closing_rates(scene: Record, obstacles: Any, q: Any, heading: Any) -> Any:
    """The greatest share of a gap that a joint step of `heading` closes, at each row of `q`.

    Row 0 of the result is for obstacles and the arm itself, and row 1 for the floor.
    """
    out = np.full((len(q), 2), 1e-9)
    _fill(scene, obstacles, q, q + NUDGE * heading, out)
    return out.T
