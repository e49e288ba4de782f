"""Swings the elbow to where the hand moves most freely:

psi' = gain d(log w) / dpsi,    w = sqrt(det J J')
"""

import math
from typing import Any

from ulna.common.errors import InputError
from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import cholesky
from ulna.common.simd import inner
from ulna.common.spatial import position_of
from ulna.kinematics.chain import forward, jacobian
from ulna.trajectory.behaviours.base import BehaviourSpec, Gain, Turn, Unit, part
from ulna.trajectory.behaviours.state import SWING, clip

_NUDGE = 1e-6  # rad

PART = part("gain", "speed")


class Manipulability(BehaviourSpec, frozen=True, kw_only=True, tag="manipulability"):
    gain: Gain = 2.0
    speed: Turn = 0.3  # at most

    def fill(self, part: Record, unit: Unit) -> None:
        super().fill(part, unit)
        if len(unit.arms) > 1:
            cure = "Give each arm a manipulability goal in its redundancy."
            raise InputError("an object has no elbow", cure)
        if unit.arms[0].model.n <= 6:
            raise InputError(f"{unit.arms[0].name} has no spare joint", "Remove the behaviour.")


@kernel
def _reciprocal_manipulability(m: Record, rows: Any, n: int) -> float:
    for a in range(6):
        for b in range(a + 1):
            m.factor[a, b] = inner(rows[a], rows[b], n)
        m.factor[a, a] += 1e-8  # keeps it finite at a singularity
    cholesky(m.factor, 6)
    result = 1.0
    for a in range(6):
        result *= m.factor[a, a]
    return result


@inline
def seek_manipulability(m: Record, p: Record, s: Record) -> None:
    for j in range(s.n):
        m.row[j] = s.q[j] + _NUDGE * m.per_swing[j]
    forward(s.chain, m.row, m.probe)
    jacobian(s.chain, m.probe, s.chain.links - 1, position_of(m.probe.tip), m.probe_rows)
    here = _reciprocal_manipulability(m, s.jacobian, s.n)
    there = _reciprocal_manipulability(m, m.probe_rows, s.n)
    slope = math.log(here / there) / _NUDGE
    if math.isfinite(slope):
        m.pace[SWING] += m.swings * p.axes[SWING] * clip(p.gain * slope, p.speed)
