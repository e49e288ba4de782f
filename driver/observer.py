"""The momentum observer: the joint torques that contact with any link causes.

The arm's momentum p = M qd changes as p' = torque + external + M' qd - C qd - g. The estimate r
follows the one unknown in that at the rate RATE, and needs no measured acceleration:

    r += (1 - exp(-RATE dt)) (M dqd / dt + C qd + g - torque - r)

dqd is the change in speed since the last measurement, dt ago. `torque` is taken to be measured on
the links' side of the gears, so the motors' inertia and friction play no part.
"""

import math
from typing import Any

from ulna.common.jit import Record, kernel
from ulna.common.spatial import add, dot, position_of, put, rotate, rotation_of, scale, sub, vec
from ulna.common.stack import zero_vector
from ulna.kinematics.dynamics import inverse_dynamics

RATE = 120.0  # 1/s
_NOTHING = 1e-3  # N m


@kernel
def observe(driver: Record, chain: Record, frames: Record, state: Record) -> None:
    """Update `state.external`. It is nan if the arm measures no torques."""
    body, watch, n = driver.body, driver.watch, driver.motion.joints
    dt = driver.motion.dt * max(1, watch.measured_seq - body.seq)
    acceleration, needed = zero_vector(), zero_vector()
    for j in range(n if body.samples else 0):
        acceleration[j] = (state.qd[j] - body.qd[j]) / dt
    inverse_dynamics(chain, body.inertias, frames, state.qd, acceleration, needed)
    share = 1.0 - math.exp(-RATE * dt) if body.samples else 1.0
    peak = measured = 0.0
    for j in range(watch.on_rail, n):
        body.external[j] += share * (needed[j] - state.torque[j] - body.external[j])
        peak, measured = max(peak, abs(body.external[j])), max(measured, abs(state.torque[j]))
    unknown = math.nan if measured == 0.0 and peak > _NOTHING else 0.0
    for j in range(n):
        body.qd[j], state.external[j] = state.qd[j], body.external[j] + unknown
    body.seq, state.external_torque = watch.measured_seq, peak + unknown
    body.samples += 1


@kernel
def carry(drivers: Any, chains: Any, mass: float, com: Any) -> None:
    """Add what the hand holds to the last link, as a point mass at `com` in the tip's frame."""
    body, chain = drivers[0].body, chains[0]
    last, total = chain.links - 1, body.mass + mass
    tip = chain.link_T_tip
    held = add(position_of(tip), rotate(rotation_of(tip), vec(com)))
    apart, share = sub(held, vec(body.com)), mass / total if mass else 0.0
    chain.mass[last] = total
    put(chain.com[last], add(vec(body.com), scale(apart, share)))
    for a in range(3):
        for b in range(3):
            spread = dot(apart, apart) * (a == b) - apart[a] * apart[b]
            body.inertias[last, a, b] = body.inertia[a, b] + body.mass * share * spread
