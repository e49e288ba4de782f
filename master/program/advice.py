"""Foresees motion that would surprise the user, and says what to write instead.

Each function that returns text returns "" if there is nothing to say.
"""

import math
import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ulna.common import spatial
from ulna.common.jit import Record
from ulna.common.poses import Array
from ulna.kinematics.freedom import AXES, ROTATIONS, free_key, too_few_joints
from ulna.kinematics.ik import unwound
from ulna.kinematics.model import Model
from ulna.kinematics.redundancy import Redundancy, pack
from ulna.master.program.rehearsal import RehearsalArm, walk_through
from ulna.master.scenario.steps import Step

# A joint swings if it travels farther than the sum of these three.
_OF_FREE_TRAVEL = 1.5  # times its travel with the elbow free
_OF_ASKED_CHANGE = 2.0  # times the change of arm angle that was asked for
_SLACK = math.radians(45)
_SAME_WAY = 1e-3  # rad within which both ways are equally short, and the given one is kept
_IN_THE_WAY = re.compile("(short of|stopped by) (obstacle|the other arm|(a )?self-collision)")


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))


def _joints(indices: NDArray[np.intp]) -> str:
    return f"joint{'s' * (len(indices) > 1)} {_listed([str(j + 1) for j in indices])}"


def _degrees(angles: Array) -> str:
    return f"{_listed([f'{math.degrees(angle):.0f}' for angle in angles])} deg"


def swing(goal: Record, arm: RehearsalArm, duration: float) -> str:
    """Warn if keeping the given arm angle turns some joints far more than a free elbow would."""
    angles, value = goal["arm_angle"][: goal["waypoints"] + 1], float(arm.settings["angle_value"])
    if not math.isnan(angles[0]):
        asked, cure = np.abs(np.diff(angles)).sum(), "Leave out arm_angle"
    elif not math.isnan(value):
        asked, cure = abs(spatial.wrap(value - arm.arm_angle)), "Leave out the goal's value"
    else:
        return ""
    hand_only, settings = np.array([goal])[0], pack(Redundancy("pseudoinverse"), arm.model)
    hand_only["arm_angle"] = math.nan
    for key in ("hand_weights", "tool_axes", "link_T_point"):
        settings[key] = arm.settings[key]
    # Where the angle is one goal among others, a quick move may be over before the elbow follows.
    given = _travel(goal, arm, duration if arm.has_choice else 0.0)
    free = _travel(hand_only, replace(arm, settings=settings))
    swings = given > _OF_FREE_TRAVEL * free + _OF_ASKED_CHANGE * asked + _SLACK
    joints = np.flatnonzero(swings & ~np.array(arm.model.prismatic, bool))
    if not len(joints):
        return ""
    return (
        f"the given arm angle swings {arm.name}'s {_joints(joints)} by {_degrees(given[joints])},"
        f" against {_degrees(free[joints])} with the elbow free. {cure}, or choose another angle"
    )


def _travel(goal: Record, arm: RehearsalArm, duration: float = 0.0) -> Array:
    return np.abs(np.diff([arm.q, *walk_through(goal, arm, duration)[0]], axis=0)).sum(axis=0)


def with_way_round(step: Step, problem: str) -> str:
    """A step's failure, with advice if it is a move that something stood in the way of."""
    if step.move and not step.free and _IN_THE_WAY.search(problem):
        return f'{problem.rstrip(".")}. If the goal is clear, profile = "free" finds a way round'
    return problem


def short_way(model: Model, q: Array, target: Array) -> Array:
    """The same posture as `target`, by the least turn from `q` that stays inside the limits."""
    nearest = unwound(model, target, q)
    return np.where(np.abs(nearest - q) < np.abs(target - q) - 2 * _SAME_WAY, nearest, target)


def long_way(model: Model, q: Array, target: Array) -> str:
    nearest = short_way(model, q, target)
    joints = np.flatnonzero(nearest != target)
    if not len(joints):
        return ""
    return (
        f"{_joints(joints)} will turn {_degrees((target - q)[joints])}, though"
        f" {_degrees((nearest - q)[joints])} would give the same posture. Add short_way = true to"
        " the move, or short_way = false if the long way is meant"
    )


def axes_to_free(goal: Record, arm: RehearsalArm, planned: bool = False) -> str:
    """For an arm of under six joints, find by trial the fewest axes to free for this move."""
    if arm.model.n >= 6 or walk_through(goal, arm)[1]:
        return ""
    own = "tool" if arm.settings["tool_axes"] else "world"
    freed = [axis for i, axis in enumerate(AXES) if not arm.settings["hand_weights"][i]]
    for rotations in ROTATIONS:
        for frame in (own,) if freed else ("world", "tool"):
            axes, settings = list(dict.fromkeys([*freed, *rotations])), np.array([arm.settings])[0]
            settings["hand_weights"][[AXES.index(axis) for axis in axes]] = 0.0
            settings["tool_axes"] = frame == "tool"
            if walk_through(goal, replace(arm, settings=settings))[1]:
                keys = ("plan = false and " if planned else "") + free_key(axes, frame)
                return f"{too_few_joints(arm.name, arm.model.n)}. Give the step {keys}"
    return ""
