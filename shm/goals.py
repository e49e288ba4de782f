"""What the master asks of the trajectory process, and its answers.

A *unit* is an arm, or a group of arms that carry one object. The master writes a unit's structures
first and `cell.control` last, so the trajectory process polls that alone, and orders that were
written together take effect on the same tick.
"""

from enum import IntEnum

from ulna.common.sizes import MAX_ARMS, MAX_JOINTS, MAX_SPARE
from ulna.shm.layouts import Field, Layout, layout

MAX_WAYPOINTS = 256
MAX_KNOTS = 16_384
SLOWEST = 0.01  # the least speed override, other than a pause


class Kind(IntEnum):
    STOP = 0  # brake, and stay still
    HOLD = 1  # keep the pose, while redundancy goals and behaviours act
    LINE = 2  # straight lines through the waypoints
    DIRECT = 3  # the goal itself is the reference: the scheme or a spring finds the way
    JOINTS = 4
    ROUTE = 5  # a planned joint path, in `route`
    STREAM = 6  # targets arrive in `stream`
    PACED = 7  # a LINE at the tool's speed: `route` has the share of it that is done


A_GOAL = layout(
    "aGoal",  # its `seq` is the goal's id
    Field("kind", "i8"),
    Field("step", "i8"),
    Field("duration", "f8"),  # inf: until it is ended
    Field("settle", "f8"),  # s to wait after that for the unit to come to rest
    Field("hand_matters", "?"),  # missing the pose is a failure
    Field("arm_angle_matters", "?"),
    Field("timing_matters", "?"),  # a delay is worth a warning
    # LINE, PACED and DIRECT. Waypoint 0 is where the master saw the unit.
    Field("waypoints", "i8"),
    Field("pose", "f8", (MAX_WAYPOINTS + 1, 3, 4)),
    Field("arm_angle", "f8", (MAX_WAYPOINTS + 1,)),  # unwrapped; nan leaves it to the solver
    Field("arc", "f8", (MAX_WAYPOINTS, 3)),  # each leg's rotation vector; zero if it is straight
    Field("to_center", "f8", (MAX_WAYPOINTS, 3)),  # from the start of an arc
    Field("turns", "u1", (MAX_WAYPOINTS,)),  # the tool turns with the arc
    Field("knot", "f8", (MAX_WAYPOINTS + 1,)),  # when each blend begins, as a share of `duration`
    Field("blend", "f8"),  # how long each takes, likewise
    Field("has_self_motion", "?"),
    Field("self_motion", "f8", (MAX_SPARE,)),
    Field("joints", "f8", (MAX_JOINTS,)),  # JOINTS
    Field("knots", "i8"),  # ROUTE and PACED: how many there are in `route`
    Field("first_knot", "i8", (MAX_ARMS,)),  # its `seq`, for each of the unit's arms
    # A goal that takes over a moving unit is laid out from a corner. See trajectory/transition.py.
    Field("takes_over", "?"),
    Field("transition", "f8"),  # s that it takes to get onto the motion; 0 if there is none
    Field("join", "f8"),  # s into the motion at which it gets there
    Field("corner_joints", "f8", (MAX_JOINTS,)),  # JOINTS
    Field("join_angles", "f8", (3,)),  # the arm angle round `join`, if the goal has none; or nan
    Field("hand_T_object", "f8", (4, 4)),  # a group: the object, from its first arm's hand
)


class Result(IntEnum):
    DONE = 0
    ENDED = 1  # by a bound that only ends the step
    STOPPED = 2
    UNREACHABLE = 3
    BOUND = 4  # by a bound that stops the run
    FAULT = 5


LATCHING = Result.BOUND, Result.FAULT  # these stop the whole cell, whatever else was asked since

SPEED = layout("speed", Field("rate", "f8"))  # the whole cell's override; 0 pauses it

OUTCOME = layout("outcome", Field("goal_id", "i8"), Field("result", "i8"), Field("text", "S480"))

POSE_TARGETS, JOINT_TARGETS, WORLD_TWISTS, TOOL_TWISTS = range(4)
MAX_CHUNK = 100  # targets
SAME_TIME = 1e-4  # s: the least between two targets
SPLICE = 0.1  # s: the shortest way from a stream's old targets to a new chunk's first

STREAM = layout(
    "stream",  # written after the knots that it announces
    Field("step", "i8"),  # the goal's that it is for
    Field("kind", "i8"),  # of target
    Field("first", "i8"),  # `seq` in `streamKnot` of the stream's first target of this kind,
    Field("last", "i8"),  # and of its newest
    Field("chunk", "?"),  # the arm is to stop on the last, rather than expect another
    Field("steers_elbow", "?"),
    Field("valid_for", "f8"),  # s, after which the stream has fallen silent
    Field("smoothing", "f8"),  # s
    Field("speed", "f8"),
    Field("angular_speed", "f8"),
)

STREAM_KNOT = layout(
    "streamKnot",  # one target
    Field("time", "f8"),  # s on the cell's clock at which it is due
    Field("keep", "f8"),  # the earlier targets hold until this time, and are dropped from it on
    Field("pose", "f8", (3, 4)),
    Field("values", "f8", (MAX_JOINTS,)),  # joints, or a twist
    Field("arm_angle", "f8"),  # nan keeps the last; with a twist, its rate
)


def route_layout(joints: int) -> Layout:
    """One knot of a timed joint path."""
    return layout(
        "route", Field("t", "f8"), Field("q", "f8", (joints,)), Field("qd", "f8", (joints,))
    )
