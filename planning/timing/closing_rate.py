"""How quickly a route narrows its gaps to obstacles, to the floor and between its own parts.

The solver that runs a route slows the arm so that it could always stop within a gap. A route timed
without regard to that would be pushed aside just where it has least room. So the rates come from
the solver's own search for contacts.
"""

import math
from typing import Any

import numpy as np

from ulna.common.jit import Record, kernel
from ulna.common.records import aligned_blank
from ulna.kinematics.chain import forward
from ulna.kinematics.solver.contacts import find_contacts
from ulna.kinematics.solver.scene import AT_FLOOR, ROUTE_MARGIN, empty_motion, forget_gaps
from ulna.kinematics.solver.state import SOLVER

_LEAST_GAP = 3e-4  # m: a route that starts inside a margin must still get under way
_FARTHEST = 2.0  # rad of any joint: no arm needs to look further ahead


@kernel
def _search(s: Record, heading: Any, ahead: Any, rates: Any) -> None:
    """Raise `rates` to those of the contacts that lie within `ahead` steps of `heading`."""
    motion = empty_motion()
    motion.ticks, motion.floor_ticks, motion.spurt, motion.sag = ahead[0], ahead[1], 0.0, 0.0
    for j in range(s.arm.n):
        s.arm.step[j] = heading[j]
    find_contacts(s.scene, s.arm, motion, s.problem, 0.0)
    for c in range(s.scene.contact_count):
        contact = s.scene.contacts[c]
        row = int(contact.cause[0] == AT_FLOOR)
        rates[row] = max(rates[row], -contact.opening / max(contact.room, _LEAST_GAP))


@kernel(nogil=True)
def _fill(solver: Any, q: Any, heading: Any, ahead: Any, out: Any) -> None:
    s = solver[0]
    forget_gaps(s.scene)
    for i in range(len(q)):
        fastest = 1e-9
        for j in range(s.arm.n):
            s.arm.q[j], fastest = q[i, j], max(fastest, abs(heading[i, j]))
        forward(s.arm.chain, s.arm.q, s.arm.frames)
        # Which corners count depends on how far one looks. It should be just as far as the first
        # contact, and that is near where it was for the last sample.
        for _ in range(8):
            _search(s, heading[i], ahead, out[i])
            settled = True
            for row in range(2):
                free = min(1.0 / out[i, row], _FARTHEST / fastest)
                settled &= free <= ahead[row] <= 2.0 * free
                ahead[row] = min(1.3 * free, 4.0 * ahead[row] if free > ahead[row] else math.inf)
            if settled:
                break


def closing_rates(scene: Record, obstacles: Any, q: Any, heading: Any) -> Any:
    """The greatest share of a gap that a joint step of `heading` closes, at each row of `q`.

    `scene` has a `chain`, a `geometry` and a `floor`. Row 0 of the result is for obstacles and the
    arm itself, and row 1 for the floor.
    """
    solver, out = aligned_blank(SOLVER), np.full((len(q), 2), 1e-9)
    arm, own = solver["arm"][0], solver["scene"][0]
    arm["n"], arm["chain"] = q.shape[1], scene["chain"]
    own["geometry"], own["floor"], own["self_collision"] = scene["geometry"], scene["floor"], True
    own["obstacles"][: len(obstacles)], own["obstacle_count"] = obstacles, len(obstacles)
    own["margin"], own["bit"] = ROUTE_MARGIN, -1
    _fill(solver, np.ascontiguousarray(q), np.ascontiguousarray(heading), np.full(2, 0.1), out)
    return out.T
