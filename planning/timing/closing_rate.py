"""How quickly a route narrows its gaps to obstacles, to the floor and between its own links.

The solver that runs a route slows the arm so that it could always stop within a gap. A route timed
without regard to that would be pushed aside just where it has least room.
"""

from typing import Any

import numpy as np

from ulna.collision.capsules import place_capsules
from ulna.collision.distance import capsule_gap, obstacle_gap
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import Vec, add, norm, scale, sub, vec
from ulna.kinematics.chain import forward
from ulna.planning.postures import FLOOR_MARGIN, SELF_MARGIN

NUDGE = 1e-4  # rad, for finite differences
_LEAST_GAP = 3e-4  # m: a route that starts inside a margin must still get under way
_FAR = 1.0  # m: obstacles beyond this are skipped


@inline
def _closing_rate(gap: float, later: float, margin: float) -> float:
    return (gap - later) / (NUDGE * max(gap - margin, _LEAST_GAP))


@inline
def _part(ends: Any, c: int, which: int) -> tuple[Vec, Vec]:
    """The whole capsule, or one of its ends: the solver watches all three."""
    return vec(ends[c, int(which == 2)]), vec(ends[c, int(which != 1)])


@kernel(nogil=True)
def _fill(scene: Record, obstacles: Any, q: Any, nudged: Any, ends: Any, out: Any) -> None:
    geometry, now, then = scene.geometry, ends[0], ends[1]
    for i in range(len(q)):
        forward(scene.chain, q[i], scene.frames)
        place_capsules(geometry, scene.frames.link, now)
        forward(scene.chain, nudged[i], scene.frames)
        place_capsules(geometry, scene.frames.link, then)
        for c in range(geometry.capsules):
            radius, middle = geometry.radius[c], scale(add(vec(now[c, 0]), vec(now[c, 1])), 0.5)
            for end in range(2 if scene.floor > -np.inf else 0):
                gap, later = now[c, end, 2] - scene.floor, then[c, end, 2] - scene.floor
                out[i, 1] = max(out[i, 1], _closing_rate(gap, later, radius + FLOOR_MARGIN))
            for k in range(len(obstacles)):
                obstacle = obstacles[k]
                apart = norm(sub(middle, vec(obstacle.center))) - obstacle.bound - geometry.bound[c]
                for which in range(3 if apart < _FAR else 0):
                    (a, b), (later_a, later_b) = _part(now, c, which), _part(then, c, which)
                    gap = obstacle_gap(a, b, radius, obstacle, 0.0)[0]
                    later = obstacle_gap(later_a, later_b, radius, obstacle, 0.0)[0]
                    out[i, 0] = max(out[i, 0], _closing_rate(gap, later, SELF_MARGIN))
        for pair in range(geometry.pairs):
            c, d = geometry.pair[pair, 0], geometry.pair[pair, 1]
            radii = geometry.radius[c] + geometry.radius[d]
            for which in range(3):
                (a, b), (later_a, later_b) = _part(now, c, which), _part(then, c, which)
                gap = capsule_gap(a, b, vec(now[d, 0]), vec(now[d, 1]), radii)[0]
                later = capsule_gap(later_a, later_b, vec(then[d, 0]), vec(then[d, 1]), radii)[0]
                out[i, 0] = max(out[i, 0], _closing_rate(gap, later, SELF_MARGIN))


def closing_rates(scene: Record, obstacles: Any, q: Any, heading: Any) -> Any:
    """The greatest share of a gap that a joint step of `heading` closes, at each row of `q`.

    Row 0 of the result is for obstacles and the arm itself, and row 1 for the floor.
    """
    out, ends = np.full((len(q), 2), 1e-9), np.empty((2, *scene["ends"].shape))
    _fill(scene, obstacles, q, q + NUDGE * heading, ends, out)
    return out.T
