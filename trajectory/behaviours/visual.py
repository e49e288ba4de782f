"""Visual tracking:  v = gain (p_goal - p),  w = gain log(R_goal R'),  goal = target offset.

The target is streamed by a client, such as a camera's tracker, or scripted in the settings.
"""

import math
from typing import Annotated, Any

from msgspec import Meta

from ulna.common import spatial
from ulna.common.errors import InputError
from ulna.common.jit import Record, kernel
from ulna.common.poses import Placement
from ulna.common.schema import Point
from ulna.common.spatial import ZERO, add, compose, position_of, rotate, rotation_of, scale, sub
from ulna.shm.layouts import Field, layout
from ulna.trajectory.behaviours.base import (
    BehaviourSpec,
    Distance,
    Gain,
    Turn,
    Unit,
    behaviour,
    part,
)
from ulna.trajectory.behaviours.state import add_tip_motion, at_most, floats
from ulna.trajectory.records import copy_pose

TARGET = layout("target", Field("pose", "f8", (4, 4)))  # in the world; the master writes it

PART = part(
    *("gain", "speed", "angular_speed", "timeout"),
    *(("scripted", "i8"), ("turns", "i8")),
    *(floats("script", 3, 4), floats("velocity", 3), floats("target_T_tip", 3, 4)),
)


class Visual(BehaviourSpec, frozen=True, kw_only=True, tag="visual"):
    target: Placement | None = None  # at the start of the step; left out, it is streamed
    velocity: Point = (0.0, 0.0, 0.0)  # of that scripted target
    offset: Placement = Placement()  # where the tip belongs, in the target's frame
    gain: Gain = 4.0
    speed: Distance = 0.15  # at most
    angular_speed: Turn = 0.5
    timeout: Annotated[float, Meta(ge=0.01, le=10)] = 0.3  # s of silence that make a stream stale

    def __post_init__(self) -> None:
        if self.target is None and any(self.velocity):
            raise InputError("is for a scripted target", "Give `target` too.", key="velocity")
        if self.target is not None and self.target.position is None:
            raise InputError("has no position", "Give one.", key="target")

    def fill(self, part: Record, unit: Unit) -> None:
        super().fill(part, unit)
        part["scripted"] = self.target is not None
        part["turns"] = self.target is None or self.target.rotation() is not None
        part["script"] = (self.target or Placement()).matrix()[:3]
        part["target_T_tip"] = self.offset.matrix()[:3]


@kernel
def take_target(ms: Any, samples: Any) -> bool:
    m, sample = ms[0], samples[0]
    for row in range(3):
        for column in range(4):
            if not math.isfinite(sample.pose[row, column]):
                return False
    copy_pose(m.target, sample.pose)
    m.has_target = 1
    return True


@behaviour(Visual, PART)
def track_target(m: Record, p: Record) -> None:
    if p.scripted:
        axes = rotation_of(p.script)
        place = add(position_of(p.script), scale(spatial.vec(p.velocity), m.elapsed))
    elif m.has_target:
        axes, place = rotation_of(m.target), position_of(m.target)
    else:
        return
    gap = sub(add(place, rotate(axes, position_of(p.target_T_tip))), position_of(m.pose))
    turn = ZERO
    if p.turns:
        turn = spatial.turn_between(rotation_of(m.pose), compose(axes, rotation_of(p.target_T_tip)))
    linear = at_most(scale(gap, p.gain), p.speed)
    add_tip_motion(m, p.axes, linear, at_most(scale(turn, p.gain), p.angular_speed), 0.0)
