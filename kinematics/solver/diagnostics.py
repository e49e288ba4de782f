"""The figures that the step itself does not need."""

import math
from typing import Any

from ulna.common.jit import kernel
from ulna.common.linear import least_eigenvalue
from ulna.common.simd import inner
from ulna.kinematics.solver.chart import cos_mu


@kernel
def diagnose(memory: Any) -> None:
    """Fill in the manipulability sqrt(det JJ'), J's least singular value, and cos mu."""
    s = memory[0]
    for a in range(6):
        for b in range(a + 1):
            s.factor[a, b] = inner(s.jacobian[a], s.jacobian[b], s.n)
    s.status.sigma = math.sqrt(least_eigenvalue(s.factor, 6, s.row))
    s.status.manipulability = 1.0 if s.status.sigma else 0.0
    for a in range(6 if s.status.sigma else 0):
        s.status.manipulability /= s.factor[a, a]
    s.status.cos_mu = cos_mu(s)
