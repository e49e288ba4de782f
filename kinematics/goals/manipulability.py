"""Greatest manipulability: minimise  G = -log sqrt(det J J')."""

import math
from typing import TYPE_CHECKING

from ulna.common.jit import Record, inline
from ulna.common.linear import cholesky
from ulna.common.simd import inner
from ulna.common.spatial import position_of
from ulna.kinematics.chain import jacobian
from ulna.kinematics.goals.base import Functions, Goal
from ulna.kinematics.solver.state import MANIPULABILITY

if TYPE_CHECKING:
    from ulna.kinematics.model import Model


class Manipulability(Goal, frozen=True, tag="manipulability"):
    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        record["kind"] = MANIPULABILITY


@inline
def manipulability_cost(s: Record) -> float:
    rows = s.probe_rows
    jacobian(s.chain, s.probe, s.chain.links - 1, position_of(s.probe.tip), rows)
    for a in range(6):
        for b in range(a + 1):
            s.factor[a, b] = inner(rows[a], rows[b], s.n)
        s.factor[a, a] += 1e-8  # keeps it finite at a singularity
    cholesky(s.factor, 6)
    reciprocal = 1.0
    for a in range(6):
        reciprocal *= s.factor[a, a]
    return math.log(reciprocal)
