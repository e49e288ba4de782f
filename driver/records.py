"""The driver's settings and memory, as its kernels take them."""

from enum import IntEnum

import numpy as np

from ulna.collision.geometry import HELD_SHAPES, MAX_SHAPES
from ulna.collision.shapes import SHAPE
from ulna.common.sizes import MAX_JOINTS
from ulna.kinematics.chain import MAX_LINKS
from ulna.shm.layouts import DriverState

STARTING, HOLDING, FOLLOWING, STALE, FAULT = map(int, DriverState)
_MAX_SHAPES = MAX_SHAPES - HELD_SHAPES + 1  # the arm's own, and its tip


class Fault(IntEnum):
    NONE = 0
    BACKEND = 1
    NO_MEASUREMENT = 2
    BAD_MEASUREMENT = 3
    NO_RAIL = 4
    NO_SETPOINT = 5
    BAD_SETPOINT = 6
    FOLLOWING = 7
    FLOOR = 8
    OUT_OF_RANGE = 9
    HALT_IGNORED = 10
    STALLED = 11
    ORPHANED = 12
    BAD_MODE = 13
    WEIGHT = 14
    BAD_TORQUE = 15
    JUMP = 16


def each_joint(*names: str) -> list[tuple[str, str, int]]:
    return [(name, "f8", MAX_JOINTS) for name in names]


# The limits, and the command that is being kept inside them.
MOTION = np.dtype(
    [
        ("joints", "i8"),
        ("dt", "f8"),
        *each_joint("lower", "upper", "velocity", "acceleration", "approach", "creep"),
        *each_joint("q", "qd"),  # qd is the step that led to q, over dt
        *each_joint("next_qd"),  # proposed for this tick
        *each_joint("sent_qd"),  # as last sent to the arm, with what the command law added
        ("loop_gain", "f8"),  # 1/s; 0 unless the loop is closed on the sensed joints
        *each_joint("trim"),  # what that loop adds to q
    ],
    align=True,
)

# The curve through the setpoints: a cubic that reaches `end` one trajectory period after `stamp`.
CURVE = np.dtype(
    [
        ("servo", "i8"),  # ns
        ("steps", "i8"),  # servo periods in one of the trajectory's
        ("own_clock", "i8"),
        ("time", "i8"),  # of the last tick
        ("seq", "i8"),
        ("stamp", "i8"),  # or -1 before the first setpoint
        ("elapsed", "f8"),  # servo periods from `stamp` to the end of this tick
        ("valid_for", "f8"),  # s, as in rrGoal
        *each_joint("end", "mean_speed", "start_speed", "end_speed"),
        *each_joint("q", "qd"),  # on the curve at this tick
    ],
    align=True,
)

FLOOR = np.dtype(
    [
        ("height", "f8"),
        ("count", "i8"),  # of the shapes that are kept above it
        ("link", "i8", _MAX_SHAPES),
        ("shapes", SHAPE, _MAX_SHAPES),
        ("lowest", "f8", _MAX_SHAPES),  # the floor's height, or less for a shape that began lower
        *each_joint("rest"),  # where the arm would come to rest
    ],
    align=True,
)

# The safety checks. Times are counted in ticks, so that a pause of the whole machine is no fault.
WATCH = np.dtype(
    [
        ("on_rail", "i8"),
        ("mode", "i8"),  # the scenario's. If it is POSITION, each setpoint chooses.
        ("grace", "i8"),  # how long data may be overdue before the arm brakes
        ("timeout", "i8"),  # and before a fault latches
        ("first_timeout", "i8"),  # for the very first measurement
        ("warm_up", "i8"),  # how many measurements it takes before the first command
        ("rail_interval", "i8"),  # the longest gap between a healthy rail's samples
        ("halt_timeout", "i8"),  # how long the trajectory may take to stop the arm
        *each_joint("following_error", "tolerance"),  # tolerance: how far out of range to start
        *each_joint("lag"),  # s of its motion that a joint may be behind, beyond following_error
        *each_joint("kept"),  # after a reset, a command this near the measurement stays as it is
        ("arm_silence", "i8"),
        ("measured_seq", "i8"),
        ("rail_silence", "i8"),
        ("rail_seq", "i8"),
        ("goal_silence", "i8"),
        ("error_ticks", "i8"),
        ("halt_ticks", "i8"),
        ("resets", "i8"),
        ("reset_wanted", "i8"),
        ("fault", "i8"),
        ("culprit", "i8"),  # a joint, or for the floor a link
        ("amount", "f8"),  # the time, distance or value that the fault's message gives
        *each_joint("row"),  # for the arm angle's Jacobian, which the driver does not use
    ],
    align=True,
)

# What the dynamics need beside the chain, and the momentum observer's memory
BODY = np.dtype(
    [
        ("inertias", "f8", (MAX_LINKS, 3, 3)),
        ("mass", "f8"),  # these three are the last link's, with the tool and with nothing held
        ("com", "f8", 3),
        ("inertia", "f8", (3, 3)),
        ("samples", "i8"),
        ("seq", "i8"),  # of the last measurement
        *each_joint("qd", "external"),
    ],
    align=True,
)

DRIVER = np.dtype(
    [("motion", MOTION), ("curve", CURVE), ("floor", FLOOR), ("watch", WATCH), ("body", BODY)], True
)
