"""Keeps a distance from a surface, and squares up to it:

    v = gain (range - distance) z,    w = tilt_gain theta k

z is the sensor's line of sight, and theta about k turns it onto the surface's inward normal.
With nothing in sight it asks for nothing.
"""

import math
from typing import Annotated, Any, ClassVar

from ulna.common.jit import Record, kernel
from ulna.common.schema import NON_NEGATIVE, Length
from ulna.common.spatial import cross, dot, norm, put, rotate, rotation_of, scale, vec
from ulna.kinematics.solver.interface import arm_of
from ulna.shm.layouts import RANGE, Layout
from ulna.trajectory.behaviours.base import BehaviourSpec, Distance, Gain, Turn, behaviour, part
from ulna.trajectory.behaviours.state import add_tip_motion, at_most, clip

PART = part("distance", "gain", "tilt_gain", "speed", "angular_speed")


class Proximity(BehaviourSpec, frozen=True, kw_only=True, tag="proximity"):
    needs: ClassVar[Layout | None] = RANGE
    distance: Annotated[Length, NON_NEGATIVE]
    gain: Gain = 3.0
    tilt_gain: Gain = 3.0
    speed: Distance = 0.1  # at most
    angular_speed: Turn = 0.3


@kernel
def take_range(ms: Any, samples: Any, solvers: Any) -> bool:
    m, sample, arm = ms[0], samples[0], arm_of(solvers)
    if not (sample.range >= 0.0 and math.isfinite(norm(vec(sample.normal)))):
        return False
    axes = rotation_of(arm.pose)
    m.range = sample.range
    put(m.sight, axes[2])
    put(m.normal, rotate(axes, vec(sample.normal)))
    return True


@behaviour(Proximity, PART)
def keep_distance(m: Record, p: Record) -> None:
    if math.isinf(m.range):
        return
    sight, normal = vec(m.sight), vec(m.normal)
    axis = cross(normal, sight)
    tilt = math.atan2(norm(axis), -dot(normal, sight))
    turn = at_most(scale(axis, p.tilt_gain * tilt / (norm(axis) + 1e-12)), p.angular_speed)
    approach = clip(p.gain * (m.range - p.distance), p.speed)
    add_tip_motion(m, p.axes, scale(sight, approach), turn, 0.0)
