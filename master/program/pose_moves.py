"""Works out the goal of a move along lines and arcs, or straight to the solver."""

import dataclasses
import math
from typing import Any

import numpy as np

from ulna.common import spatial
from ulna.common.errors import located
from ulna.common.jit import Record
from ulna.common.poses import Array
from ulna.kinematics.redundancy import Redundancy
from ulna.master.program import advice
from ulna.master.program.draft import Draft
from ulna.master.program.rehearsal import (
    RehearsalArm,
    leg_lengths,
    leg_spans,
    shortest_duration,
    walk_through,
)
from ulna.master.scenario.moves import Move, Relative, Via
from ulna.master.scenario.steps import Step
from ulna.planning.timing.tool_speed import ToolSpeed
from ulna.shm.goals import Kind

_SHORTEST_LEG = 0.3  # of the mean leg's time: the shortest leg sets every ramp's length


def pose_move(draft: Draft, step: Step) -> tuple[float, str]:
    """Fill in the goal. Returns the least duration in s, and what sets it."""
    direct = step.move and step.move.profile != "cycloid"
    arms, self_motion = lay_out(draft, step, Kind.DIRECT if direct else Kind.LINE)
    least, cause, period = 0.0, "", draft.scenario.control.period
    if not direct:
        least, cause = shortest_duration(draft.goal, arms, self_motion, step.duration, period)
    advise(draft, arms, max(step.duration or 0.0, least))
    return least, cause


def lay_out(draft: Draft, step: Step, kind: Kind) -> tuple[list[RehearsalArm], Array | None]:
    """Fill in all but the timing. Returns the arms to rehearse, and how far p has to go."""
    goal, arms = draft.goal, draft.rehearsal_arms()
    pose = arms[0].pose @ goal["hand_T_object"]
    move = move_through(step.path.after(pose), pose) if step.path else step.move
    assert move
    angle = arms[0].arm_angle if move.has_arm_angle else math.nan
    goal["kind"] = kind
    write_waypoints(goal, move, pose, angle, step.tool_speed)
    has_other_goals = any(redundancy.goals for redundancy in draft.state.redundancies)
    goal["arm_angle_matters"] = move.places_elbow and not has_other_goals
    self_motion = _write_self_motion(draft, move)
    if kind != Kind.DIRECT and math.isnan(angle) and len(arms) == 1:
        arms = [_freed_if_needed(draft, arms[0])]
    return arms, self_motion


def advise(draft: Draft, arms: list[RehearsalArm], duration: float) -> None:
    for arm in arms:
        draft.warn(advice.swing(draft.goal, arm, duration))
        if draft.goal["hand_matters"]:
            draft.warn(advice.axes_to_free(draft.goal, arm))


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


def write_waypoints(
    goal: Record,
    move: Move,
    pose: Array,
    angle: float = math.nan,
    tool_speed: tuple[float, float] | None = None,
) -> Record:
    """Put the waypoints and their shares of the time in `aGoal`."""
    points = move.keyed_waypoints
    goal["waypoints"], goal["pose"][0], goal["arm_angle"][0] = len(points), pose[:3], angle
    for leg, (key, point) in enumerate(points):
        start, pose = pose, point.after(pose, move.relative)
        if arc := point.arc:
            with located("move"), located(key):
                sweep, to_center, pose = arc.between(start, pose, move.relative)
            goal["arc"][leg], goal["to_center"][leg], goal["turns"][leg] = (
                sweep,
                to_center,
                arc.turn,
            )
        angle += _swing(angle, point.arm_angle, move.relative)
        goal["pose"][leg + 1], goal["arm_angle"][leg + 1] = pose[:3], angle
    lengths = _leg_times(goal, tool_speed)
    # A blend that took in more than a radian of an arc would pull the hand off it.
    sweeps = np.linalg.norm(goal["arc"][: len(points)], axis=1).clip(1.0)
    blend = (lengths / sweeps).min() * move.blend if move.via else lengths[0]
    total = lengths.sum() + blend
    goal["blend"] = blend / total
    goal["knot"][: len(points) + 1] = np.append(0.0, lengths.cumsum()) / total
    return goal


def _leg_times(goal: Record, tool_speed: tuple[float, float] | None) -> Array:
    """Each leg's time, in any unit. A leg that goes nowhere is a stop."""
    if tool_speed is None:
        lengths = leg_lengths(goal)
        return np.maximum(lengths, _SHORTEST_LEG * lengths.mean() + 1e-9)
    times = ToolSpeed(*tool_speed).seconds(*leg_spans(goal))
    return np.where(times > 1e-6, times, times.min(where=times > 1e-6, initial=1.0))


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
    return Move(pose=points[-1], via=tuple(Via(pose=p) for p in points[:-1]), blend=1.0)


def _swing(present: float, wanted: float | None, relative: Relative) -> float:
    """The change of arm angle: the short way round, but half a turn goes as it is written."""
    if wanted is None or relative:
        return wanted or 0.0
    change = wanted - present
    return change if abs(change) < math.pi + 1e-3 else spatial.wrap(change)
