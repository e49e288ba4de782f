"""Works out the goal of a move along straight lines, or straight to the solver."""

import dataclasses
import math
from typing import Any

import numpy as np

from ulna.common import spatial
from ulna.common.jit import Record
from ulna.common.poses import Array
from ulna.kinematics.redundancy import Redundancy
from ulna.master.program import advice
from ulna.master.program.draft import Draft
from ulna.master.program.rehearsal import RehearsalArm, leg_lengths, shortest_duration, walk_through
from ulna.master.scenario.moves import Move, Relative, Waypoint
from ulna.master.scenario.steps import Step
from ulna.shm.goals import Kind

_SHORTEST_LEG = 0.3  # of the mean leg's time: the shortest leg sets every ramp's length


def pose_move(draft: Draft, step: Step) -> tuple[float, str]:
    """Fill in the goal. Returns the least duration in s, and what sets it."""
    arms = draft.rehearsal_arms()
    pose = arms[0].pose @ draft.goal["hand_T_object"]
    move = move_through(step.path.after(pose), pose) if step.path else step.move
    assert move
    angle = arms[0].arm_angle if move.has_arm_angle else math.nan
    goal = write_waypoints(draft.goal, move, pose, angle)
    self_motion = _write_self_motion(draft, move)
    has_other_goals = any(redundancy.goals for redundancy in draft.state.redundancies)
    goal["arm_angle_matters"] = move.places_elbow and not has_other_goals
    goal["kind"], least, cause = Kind.DIRECT, 0.0, ""
    if move.profile == "cycloid":
        goal["kind"], period = Kind.LINE, draft.scenario.control.period
        if math.isnan(angle) and len(arms) == 1:
            arms = [_freed_if_needed(draft, arms[0])]
        least, cause = shortest_duration(goal, arms, self_motion, step.duration, period)
    for arm in arms:
        draft.warn(advice.swing(goal, arm, max(step.duration or 0.0, least)))
        if goal["hand_matters"]:
            draft.warn(advice.axes_to_free(goal, arm))
    return least, cause


def _freed_if_needed(draft: Draft, arm: RehearsalArm) -> RehearsalArm:
    """Let go of the default's arm angle altogether, if only that keeps the hand on its line."""
    if draft.state.redundancies != [Redundancy()] or arm.model.n <= 6:
        return arm
    free = Redundancy("pseudoinverse")
    settings = draft.scenario.pack_redundancy(arm.name, free)
    freed = dataclasses.replace(arm, settings=settings)
    if walk_through(draft.goal, arm)[1] or not walk_through(draft.goal, freed)[1]:
        return arm
    draft.prepared.redundancies = [free]
    return freed


def write_waypoints(goal: Record, move: Move, pose: Array, angle: float = math.nan) -> Record:
    """Put the waypoints and their shares of the time in `aGoal`."""
    points = move.waypoints
    goal["waypoints"], goal["pose"][0], goal["arm_angle"][0] = len(points), pose[:3], angle
    for i, point in enumerate(points, start=1):
        pose = point.after(pose, move.relative)
        angle += _swing(angle, point.arm_angle, move.relative)
        goal["pose"][i], goal["arm_angle"][i] = pose[:3], angle
    lengths = leg_lengths(goal)
    lengths = np.maximum(lengths, _SHORTEST_LEG * lengths.mean() + 1e-9)
    blend = lengths.min() * (move.blend if move.via else 1.0)
    total = lengths.sum() + blend
    goal["blend"] = blend / total
    goal["knot"][: len(points) + 1] = np.append(0.0, lengths.cumsum()) / total
    return goal


def _write_self_motion(draft: Draft, move: Move) -> Array | None:
    """Write the goal for the self-motion p, and return how far p has to go, in rad."""
    if move.self_motion is None:
        return None
    given = np.atleast_1d(move.self_motion)
    present = draft.state.self_motion[: len(given)]
    target = given + present if move.relative else given
    draft.goal["has_self_motion"] = True
    draft.goal["self_motion"][: len(given)] = target
    return target - present


def move_through(poses: Array, hand: Array) -> Move:
    """Straight lines from the hand through the poses, leaving out those that repeat."""
    moved = np.abs(np.diff([hand, *poses], axis=0)).max(axis=(1, 2)) > 1e-4
    moved[-1] = True
    points: list[Any] = [tuple(map(tuple, each)) for each in poses[moved].tolist()]
    return Move(pose=points[-1], via=tuple(Waypoint(pose=p) for p in points[:-1]), blend=1.0)


def _swing(present: float, wanted: float | None, relative: Relative) -> float:
    """The change of arm angle: the short way round, but half a turn goes as it is written."""
    if wanted is None or relative:
        return wanted or 0.0
    change = wanted - present
    return change if abs(change) < math.pi + 1e-3 else spatial.wrap(change)
