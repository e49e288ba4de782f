"""Keeps the command inside its position, velocity and acceleration limits, whatever is asked.

A velocity is one tick's step divided by dt, so the limits hold exactly for the command as sent.
"""

import math

from ulna.common.jit import Record, inline, kernel

CATCHING_UP = 0.5  # the share of the acceleration limit planned for closing a gap
SLOWING = 0.25  # the least share of that limit used to slow down while a sensor is overdue
RETURNING = 0.02  # the share of the velocity limit at which a joint moves back into its range
_ROUNDING = 1e-12


@inline
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel
def stoppable_speed(gap: float, deceleration: float, dt: float) -> float:
    """The greatest speed at which a step, and then braking, together cover no more than `gap`."""
    drop = deceleration * dt
    if gap <= drop * dt or gap == math.inf:
        return gap / dt
    steps = math.floor(0.5 * (math.sqrt(1.0 + 8.0 * gap / (drop * dt)) - 1.0))
    return gap / (dt * (steps + 1.0)) + 0.5 * drop * steps


@kernel
def speed_towards_end(motion: Record, j: int, distance: float) -> float:
    gap, creep = max(0.0, distance), motion.creep[j]
    most = min(motion.velocity[j], stoppable_speed(gap, motion.acceleration[j], motion.dt))
    if creep > 0.0:
        most = min(most, math.sqrt(2.0 * motion.approach[j] * gap + creep * creep) - creep)
    return most


@kernel
def allowed_speed(motion: Record, j: int, wanted: float) -> float:
    """The speed nearest to `wanted` that joint j can take now, and still stop within its range."""
    up = speed_towards_end(motion, j, motion.upper[j] - motion.q[j])
    down = speed_towards_end(motion, j, motion.q[j] - motion.lower[j])
    change = motion.acceleration[j] * motion.dt
    return clip(clip(wanted, -down, up), motion.qd[j] - change, motion.qd[j] + change)


@kernel
def follow(motion: Record, curve: Record) -> None:
    """Propose the curve's own step, plus what closes any gap to it without overshooting."""
    dt = motion.dt
    for j in range(motion.joints):
        q, deceleration = motion.q[j], CATCHING_UP * motion.acceleration[j]
        gap = curve.q[j] - curve.qd[j] * dt - q
        wanted = curve.qd[j] + math.copysign(stoppable_speed(abs(gap), deceleration, dt), gap)
        outside = q - clip(q, motion.lower[j], motion.upper[j])
        if outside != 0.0:
            least = min(
                RETURNING * motion.velocity[j], stoppable_speed(abs(outside), deceleration, dt)
            )
            wanted = min(wanted, -least) if outside > 0.0 else max(wanted, least)
        motion.next_qd[j] = allowed_speed(motion, j, wanted)


@inline
def stopping_time(motion: Record, qd: Record) -> float:
    longest = 0.0
    for j in range(motion.joints):
        longest = max(longest, abs(qd[j]) / motion.acceleration[j])
    return longest


@kernel
def brake(motion: Record) -> None:
    """Propose to slow all joints in proportion, so that the arm stops without changing course."""
    time = stopping_time(motion, motion.qd)
    share = 1.0 - motion.dt / time if time > motion.dt else 0.0
    for j in range(motion.joints):
        motion.next_qd[j] = allowed_speed(motion, j, share * motion.qd[j])


@kernel
def slow_down(motion: Record) -> None:
    """Shorten the proposed step, if need be, so that it is slower than the last step."""
    most = max(stopping_time(motion, motion.qd) - SLOWING * motion.dt, 0.0)
    proposed = stopping_time(motion, motion.next_qd)
    if proposed > most:
        for j in range(motion.joints):
            motion.next_qd[j] = allowed_speed(motion, j, motion.next_qd[j] * most / proposed)


@kernel
def advance(motion: Record) -> None:
    """Take the proposed step."""
    for j in range(motion.joints):
        was, speed = motion.q[j], motion.next_qd[j]
        if abs(speed) < _ROUNDING:
            speed = 0.0
        low, high = min(was, motion.lower[j]), max(was, motion.upper[j])
        motion.q[j], motion.qd[j] = clip(was + speed * motion.dt, low, high), speed
