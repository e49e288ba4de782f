"""Force tracking and compliance:  input force = F_measured - F_reference.

F_measured acts on the tool, so F_reference is the opposite of what the tool is to exert.
"""

from typing import ClassVar

from ulna.common.jit import Record, inline
from ulna.common.schema import NonNegative, Vector
from ulna.shm.layouts import FORCE, Layout
from ulna.trajectory.behaviours.base import BehaviourSpec, behaviour, part
from ulna.trajectory.behaviours.state import clip, floats

PART = part(floats("force", 3), floats("torque", 3), "dead_band", "torque_dead_band", "calm")


class Force(BehaviourSpec, frozen=True, kw_only=True, tag="force"):
    """With no setpoint, the tool gives way to whatever it touches."""

    needs: ClassVar[Layout | None] = FORCE
    force: Vector = (0.0, 0.0, 0.0)  # N that the tool exerts
    torque: Vector = (0.0, 0.0, 0.0)  # N m, about the MOTION frame's origin
    dead_band: NonNegative = 0.0  # N of error that move nothing
    torque_dead_band: NonNegative = 0.0
    calm: bool = True  # add damping against a contact that would chatter: see chatter.py


@inline
def exerted(p: Record, axis: int) -> float:
    return p.force[axis] if axis < 3 else p.torque[axis - 3]


@behaviour(Force, PART)
def track_force(m: Record, p: Record) -> None:
    if m.taring > 0.0:
        return
    for i in range(3):
        error, twist = m.wrench[i] + p.force[i], m.wrench[i + 3] + p.torque[i]
        m.input_force[i] += p.axes[i] * (error - clip(error, p.dead_band))
        m.input_force[i + 3] += p.axes[i + 3] * (twist - clip(twist, p.torque_dead_band))
