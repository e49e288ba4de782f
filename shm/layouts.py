"""Every structure that processes share, declared once. SI units, world frame, radians.

Each record starts with `seq` (1, 2, ...) and `stamp` (ns since the run's epoch). Fields that have
`columns` are captured and sent as telemetry: the field `q` of `left.aState` becomes `left.q1`, ...
Quaternions are x, y, z, w.
"""

import zlib
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from ulna.common.sizes import MAX_JOINTS, MAX_SPARE


@dataclass(frozen=True)
class Field:
    name: str
    kind: Any
    shape: tuple[int, ...] = ()
    # "joints" or "spare" (numbered from 1, as many as the arm has), a name for each element,
    # or None to stay out of captures
    columns: str | tuple[str, ...] | None = None


def scalar(name: str, kind: str = "f8") -> Field:
    return Field(name, kind, (), (name,))


def joints(name: str) -> Field:
    return Field(name, "f8", (MAX_JOINTS,), "joints")


def spare(name: str) -> Field:
    return Field(name, "f8", (MAX_SPARE,), "spare")


def vector(name: str, parts: str) -> Field:
    columns = tuple(f"{name}_{part}" for part in parts.split())
    return Field(name, "f8", (len(columns),), columns)


def pose(name: str) -> Field:
    return vector(name, "x y z qx qy qz qw")


def wrench(name: str) -> Field:
    return vector(name, "fx fy fz tx ty tz")


@dataclass(frozen=True)
class Layout:
    name: str
    fields: tuple[Field, ...]
    revision: int = 1  # raise it when a field changes its meaning but not its type
    counted: bool = False  # its first field is the length in use of its last, an array

    @cached_property
    def dtype(self) -> np.dtype:
        rest = [(field.name, field.kind, field.shape) for field in self.fields]
        return np.dtype([("seq", "i8"), ("stamp", "i8"), *rest], align=True)

    @cached_property
    def version(self) -> int:
        """A number that differs between any two layouts that are not interchangeable."""
        return self.revision << 32 | zlib.crc32(str(self.dtype.descr).encode())


def layout(name: str, *fields: Field) -> Layout:
    return Layout(name, fields)


# The master and the processes ---------------------------------------------------------------------

CONTROL = layout(
    "control",
    Field("epoch", "i8"),  # CLOCK_MONOTONIC ns of time zero; 0 until every process is ready
    Field("halt", "?"),  # a fault is latched: stop, and stay stopped
    Field("resets", "i8"),  # goes up by one when the operator clears a fault
    Field("quit", "?"),
)

HEARTBEAT = layout(
    "heartbeat",  # one record when the process is ready, then one each tick
    scalar("late"),  # s between the deadline and the wake-up
    scalar("busy"),  # s that the tick took
    scalar("missed", "i8"),  # ticks so far that began a whole period late, or never ran
    Field("ticks", "i8"),
    Field("worst", "f8"),  # the greatest `late` so far
)


class Level(IntEnum):
    INFO = 0
    WARNING = 1
    FAULT = 2  # the master latches it and stops every arm


LOG = layout("log", Field("level", "i8"), Field("text", "S496"))

# Trajectory and driver ----------------------------------------------------------------------------


class ServoMode(IntEnum):
    POSITION = 0  # each has its command law in driver/modes/
    VELOCITY = 1
    TORQUE = 2  # the scenario chooses it; a setpoint cannot


RR_GOAL = layout(
    "rrGoal",  # where the joints should be one trajectory period after `stamp`
    Field("generation", "i8"),  # of the aState that the trajectory started from
    scalar("servo_mode", "i8"),
    joints("goal_q"),
    joints("goal_qd"),
    # s after `stamp` at which a sensor that it relies on is overdue, unless a newer setpoint says
    # otherwise. Negative while the setpoints brake for such a sensor; 0 if none is in use.
    Field("valid_for", "f8"),
)


class DriverState(IntEnum):
    STARTING = 0  # nothing measured yet
    HOLDING = 1  # enabled, and waiting for a setpoint of its generation
    FOLLOWING = 2
    STALE = 3  # braking for want of setpoints; follows again if they return before the timeout
    FAULT = 4  # braking or at rest, until a reset


A_STATE = layout(
    "aState",
    Field("generation", "i8"),  # from 1; goes up whenever `cmd` restarts from the measured joints
    scalar("driver_state", "i8"),
    scalar("failed_joints", "i8"),  # bit j: joint j + 1 has failed and its brake is on
    joints("q"),  # measured
    joints("cmd"),  # commanded
    joints("qd"),
    joints("cmd_qd"),
    joints("torque"),
    pose("hand"),  # the tip at the measured joints
    scalar("arm_angle"),
    joints("external"),  # the torques of contact, by the momentum observer; nan if it cannot tell
    scalar("external_torque"),  # the greatest of them
)

DEFLECTION = layout(
    "deflection",  # in torque mode: how the arm stands against its command
    joints("cmd_torque"),
    scalar("deflection"),  # of the hand
    scalar("angular_deflection"),  # of the hand or of the elbow
    scalar("held", "?"),  # after a fault: it is held firmly where it came to rest
    Field("settled", "?"),  # the deflection has stopped changing
    Field("braking", "?"),  # it is held, and has yet to come to rest
    Field("astray", "?"),  # it is beyond the tolerance, on the axes that have a stiffness
)

TRACKING = layout(
    "tracking",  # how an arm, or a carried object, is following its goal
    Field("goal_id", "i8"),
    scalar("step", "i8"),
    scalar("progress"),
    scalar("time_left"),
    scalar("time_scale"),  # 1 unless the move is being slowed
    pose("desired"),  # what the solver was asked for
    scalar("desired_arm_angle"),
    scalar("position_error"),  # from `desired` to the commanded hand
    scalar("orientation_error"),
    scalar("scheme", "i8"),
    scalar("manipulability"),
    scalar("clearance"),  # to the nearest obstacle
    scalar("obstacle_weight"),
    spare("p"),
    spare("path_q"),
    scalar("cos_mu"),
    scalar("sigma"),
    scalar("goal_time"),
)

OVERRIDE = layout(
    "override",  # the program's clock; there is a record whenever its rate changes
    scalar("override"),  # the rate: 1 at full speed, and 0 in a pause
    Field("time", "i8"),  # ns on that clock at `stamp`
)


def program_time(override: Any, now: int) -> int:
    """The program's clock at `now`, in ns, from the newest OVERRIDE record."""
    seq, stamp, rate, time = override.item()
    return time + round(rate * (now - stamp)) if seq else now


CONTACT = layout(
    "contact",  # the forces that the behaviours work with, in the MOTION frame
    wrench("wrench"),  # measured, less bias and tool weight
    wrench("reflect"),  # for the operator's hand
    wrench("setpoint"),  # at which `force` holds `wrench`; nan on the axes that it leaves alone
    scalar("setpoint_squeeze"),  # likewise
    scalar("calming"),  # the damping added against chatter, in multiples of the impedance's
)

GRASP = layout(
    "grasp",  # how far the hands on one object are from their relative pose at the grasp
    scalar("stretch_cmd"),
    scalar("twist_cmd"),
    scalar("stretch"),
    scalar("twist"),
    scalar("squeeze"),  # N
    scalar("internal_torque"),  # N m, the greatest on any hand
)

# Devices. Each publishes only good samples, so `stamp` tells how stale it is. ---------------------

FORCE = layout(
    "force",
    wrench("sensor"),  # on the tool, raw, in the flange frame
    Field("compensated", "?"),  # the tool's weight is already taken out
)

RANGE = layout(
    "range",
    scalar("range"),  # from the tip along its z axis; inf when nothing is in sight
    vector("normal", "x y z"),  # of the surface, in the tip's frame
)

GRIPPER_GOAL = layout(
    "gripperGoal",
    Field("width", "f8"),
    Field("speed", "f8"),
    Field("force", "f8"),
    Field("grasp", "?"),  # an object is expected
)

GRIPPER = layout(
    "gripper",
    Field("goal_seq", "i8"),  # the gripperGoal that this reading answers
    scalar("gripper_width"),
    scalar("gripper_moving", "?"),
    scalar("gripper_holding", "?"),
)

RAIL = layout(
    "rail",  # the device follows aState.cmd[0] once it is ready
    Field("ready", "?"),  # homed, and out of alarm
    scalar("rail_position"),
    scalar("rail_speed"),
)

JOYSTICK = layout(
    "joystick",
    vector("stick", "x y z rx ry rz arm_angle"),  # -1 to 1, with no dead band applied
    scalar("dead_man", "?"),
    scalar("buttons", "i8"),
)

# The simulated hardware ---------------------------------------------------------------------------

SERVO = layout(
    "servo",  # driver to sim; the rail's entries are ignored
    Field("mode", "i8"),
    Field("q", "f8", (MAX_JOINTS,)),
    Field("qd", "f8", (MAX_JOINTS,)),
    Field("torque", "f8", (MAX_JOINTS,)),
)

SIM_STATE = layout(
    "simState",  # sim to driver and emulators
    Field("q", "f8", (MAX_JOINTS,)),
    Field("qd", "f8", (MAX_JOINTS,)),
    Field("torque", "f8", (MAX_JOINTS,)),
    Field("failed_joints", "i8"),
    Field("braked", "?"),  # the control unit lost its commands and is braking by itself
    Field("wrench", "f8", (6,)),  # as FORCE.sensor, with noise and bias
    Field("gripper_width", "f8"),
    Field("gripper_speed", "f8"),
    Field("gripper_contact", "?"),
)

SIM_GRIPPER = Layout("simGripper", GRIPPER_GOAL.fields[:-1])  # emulator to sim
SIM_RAIL = layout("simRail", Field("position", "f8"), Field("speed", "f8"))  # emulator to sim
