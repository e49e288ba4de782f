"""What a unit's behaviours share in a tick, and how each adds its part.

Seven-vectors are x, y, z, rx, ry, rz and the arm angle. The *tip* is the point that the unit
commands: an arm's tool centre, or the frame of a carried object.
"""

from typing import Any

import numpy as np

from ulna.common import spatial
from ulna.common.jit import Record, inline
from ulna.common.spatial import Vec, add, cross, norm, position_of, rotation_of, scale, unrotate
from ulna.kinematics.chain import MAX_JOINTS

MAX_HANDS = 32
SWING = 6  # the arm angle's place in a seven-vector
BRAKED, JOGGED = 1, 2  # why a unit has moved other than by following the command


def record(*fields: Any) -> np.dtype:
    """A record of these fields, of which a bare name is one float."""
    return np.dtype([(f, "f8") if isinstance(f, str) else f for f in fields], align=True)


def floats(name: str, *shape: int) -> tuple[str, str, tuple[int, ...]]:
    return name, "f8", shape


HAND = record(
    floats("tip_T_flange", 3, 4),
    *("mass", floats("com", 3), floats("bias", 6)),  # of the tool, and of the sensor's readings
    *("held_mass", floats("held_com", 3)),  # of what it holds, in the tip's frame
    # While taring: the number of samples, their mean and summed squares about it, and the old bias
    *("tared", *(floats(name, 6) for name in ("mean", "squares", "old_bias"))),
    # The contact at the last sample, in world axes, and the tip's position, about which it is taken
    *(floats(name, 3) for name in ("force", "torque", "position")),
    # The squeeze: the hand's part of the internal force and torque, its direction from the middle
    # of the hands, and that direction less the mean of all hands' directions
    *(floats(name, 3) for name in ("internal", "internal_torque", "outward", "spread")),
    floats("offset", 6),  # m and rad that the squeeze has moved it, in the object's axes
    floats("transient", 6),  # as the unit's `transient`, for the rate of that offset
    floats("entry", 3),  # the direction in which it was driven into a singular region, or zero
)

CHATTER = record(
    floats("pose", 3, 4),  # where the unit was last seen
    *(floats(name, 6) for name in ("approach", "mean_wrench", "needed")),  # in the MOTION frame
)

MERGE = record(
    "dt",
    "elapsed",  # s of this step
    "taring",  # s left of a tare
    ("hand_count", "i8"),
    ("hands", HAND, MAX_HANDS),
    ("weighs_held", "i8"),  # 0 while the impedance's own `payload` stands for what they hold
    floats("measured", 3, 4),  # the first hand's pose,
    "measured_angle",  # its arm angle,
    "external_torque",  # and the greatest torque of contact on a joint of any arm
    floats("stick", 7),
    ("dead_man", "i8"),
    floats("deflection", 7),  # the stick after its dead band and its ramp
    floats("camera", 3, 3),  # the orientation of the hand that holds the operator's camera
    "range",  # m, from the range sensor to a surface
    floats("sight", 3),  # the direction of that measurement, in the world
    floats("normal", 3),  # of that surface
    floats("target", 3, 4),  # the visual target's pose
    ("has_target", "i8"),
    # The command (`pose`) is the reference, moved by the offset: `shift` (m), `turn` (a rotation
    # matrix) and `swing` (rad of arm angle).
    floats("reference", 3, 4),
    floats("reference_velocity", 6),
    "reference_angle",
    "base_angle",  # to which `swing` adds: the reference's arm angle or, if it has none, the arm's
    floats("shift", 3),
    floats("turn", 3, 3),
    "swing",
    floats("pose", 4, 4),
    floats("grip_offset", MAX_HANDS, 6),  # each hand's `offset`, in world axes
    floats("joints", MAX_JOINTS),  # the command, while the joystick drives the joints
    ("spring_starts", "i8"),  # the next reference is a spring's far end; the command stays put
    ("coasting", "i8"),  # BRAKED or JOGGED: the command has to follow the unit
    floats("reached", 3, 4),  # where the unit was a tick ago
    "reached_angle",
    floats("deviation", 6),  # from the reference to the pose that was reached, in world axes
    # Twists of the offset, in world axes at the tip, so that they outlive a change of frame
    floats("velocity", 7),
    floats("stride", 7),  # the offset's change in the last tick
    floats("mean_velocity", 7),  # the velocity that was reached, smoothed
    floats("transient", 7),  # cancels the jump in velocity at a change of parameters, and fades
    floats("extra_speed", 2),  # the same for the linear and the angular speed limit
    "rest_time",  # s for which the offset has been at rest
    # The MOTION frame, and this tick's sums in it
    floats("axes", 3, 3),
    floats("origin", 3),
    floats("wrench", 6),  # of the contact
    floats("input_velocity", 7),
    floats("input_force", 7),
    floats("offset", 7),
    ("chatter", CHATTER),
    floats("added_damping", 7),  # which calms it
    "drag",  # slows all inputs, by 1 / (1 + drag)
    "squeeze",  # N with which the hands press inwards
    "internal_torque",  # N m, the greatest on any hand
    floats("phase", 7),  # of the dither, in periods
    "spiral_angle",
    ("can_swing", "i8"),  # the arm angle can be commanded
    floats("per_swing", MAX_JOINTS),  # the self-motion that turns it by a radian
    "tripped_value",  # what the bound that fired had measured
)


@inline
def angular(twist: Any) -> Vec:
    return (twist[3], twist[4], twist[5])


@inline
def put_twist(twist: Any, linear: Vec, turn: Vec) -> None:
    twist[0], twist[1], twist[2] = linear
    twist[3], twist[4], twist[5] = turn


@inline
def clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@inline
def at_most(v: Vec, length: float) -> Vec:
    size = norm(v)
    return scale(v, length / size) if size > length else v


@inline
def lever(m: Record) -> Vec:
    """From the MOTION frame's origin to the tip."""
    return spatial.sub(position_of(m.pose), spatial.vec(m.origin))


@inline
def add_motion(m: Record, axes: Any, linear: Vec, turn: Vec, swing: float) -> None:
    """Add a velocity input of the MOTION frame's origin, given in world axes."""
    frame = rotation_of(m.axes)
    linear, turn = unrotate(frame, linear), unrotate(frame, turn)
    for i in range(3):
        m.input_velocity[i] += axes[i] * linear[i]
        m.input_velocity[i + 3] += axes[i + 3] * turn[i]
    m.input_velocity[SWING] += axes[SWING] * swing * m.can_swing


@inline
def add_tip_motion(m: Record, axes: Any, linear: Vec, turn: Vec, swing: float) -> None:
    """The same, given at the tip."""
    add_motion(m, axes, add(linear, cross(lever(m), turn)), turn, swing)
