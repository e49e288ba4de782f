"""Greatest manipulability: minimise  G = -log sqrt(det J J')."""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import position_of
from ulna.common.stack import empty_matrix, zero_jacobian
from ulna.kinematics.chain import jacobian
from ulna.kinematics.goals.base import Goal
from ulna.kinematics.least_squares import factorise


class Manipulability(Goal, frozen=True, tag="manipulability"):
    pass


@kernel
def log_manipulability(chain: Record, frames: Record) -> float:
    rows, factor, reciprocal = zero_jacobian(), empty_matrix(), 1.0
    jacobian(chain, frames, chain.links - 1, position_of(frames.tip), rows)
    factorise(rows, 6, chain.joints, 1e-8, factor)  # which keeps it finite at a singularity
    for a in range(6):
        reciprocal *= factor[a, a]
    return -math.log(reciprocal)


@inline
def manipulability_cost(arm: Record, goal: Record, q: Any, frames: Record) -> float:
    return -log_manipulability(arm.chain, frames)
