"""Works out the time law of a move at a given tool speed: how far along its lines it is, and when.

The trajectory process still solves each pose as it comes, so redundancy goals and groups work as
on any other line.
"""

import numpy as np

from ulna.common.errors import UlnaError
from ulna.common.jit import Record
from ulna.common.poses import Array
from ulna.kinematics.redundancy import Redundancy
from ulna.master.program import advice
from ulna.master.program.draft import Draft
from ulna.master.program.pose_moves import advise, lay_out
from ulna.master.program.rehearsal import (
    OFF_PATH,
    RehearsalArm,
    leg_spans,
    slow_walk,
    walk_at_speed,
)
from ulna.master.scenario.steps import Step
from ulna.planning.spline import Spline
from ulna.planning.timing.parameterisation import Samples, thinned
from ulna.planning.timing.tool_speed import ToolPacing, ToolSpeed, in_words, tool_steps
from ulna.shm.goals import Kind
from ulna.trajectory import line

_SAMPLES, _SAMPLES_A_BLEND, _SAMPLES_A_METRE = (150, 20_000), 12, 300
_JOINT_STEP = 0.01  # rad between samples
_CAREFUL = 8  # steps of the solver for each sample, where its damping would leave the hand behind
_LEAST_SHARE = 0.25  # of its nominal time that a blend takes, even if the tool turns back in it


def paced_move(draft: Draft, step: Step) -> Samples:
    """Fill in the goal. Returns its knots: those of the share that is done, or of a route."""
    assert step.tool_speed
    goal, wanted = draft.goal, ToolSpeed(*step.tool_speed)
    arms, self_motion = lay_out(draft, step, Kind.PACED)
    metres, radians = leg_spans(goal)
    swing = 0.0 if self_motion is None else np.abs(self_motion).max()
    count = max(_SAMPLES_A_BLEND / goal["blend"], _SAMPLES_A_METRE * (metres + radians / 3).sum())
    count = int(np.clip(count, *_SAMPLES))
    paths = _joint_paths(goal, arms, self_motion, count)
    done, nominal = np.linspace(0.0, 1.0, len(paths[0])), wanted.seconds(metres, radians).sum()
    metres, radians = _steps(goal, done)
    limits = [arm.limits(draft.scenario.control.period) for arm in arms]

    def paced(paths: list[Array]) -> ToolPacing:
        turns, least = radians.clip(swing * done[1]), _LEAST_SHARE * nominal * done[1]
        return ToolPacing(np.hstack(paths), metres, turns, least, limits, wanted)

    pacing = paced(paths)
    if pacing.slowings() and any(arm.has_choice for arm in arms):
        # Other joints may take over from one that is at its speed limit, as from a slow rail.
        quick = [
            walk_at_speed(goal, a, len(metres), nominal) if a.has_choice else None for a in arms
        ]
        shared = paced([old if new is None else new for old, new in zip(paths, quick, strict=True)])
        pacing = min(pacing, shared, key=lambda each: each.t[-1])
    draft.warn(in_words(pacing.slowings(), wanted))
    advise(draft, arms, float(pacing.t[-1]))
    if len(done) > count + 1 and _solves_one_way(draft, arms) and not step.changes:
        # Near a singularity the solver's damping would hold the hand back. A route is exact.
        goal["kind"], goal["arm_angle_matters"] = Kind.ROUTE, False
        return thinned(pacing.along(pacing.curve))
    # In seconds, so that thinning loses as little at any length of move.
    t, seconds, rate = thinned(pacing.along(Spline(done[:, None] * pacing.t[-1], u=pacing.curve.u)))
    return t, seconds / t[-1], rate / t[-1]


def _solves_one_way(draft: Draft, arms: list[RehearsalArm]) -> bool:
    """Whether the solver would come to the very joints that were rehearsed."""
    return draft.state.redundancies == [Redundancy()] and not arms[0].has_choice


def _steps(goal: Record, done: Array) -> tuple[Array, Array]:
    """The metres and radians from each sample to the next. The elbow's swing counts as a turn."""
    goals, poses = np.array([goal]), np.tile(np.eye(4), (len(done), 1, 1))
    angles = [line.sample(goals, share, pose)[0] for share, pose in zip(done, poses, strict=True)]
    metres, radians = tool_steps(poses)
    return metres, np.fmax(radians, np.abs(np.diff(angles)))


def _joint_paths(
    goal: Record, arms: list[RehearsalArm], self_motion: Array | None, count: int, steps: int = 1
) -> list[Array]:
    """Each arm's joints at `count` even steps, or at more if a singularity makes those long."""
    walks = [slow_walk(goal, arm, self_motion, count, steps) for arm in arms]
    longest = max(np.abs(np.diff(q, axis=0)).max() for q, _ in walks)
    finer = min(int(count * longest / _JOINT_STEP), _SAMPLES[1])
    if finer > 2 * count:
        return _joint_paths(goal, arms, self_motion, finer, _CAREFUL)
    for arm, (_, errors) in zip(arms, walks, strict=True):
        if goal["hand_matters"] and errors.max() > OFF_PATH:  # where a speed would mean nothing
            along = _steps(goal, np.arange((errors > OFF_PATH).argmax() + 1) / count)[0].sum()
            cure = advice.axes_to_free(goal, arm) or "Change the move, or try plan = true"
            raise UlnaError(f"{arm.name} leaves the path after {1e3 * along:.0f} mm. {cure}")
    return [q for q, _ in walks]
