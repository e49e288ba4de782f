"""Position, velocity and acceleration limits as bounds on one step, and the pace of an approach."""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.simd import add_scaled, put_scaled
from ulna.common.spatial import clamp
from ulna.kinematics.solver.extension import room_to_stops

# Shares of the acceleration limit. What is left over pays for the curvature of the path, and lets
# the other joints keep the hand on it while one brakes.
BRAKING = 0.5
SPEEDING = 0.7
RETURN_SPEED = 0.1  # share of the speed limit at which a joint comes back from beyond its stop


@inline
def stopping_step(distance: float, change: float) -> float:
    """The longest x for which x + (x - change) + (x - 2 change) + ... stays within `distance`."""
    ticks = math.floor(0.5 * (math.sqrt(1.0 + 8.0 * min(distance / change, 1e30)) - 1.0))
    return distance / (ticks + 1.0) + 0.5 * change * ticks


@kernel
def _bound(room: float, step: float, top: float, change: float, braking: float) -> float:
    """The longest step towards a stop that is `room` away, unless the stop is too far to matter."""
    ahead = max(step, 0.0) + change
    if 2.0 * room * braking > (ahead + braking) ** 2:
        return math.inf
    if room < 0.0:
        return -min(stopping_step(-room, braking), RETURN_SPEED * top)
    return stopping_step(room, braking)


@kernel
def bound_step(s: Record, derated: bool, braking: float) -> None:
    """Fill `low` and `high`. Any step between them leaves a way to stop inside the range."""
    for j in range(s.n):
        step, full = s.step[j], s.max_change[j]
        top = s.max_step[j] * s.velocity_fraction
        change = full * s.acceleration_fraction if derated else full
        below, above = room_to_stops(s, j)
        high = clamp(top, step - change, step + change)
        low = clamp(-top, step - change, step + change)
        s.stop[j] = 0
        if 2.0 * min(above, below) * braking * change <= (abs(step) + 2.0 * change) ** 2:
            up = _bound(above, step, top, change, braking * change)
            down = -_bound(below, -step, top, change, braking * change)
            at_lower = down > low and below == s.q[j] - s.lower[j]  # and not at full extension
            s.stop[j] = at_lower + 2 * (up < high and above == s.upper[j] - s.q[j])
            low, high = clamp(down, low, high), clamp(up, low, high)
            # Where gentle or derated braking comes too late, brake as hard as the joint can.
            up = max(_bound(above, step, top, full, full), step - full)
            down = min(-_bound(below, -step, top, full, full), step + full)
            low, high = min(max(low, down), up), min(max(high, down), up)
        if s.failed[j]:
            low = high = 0.0
        s.low[j], s.high[j] = min(low, high), high


@kernel
def usage(s: Record, step: Any) -> float:
    """The largest share of a joint's speed limit that `step` takes."""
    most = 0.0
    for j in range(s.n):
        most = max(most, abs(step[j]) * s.per_step[j])
    return most


@kernel
def approach(s: Record, part: int, horizon: float, speed: float, most: float) -> None:
    """Add to `wish` as much of `part` as leaves time to stop at its end, and at most `most` of it.

    All joints are scaled together, so the way is straight. The arm can also always stop within
    `horizon` (rad), beyond which the linear model is not trusted. `speed` is a share of the limits.
    """
    way, pace = s.part[part], s.pace[part]
    ticks2 = longest = length2 = meant = actual = 0.0
    for j in range(s.n):
        ticks2 = max(ticks2, abs(way[j]) * s.per_change[j])
    if ticks2 > BRAKING * s.acceleration_fraction:
        ticks2 /= s.acceleration_fraction
        for j in range(s.n):
            longest = max(longest, abs(way[j]))
            length2 += way[j] * way[j]
            meant += way[j] * pace[j]
            actual += way[j] * (s.step[j] - s.wish[j])
        seen = ticks2 * min(1.0, horizon / longest)
        most = min(most, stopping_step(seen, BRAKING) / ticks2)
        most = min(most, max(0.0, max(meant, actual)) / length2 + SPEEDING / ticks2)
        for j in range(s.n):
            top = s.max_step[j] * s.velocity_fraction
            room = clamp(top - s.wish[j] * math.copysign(1.0, way[j]), 0.0, speed * top)
            # A joint that is at full speed already must not stop the others from catching up.
            if abs(s.wish[j]) > 0.9 * top:
                room = max(room, abs(s.wish[j]) - 0.9 * top)
            if most * abs(way[j]) > room:
                most = room / abs(way[j])
    put_scaled(pace, way, most, s.n)
    add_scaled(s.wish, way, most, s.n)
