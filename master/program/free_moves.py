"""Works out the routes of moves by any free way: an arm's, a group's, or several arms' at once."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from ulna.collision.obstacles import Obstacle
from ulna.common.poses import Array
from ulna.kinematics.freedom import AXES
from ulna.master.program.draft import Draft
from ulna.master.program.joint_moves import postures_of
from ulna.master.program.surroundings import route_limits
from ulna.master.program.timing import timed_route
from ulna.master.scenario.steps import Step
from ulna.planning.free.goals import LoosePose
from ulna.planning.free.planner import MovePlanner, Robot
from ulna.planning.timing.parameterisation import Samples

TRIES = 12  # a few more milliseconds of planning spare the arm a wide swing


def free_routes(
    drafts: Sequence[Draft], steps: Sequence[Step], obstacles: tuple[Obstacle, ...]
) -> list[Samples]:
    """Each step's route. They come of one search, and share one clock."""
    team = copy(drafts[0])
    team.members = [member for draft in drafts for member in draft.members]
    team.state = replace(team.state, touch=tuple(n for each in drafts for n in each.state.touch))
    arms = route_limits(team, obstacles)
    scenes = [arm.scene for arm in arms if arm.scene]
    robots = [
        Robot(arm.name, scene.model, scene.record["geometry"])
        for arm, scene in zip(arms, scenes, strict=True)
    ]
    floor = min((scene.floor for scene in scenes if scene.floor is not None), default=None)
    options = [step.planning for step in steps if step.planning]
    move = MovePlanner(robots, scenes[0].obstacles, floor, arms[0].carrying).plan(
        np.concatenate([team.state.q[arm.name] for arm in arms]),
        [goal for each in zip(drafts, steps, strict=True) for goal in _goals(*each)],
        max(each.margin for each in options),
        [each.upright for each in options],
        TRIES,
    )
    for scene in scenes:  # it is timed to slow down for what it will touch, as for all else
        scene.obstacles["touchable"] = 0
    for note in move.notes:
        team.warn(note)
    longest = max(steps, key=lambda step: step.duration or 0.0)
    t, q, qd = timed_route(team, longest, arms, [move.curve])
    cuts = np.cumsum([sum(member.arm.model.n for member in d.members) for d in drafts])[:-1]
    return [(t, *own) for own in zip(np.hsplit(q, cuts), np.hsplit(qd, cuts), strict=True)]


def _goals(draft: Draft, step: Step) -> list[Array | LoosePose]:
    """For each of the step's arms."""
    assert step.move
    if step.move.joints is not None:
        return [postures_of(draft, step.move)[-1]]
    arms = draft.rehearsal_arms()
    pose = step.move.after(arms[0].pose @ draft.goal["hand_T_object"], step.move.relative)
    if len(arms) > 1:
        return [pose @ arm.object_T_hand for arm in arms]
    given = step.redundancy or draft.members[0].spec.redundancy
    weighed = zip(AXES, given.hand_weights, strict=True)
    free = [axis for axis, weight in weighed if axis in given.free or not weight]
    return [LoosePose(pose, free, given.hand_axes == "tool")]
