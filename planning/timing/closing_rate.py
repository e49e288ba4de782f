"""How quickly a route narrows its gaps to obstacles, to the floor and between its own parts.

The solver that runs a route slows the arm so that it could always stop within a gap. A route timed
without regard to that would be pushed aside just where it has least room. So the rates come from
the solver's own search for contacts.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ulna.common.jit import Record, kernel
from ulna.common.poses import Array
from ulna.common.records import aligned_blank
from ulna.kinematics.chain import forward
from ulna.kinematics.solver.contacts import find_contacts
from ulna.kinematics.solver.scene import AT_FLOOR, ROUTE_MARGIN, empty_motion, forget_gaps
from ulna.kinematics.solver.state import SOLVER
from ulna.planning.scene import PlanningScene

_LEAST_GAP = 3e-4  # m: a route that starts inside a margin must still get under way
_FARTHEST = 2.0  # rad of any joint: no arm needs to look further ahead


@kernel
def _search(s: Record, ahead: Any, rates: Any) -> None:
    """Raise `rates` to those of the contacts that lie within `ahead` of the arm's steps."""
    motion = empty_motion()
    motion.ticks, motion.floor_ticks, motion.spurt, motion.sag = ahead[0], ahead[1], 0.0, 0.0
    find_contacts(s.scene, s.arm, motion, s.problem, 0.0)
    for c in range(s.scene.contact_count):
        contact = s.scene.contacts[c]
        row = int(contact.cause[0] == AT_FLOOR)
        rates[row] = max(rates[row], -contact.opening / max(contact.room, _LEAST_GAP))


@kernel
def _settle(s: Record, ahead: Any, rates: Any) -> None:
    """Which corners count depends on how far one looks. It should be just as far as the first
    contact, and that is near where it was for the last sample.
    """
    fastest = 1e-9
    for j in range(s.arm.n):
        fastest = max(fastest, abs(s.arm.step[j]))
    for _ in range(8):
        _search(s, ahead, rates)
        settled = True
        for row in range(2):
            free = min(1.0 / rates[row], _FARTHEST / fastest)
            settled &= free <= ahead[row] <= 2.0 * free
            ahead[row] = min(1.3 * free, 4.0 * ahead[row] if free > ahead[row] else math.inf)
        if settled:
            break


@kernel(nogil=True)
def _fill(solvers: Any, q: Any, heading: Any, ahead: Any, out: Any) -> None:
    for s in solvers:
        forget_gaps(s.scene)
    for i in range(len(q)):
        first = 0
        for s in solvers:
            for j in range(s.arm.n):
                s.arm.q[j], s.arm.step[j] = q[i, first + j], heading[i, first + j]
            forward(s.arm.chain, s.arm.q, s.arm.frames)
            first += s.arm.n
        for a in range(len(solvers)):
            _settle(solvers[a], ahead[a], out[i, a])


class ClosingRates:
    """For arms that move at once, each in its scene. Hands that are `carrying` may touch."""

    def __init__(self, scenes: Sequence[PlanningScene], carrying: bool) -> None:
        several = np.dtype([("solvers", SOLVER, (len(scenes),))], align=True)
        solvers = self._solvers = aligned_blank(several)["solvers"][0]
        addresses = [
            [solvers[key][a:].ctypes.data for key in ("arm", "scene")] for a in range(len(scenes))
        ]
        for a, scene in enumerate(scenes):
            arm, own, record = solvers["arm"][a], solvers["scene"][a], scene.record
            arm["n"], arm["chain"] = scene.n, record["chain"]
            own["geometry"], own["floor"] = record["geometry"], record["floor"]
            own["obstacle_count"] = count = len(scene.obstacles)
            own["obstacles"][:count] = scene.obstacles
            own["margin"], own["bit"], own["self_collision"] = ROUTE_MARGIN, -1, True
            own["neighbour_count"] = len(scenes) - 1
            for k, other in enumerate(addresses[:a] + addresses[a + 1 :]):
                own["neighbours"][k] = *other, carrying

    def __call__(self, q: Array, heading: Array) -> Array:
        """The greatest share of a gap that a joint step of `heading` closes, at each row of `q`.

        The result has a column for each arm. Its first layer is for obstacles and arms, and its
        second for the floor.
        """
        out = np.full((len(q), len(self._solvers), 2), 1e-9)
        given = np.ascontiguousarray(q), np.ascontiguousarray(heading)
        _fill(self._solvers, *given, np.full((len(self._solvers), 2), 0.1), out)
        return out.transpose(2, 0, 1)
