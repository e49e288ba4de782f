"""Swings the elbow to where the hand moves most freely:

psi' = gain d(log w) / dpsi,    w = sqrt(det J J'),    psi: the arm angle, J: the hand's Jacobian
"""

import math

from ulna.common.errors import InputError
from ulna.common.jit import Record
from ulna.common.spatial import ZERO
from ulna.common.stack import zero_vector
from ulna.kinematics.arm_state import empty_frames
from ulna.kinematics.chain import forward
from ulna.kinematics.goals.manipulability import log_manipulability
from ulna.trajectory.behaviours.base import BehaviourSpec, Gain, Turn, Unit, behaviour, part
from ulna.trajectory.behaviours.state import add_motion, clip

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


@behaviour(Manipulability, PART, per_arm=True)
def seek_manipulability(m: Record, p: Record, arm: Record, scene: Record, hand: int) -> None:
    q, frames = zero_vector(), empty_frames()
    for j in range(arm.n):
        q[j] = arm.q[j] + _NUDGE * m.per_swing[j]
    forward(arm.chain, q, frames)
    rise = log_manipulability(arm.chain, frames) - log_manipulability(arm.chain, arm.frames)
    if math.isfinite(rise):
        add_motion(m, p.axes, ZERO, ZERO, clip(p.gain * rise / _NUDGE, p.speed))
