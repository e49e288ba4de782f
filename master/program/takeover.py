"""Lets the next step take over a moving unit from the running one: a blend, or a replacement.

A worker plans the corner while the unit moves on. The trajectory process starts the transition from
wherever the unit then is, so a late start only shortens it. Too late a start is given up.
"""

import math

import numpy as np

from ulna.common.errors import UlnaError
from ulna.common.poses import Array
from ulna.master.program import corners
from ulna.master.program.commander import Commander
from ulna.master.program.corners import Corner, Momentum
from ulna.master.program.executor import Ending, Executor
from ulna.master.program.job import Job, Takeover
from ulna.master.program.track import steers_elbow
from ulna.master.scenario.steps import Step
from ulna.shm.goals import MAX_KNOTS, SLOWEST, Kind, Result
from ulna.shm.process import SECOND

_LATEST = 0.4  # of a transition's time, by which it may begin late
_AS_REHEARSED = 0.03  # rad by which a joint may differ from the rehearsal as a blend begins
_TOO_LATE = "the next move was not ready in time"
_PATHS = (Kind.LINE, Kind.PACED, Kind.JOINTS, Kind.ROUTE)


def prepare(executor: Executor, now: int, job: Job, successor: Job) -> bool:
    """Call it every tick, until it says that the successor must be started at once.

    It raises an `UlnaError` that says why, if the unit has to stop between the two.
    """
    commander = executor.commanders[job.step.arm or ""]
    if job.takeover is None or job.takeover.successor is not successor:
        job.cancel_takeover()
        job.takeover = _begin(executor, now, job, successor, commander)
    takeover = job.takeover
    since = (executor.override.time(commander.last_tick) - takeover.asked) / SECOND
    if not takeover.task.done:
        if job.replacement:  # do not go on towards the old goal for long
            _check_in_time(since, corners.SLOWING)
        return False
    corner = takeover.corner = takeover.corner or takeover.task.result()
    if corner.route and not _write_route(executor, now, job, commander, corner.route.knots):
        return False
    goal = corner.prepared.goal[0]
    late = since if job.replacement else corner.lead - commander.time_left
    if late < 0.0:
        return False
    if executor.override.rate < SLOWEST:
        raise UlnaError("the cell was paused")
    if goal["transition"]:
        _check_in_time(late, goal["transition"])
        goal["transition"] -= late
    if not job.replacement:
        _check_blend(job, commander, corner, late)
    successor.prepared, successor.route = corner.prepared, corner.route
    successor.knots = takeover.knots
    return True


def with_remark(job: Job, ending: Ending) -> Ending:
    """The ending of a step that ran to its end. It says so if that was to have blended."""
    result, text = ending
    if result is not Result.DONE or not job.step.blend_radius or job.replacement:
        return ending
    why = job.hindrance or (_TOO_LATE if job.takeover else "no step was ready to follow it")
    return result, "; ".join(filter(None, (text, f"stopped instead of blending, because {why}")))


def _begin(
    executor: Executor, now: int, job: Job, successor: Job, commander: Commander
) -> Takeover:
    step, earlier = successor.step, job.prepared
    if step.arm != job.step.arm or step.action not in ("move", "path"):
        raise UlnaError(f"{successor.title} is not a move or a path for {job.step.arm}")
    assert earlier
    state = commander.start_state(step)
    if any(each.scheme == "self_motion" for each in (*state.redundancies, *earlier.redundancies)):
        raise UlnaError("a self-motion begins and ends at rest")
    given = successor.packed.whole, state, executor.scene.avoided(now)
    if job.replacement:
        _check_replacement(step)
        momentum = _momentum(executor, commander, earlier.goal[0])
        task = executor.workers.start(corners.replacement, *given, momentum)
    else:
        if step.motion in ("direct", "spring"):
            raise UlnaError(f"{successor.title} has no path to blend into")
        if step.free or (step.planning and len(commander.arms) > 1):
            raise UlnaError("a free move or a planned carry begins at rest")
        first = earlier, job.route.knots if job.route else None
        task = executor.workers.start(corners.blend, *given, first, job.step.blend_radius)
    return Takeover(successor, task, executor.override.time(commander.last_tick))


def _check_replacement(step: Step) -> None:
    if step.planning or step.path or (step.follows_joints and step.move and step.move.via):
        raise UlnaError("a path or a planned move begins at rest")
    if step.motion == "spring":
        raise UlnaError("a spring begins at rest")


def _momentum(executor: Executor, commander: Commander, goal: np.void) -> Momentum:
    override = executor.override
    return Momentum(
        commander.recent_joints(),
        executor.scenario.control.period * override.rate,
        override.rate == override.speed,
        commander.time_left if goal["kind"] in _PATHS else math.inf,
        steers_elbow(goal),
    )


def _write_route(
    executor: Executor, now: int, job: Job, commander: Commander, knots: Array
) -> bool:
    """Write the knots behind those that the running step still needs. True once all are there."""
    assert job.takeover
    rest = knots[job.takeover.knots :]
    if job.knots + len(rest) > MAX_KNOTS:
        raise UlnaError("the two routes are too long to hold at once")
    count = executor.write_knots(now, commander, rest)
    job.knots += count
    job.takeover.knots += count
    return count == len(rest)


def _check_in_time(late: float, span: float) -> None:
    if late > _LATEST * span:
        raise UlnaError(_TOO_LATE)


def _check_blend(job: Job, commander: Commander, corner: Corner, late: float) -> None:
    """The corner was planned for a unit that is where its move puts it."""
    if job.changes:
        raise UlnaError(f"its change at {job.changes[0][0]:g} s was still to come")
    if commander.has_offset:
        raise UlnaError("its behaviours move the hand off the path")
    if corner.leaving is not None:
        joints = np.hstack([q[2] for q in commander.recent_joints()])
        if np.abs(joints - np.dot([1.0, late, late**2 / 2], corner.leaving)).max() > _AS_REHEARSED:
            raise UlnaError("the elbow was not where the rehearsal had it")
