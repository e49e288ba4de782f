"""Hand guiding:  v = GAIN (x_measured - x_command), beyond a dead band.

In torque mode the arm is a spring about its command, and this drags the command after the arm. A
spring of stiffness K then feels like a damper of K / GAIN, and the dead band like dry friction,
which keeps the arm where it is let go. The axes that are left out stay firm.
"""

from ulna.common import spatial
from ulna.common.errors import InputError
from ulna.common.jit import Record, inline
from ulna.common.poses import Array
from ulna.common.schema import NonNegative, Positive
from ulna.common.spatial import Vec, cross, rotation_of, scale, sub, unrotate
from ulna.trajectory.behaviours.base import BehaviourSpec, Unit, behaviour, part
from ulna.trajectory.behaviours.state import SWING, at_most, clip, lever

GAIN = 25.0  # 1/s

PART = part("band", "angular_band")


class Guide(BehaviourSpec, frozen=True, kw_only=True, tag="guide"):
    force: NonNegative = 3.0  # N that it takes to move the hand
    torque: NonNegative = 0.4  # N m that it takes to turn it, or to swing the elbow
    damping: Positive = 30.0  # N s/m
    angular_damping: Positive = 2.0  # N m s/rad

    def fill(self, part: Record, unit: Unit) -> None:
        if len(unit.arms) > 1:
            raise InputError("cannot guide a group", "Guide one arm at a time.")
        part["band"] = self.force / (GAIN * self.damping)
        part["angular_band"] = self.torque / (GAIN * self.angular_damping)

    def soften(self, stiffness: Array, axes: list[bool]) -> None:
        """Give the guided `axes` the stiffness that feels like this damping."""
        soft = [GAIN * self.damping] * 3 + [GAIN * self.angular_damping] * 4
        stiffness[axes] = [k for k, guided in zip(soft, axes, strict=True) if guided]


@inline
def _dragged(stretch: Vec, p: Record, first: int, band: float) -> Vec:
    x, y, z = stretch
    free = x * p.axes[first], y * p.axes[first + 1], z * p.axes[first + 2]
    return scale(sub(free, at_most(free, band)), GAIN)


@behaviour(Guide, PART)
def guide(m: Record, p: Record) -> None:
    axes, (shift, turn) = rotation_of(m.axes), spatial.pose_gap(m.reached, m.measured)
    linear = _dragged(unrotate(axes, spatial.add(shift, cross(lever(m), turn))), p, 0, p.band)
    angular = _dragged(unrotate(axes, turn), p, 3, p.angular_band)
    for i in range(3):
        m.input_velocity[i] += linear[i]
        m.input_velocity[i + 3] += angular[i]
    swing = spatial.wrap(m.measured_angle - m.reached_angle) * p.axes[SWING] * m.can_swing
    m.input_velocity[SWING] += GAIN * (swing - clip(swing, p.angular_band))
