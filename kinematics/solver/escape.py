"""The way out of a singular posture.

There the error's gradient can vanish although the target is in reach: a straight arm, asked to
shorten, sits on a saddle. The full Hessian of the error then has a direction of negative curvature,

    H_ab = (J'WJ)_ab - f . (w_a x v_b) - m . (w_a x w_b) / 2,    a <= b,

where (v, w) is a joint's column of the Jacobian and (f, m) the weighted error. A Cholesky
factorisation finds that direction where it breaks down. At a true nearest pose there is none.
"""

import math

from ulna.common.jit import Record, kernel
from ulna.common.linear import cholesky
from ulna.common.simd import add_scaled
from ulna.common.spatial import add, clamp, cross, dot, scale
from ulna.kinematics.chain import forward
from ulna.kinematics.solver.extension import room_to_stops
from ulna.kinematics.solver.hand import hand_error, relative_weight, wrench
from ulna.kinematics.solver.state import TO_HAND

STUCK = 0.01  # the singular value below which a way out is looked for


@kernel
def escape(s: Record, least: float) -> None:
    """Add a bend to the hand's way, if the error curves down along one by more than `least`."""
    n, jacobian, direction, weights = s.n, s.jacobian, s.shadow, s.six[1]
    cost = ahead = 0.0
    for r in range(6):
        weights[r] = relative_weight(s, r)
        cost += weights[r] * s.hand.error[r] ** 2
    for j in range(n):
        ahead = max(ahead, abs(s.part[TO_HAND, j]))
    size = math.sqrt(cost)
    stride = min(0.1, math.sqrt(size))
    if size < 1e-6 or ahead > stride:
        return

    force, moment = wrench(s)
    for b in range(n):
        linear = (jacobian[0, b], jacobian[1, b], jacobian[2, b])
        angular = (jacobian[3, b], jacobian[4, b], jacobian[5, b])
        lever = add(cross(linear, force), scale(cross(angular, moment), 0.5))
        for a in range(b + 1):
            value = -dot((jacobian[3, a], jacobian[4, a], jacobian[5, a]), lever)
            for r in range(6):
                value += weights[r] * s.hand.rows[r, a] * s.hand.rows[r, b]
            s.factor[b, a] = 0.0 if s.failed[a] or s.failed[b] else value
        s.factor[b, b] += least + 1e-12
    last = cholesky(s.factor, n)
    if last == n:
        return
    longest = 1.0
    for j in range(n - 1, -1, -1):
        direction[j] = 1.0 if j == last else 0.0
        for k in range(j + 1, last + 1):
            direction[j] -= s.factor[k, j] * direction[k] * s.factor[j, j]
        longest = max(longest, abs(direction[j]))

    best, chosen = cost - 1e-3 * min(size, cost) * stride**2, 0.0
    for side in range(2):
        travel = (2 * side - 1) * stride / longest
        for j in range(n):
            below, above = room_to_stops(s, j)
            s.probe_q[j] = s.q[j] + clamp(travel * direction[j], -below, above)
        forward(s.chain, s.probe_q, s.probe)
        hand_error(s, s.probe.tip, s.hand.target, s.six[0])
        cost = 0.0
        for r in range(6):
            cost += weights[r] * s.six[0, r] ** 2
        if cost < best:
            best, chosen = cost, travel
    add_scaled(s.part[TO_HAND], direction, chosen, n)
