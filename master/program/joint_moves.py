"""Works out the goal of a move to given joints, or its route through via points."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from ulna.collision.obstacles import Obstacle
from ulna.common.errors import UlnaError, located
from ulna.common.poses import Array
from ulna.common.schema import SI
from ulna.master.program import advice
from ulna.master.program.draft import Draft
from ulna.master.program.surroundings import first_obstruction, planning_scene
from ulna.master.program.timing import timed_route
from ulna.master.scenario.arms import check_range
from ulna.master.scenario.moves import Move
from ulna.master.scenario.steps import Step
from ulna.planning.spline import Spline, divided
from ulna.planning.timing.limits import usual_limits
from ulna.planning.timing.parameterisation import Samples
from ulna.shm.goals import Kind
from ulna.trajectory.motions import JointMove

_POINTS_A_LEG = 12


def joint_move(draft: Draft, move: Move) -> tuple[float, str]:
    """Fill in the goal. Returns the least duration in s, and what sets it."""
    goal, arm = draft.goal, draft.members[0].arm
    model, q = arm.equipped, draft.state.q[arm.name]
    target = postures_of(draft, move)[-1]
    goal["kind"], goal["hand_matters"] = Kind.JOINTS, True
    goal["joints"][: len(target)] = target
    trial = JointMove(model, draft.scenario.control.period)
    at_rest: Any = SimpleNamespace(q=q, qd=np.zeros_like(q))
    trial.start(goal, at_rest)
    return trial.duration, f"the joint limits of {arm.name}"


def joint_route(draft: Draft, step: Step, obstacles: tuple[Obstacle, ...]) -> Samples:
    """A joint move through via points or at a tool speed, checked against the scene and timed."""
    assert step.move
    name, curve = draft.state.unit, _curve(postures_of(draft, step.move))
    scene = planning_scene(draft, name, obstacles)
    if found := first_obstruction(scene, curve, curve.points[0]):
        hand = ", ".join(
            f"{x:.3f}" for x in scene.model.fk(curve.at(np.array(found[:1]))[0])[:3, 3]
        )
        raise UlnaError(f"the move is stopped by {found[1]}, with the hand at {hand} m")
    return timed_route(draft, step, [usual_limits(scene)], [curve])


def postures_of(draft: Draft, move: Move) -> Array:
    """Where the arm is, each via point, and the goal."""
    arm = draft.members[0].arm
    model, postures = arm.equipped, [draft.state.q[arm.name]]
    for key, point in move.keyed_waypoints:
        target = np.array(point.joints) + (postures[-1] if move.relative else 0.0)
        with located("move"), located(key), located("joints"):
            check_range(model, target, SI)
        if move.short_way:
            target = advice.short_way(model, postures[-1], target)
        elif move.short_way is None and not move.relative:
            draft.warn(advice.long_way(model, postures[-1], target))
        postures.append(target)
    return np.array(postures)


def _curve(postures: Array) -> Spline:
    """A smooth curve through the postures, on which no joint overshoots one of them.

    The slopes are Fritsch and Butland's. A spline through many points of that curve then takes the
    jumps out of its curvature.
    """
    moved = np.linalg.norm(np.diff(postures, axis=0), axis=1) > 1e-6
    if moved.sum() < 2:
        return Spline(postures[[0, -1]])
    monotone = Spline(postures[np.append(moved, True)])
    chords = np.diff(monotone.points, axis=0) / monotone.spans[:, None]
    before, after = chords[:-1], chords[1:]
    same_way = before * after > 0
    monotone.slopes[1:-1] = 2 * same_way * before * after / np.where(same_way, before + after, 1.0)
    monotone.slopes[[0, -1]] = 1.5 * chords[[0, -1]] - 0.5 * monotone.slopes[[1, -2]]
    u = divided(monotone.u, np.full(len(chords), _POINTS_A_LEG))
    return Spline(monotone.at(u), u=u)
