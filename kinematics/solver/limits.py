"""The constraints on one step, and those of them that the joints' own limits set."""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.records import aligned_record
from ulna.common.sizes import MAX_JOINTS
from ulna.common.spatial import clamp
from ulna.kinematics.solver.extension import room_to_stops

# The share of the acceleration limit with which a stop is planned. What is left over pays for the
# curvature of the path, and lets the other joints keep the hand on it while one brakes.
BRAKING = 0.5
RETURN_SPEED = 0.1  # share of the speed limit at which a joint comes back from beyond its limit
MAX_COLLISIONS = 64

CONSTRAINTS = aligned_record(
    ("low", "f8", MAX_JOINTS),  # low <= step <= high
    ("high", "f8", MAX_JOINTS),
    ("low_is_limit", "u1", MAX_JOINTS),  # the joint's range sets it, not its speed or acceleration
    ("high_is_limit", "u1", MAX_JOINTS),
    ("side", "i8", MAX_JOINTS),  # -1, 1: the last solve held the joint at `low`, `high`
    ("count", "i8"),  # of collision constraints: rows[c] . step >= least[c]
    ("rows", "f8", (MAX_COLLISIONS, MAX_JOINTS)),
    ("least", "f8", MAX_COLLISIONS),
    ("active", "i8", MAX_COLLISIONS),  # in the last solve
    ("cause", "i8", (MAX_COLLISIONS, 3)),  # the kind of thing, our part, and the thing's index
    ("keep_slack", "i8"),  # keep even those that no step between `low` and `high` would break
    ("stopping_ticks", "f8"),  # that the arm needs from its present speed
)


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
def bound_step(out: Record, arm: Record, elbow: Record, derated: bool, braking: float) -> None:
    """Fill `out.low` and `out.high`. Any step between them leaves a way to stop in range."""
    for j in range(arm.n):
        step, full = arm.step[j], arm.max_change[j]
        top = arm.max_step[j] * arm.velocity_fraction
        change = full * arm.acceleration_fraction if derated else full
        below, above = room_to_stops(arm, elbow, j)
        high = clamp(top, step - change, step + change)
        low = clamp(-top, step - change, step + change)
        out.low_is_limit[j] = out.high_is_limit[j] = False
        if 2.0 * min(above, below) * braking * change <= (abs(step) + 2.0 * change) ** 2:
            up = _bound(above, step, top, change, braking * change)
            down = -_bound(below, -step, top, change, braking * change)
            # The elbow's stop at full extension does not count as a limit.
            out.low_is_limit[j] = down > low and below == arm.q[j] - arm.lower[j]
            out.high_is_limit[j] = up < high and above == arm.upper[j] - arm.q[j]
            low, high = clamp(down, low, high), clamp(up, low, high)
            # Where gentle or derated braking comes too late, brake as hard as the joint can.
            up = max(_bound(above, step, top, full, full), step - full)
            down = min(-_bound(below, -step, top, full, full), step + full)
            low, high = min(max(low, down), up), min(max(high, down), up)
        if arm.failed[j]:
            low = high = 0.0
        out.low[j], out.high[j] = min(low, high), high


@inline
def at_limit(constraints: Record, j: int) -> bool:
    """Whether the last solve held joint j back for the end of its range."""
    side = constraints["side"][j]  # by key, so that Python can call this too
    if side < 0:
        return constraints["low_is_limit"][j] != 0
    return side > 0 and constraints["high_is_limit"][j] != 0


@kernel
def usage(arm: Record, step: Any) -> float:
    """The largest share of a joint's speed limit that `step` takes."""
    most = 0.0
    for j in range(arm.n):
        most = max(most, abs(step[j]) * arm.per_step[j])
    return most
