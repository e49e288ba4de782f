"""A two-finger gripper with a self-locking drive.

The drive moves the fingers' rest position towards the goal, and stalls when they press with the
force asked for. Nothing pushes it back, so a load on the fingers does not open them.
"""

from typing import Any, NamedTuple

import numpy as np

from ulna.common.jit import kernel
from ulna.sim.servo import DAMPING, STIFFNESS

FINGER_INERTIA = 1.0  # kg, of the drive as each finger feels it
_STALL_TIME = 0.02  # s before a stall counts as contact

FINGERS = np.dtype(
    [("first", "i8"), ("stroke", "f8"), ("rest", "f8"), ("stalled", "f8")], align=True
)


class Gripper(NamedTuple):
    """An arm's newest goal and state. They stay blank if it has no gripper."""

    goal: Any
    state: Any

    @property
    def stalled(self) -> bool:
        return bool(self.state["gripper_contact"])

    @property
    def closing(self) -> bool:
        inward = self.goal["seq"] and self.goal["width"] < self.state["gripper_width"] - 1e-4
        return bool(inward) and not self.stalled

    @property
    def pressing(self) -> bool:
        return self.stalled or self.closing


@kernel
def drive(
    pairs: Any, goals: Any, step: float, qpos: Any, qvel: Any, force: Any, states: Any
) -> None:
    """Set the finger forces for one physics step, and report the gripper in `state`."""
    fingers, goal, state = pairs[0], goals[0], states[0]
    a, b = fingers.first, fingers.first + 1
    half_width, before = 0.5 * (qpos[a] + qpos[b]), fingers.rest
    if goal.seq:
        most = 0.5 * abs(goal.speed) * step
        wanted = 0.5 * min(max(goal.width, 0.0), fingers.stroke)
        free = min(max(wanted, before - most), before + most)
        give = max(goal.force, 1.0) / (FINGER_INERTIA * STIFFNESS)
        low, high = min(before, half_width - give), max(before, half_width + give)
        fingers.rest = min(max(free, low), high)
        blocked = abs(fingers.rest - before) < 0.1 * abs(free - before)
        fingers.stalled = fingers.stalled + step if blocked else 0.0
    speed = (fingers.rest - before) / step
    for k in (a, b):
        force[k] = FINGER_INERTIA * (STIFFNESS * (before - qpos[k]) + DAMPING * (speed - qvel[k]))
    state.gripper_width = 2.0 * half_width
    state.gripper_speed = qvel[a] + qvel[b]
    state.gripper_contact = fingers.stalled >= _STALL_TIME
