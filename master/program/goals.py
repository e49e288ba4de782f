"""Works out the goal (`aGoal`) that a step sends to the trajectory process, and its duration.

It touches no shared structure, so a worker process can do it while the master keeps watch. The
worker imports each planner when a step first needs it, since most runs need none.
"""

import math
import pickle
from collections.abc import Sequence

import numpy as np

from ulna.collision.obstacles import Obstacle
from ulna.master.program.draft import Draft, PreparedGoal, StartState
from ulna.master.program.joint_moves import joint_move, joint_route
from ulna.master.program.packing import Bytes
from ulna.master.program.pose_moves import pose_move
from ulna.master.program.routes import Route, carry, plan
from ulna.master.scenario.loading import Scenario
from ulna.master.scenario.steps import Step
from ulna.planning.timing.parameterisation import Samples
from ulna.shm.goals import Kind

_SETTLE = 0.25  # s that a finished move waits for the spare joints
_CORNERING = 1.15  # times the least duration: it leaves the joints some acceleration for a corner


def rehearse(scenario: Scenario, whole: Bytes, state: StartState) -> PreparedGoal:
    return prepare_goal(scenario, pickle.loads(whole.data), state)


def find_routes(
    scenario: Scenario,
    wholes: Sequence[Bytes],
    states: Sequence[StartState],
    obstacles: tuple[Obstacle, ...],
) -> dict[str, Route]:
    """Time a step that is `routed`, or a team of free moves, for arms that are at rest."""
    steps, units = [pickle.loads(whole.data) for whole in wholes], [state.unit for state in states]
    if steps[0].planning and not steps[0].free and units[0] in scenario.arms:
        return {units[0]: plan(scenario, steps[0], states[0], obstacles)}
    drafts = [_draft(scenario, *each) for each in zip(steps, states, strict=True)]
    for draft in drafts:
        draft.goal["kind"] = Kind.ROUTE
    if steps[0].free:
        from ulna.master.program.free_moves import free_routes

        samples = free_routes(drafts, steps, obstacles)
    else:
        samples = [_samples(drafts[0], steps[0], obstacles)]
    routes = {}
    for unit, draft, step, (t, q, qd) in zip(units, drafts, steps, samples, strict=True):
        others = " and ".join(other for other in units if other != unit)
        cause = f"keeping time with {others}" if others else f"the joint limits of {unit}"
        draft.goal["duration"] = t[-1]
        if not step.trajectory:
            _set_duration(draft, step, float(t[-1]), cause)
        routes[unit] = Route(knots=np.column_stack([t, q, qd]), prepared=draft.prepared)
    return routes


def _samples(draft: Draft, step: Step, obstacles: tuple[Obstacle, ...]) -> Samples:
    from ulna.master.program.paced_moves import paced_move
    from ulna.master.program.replay import replay

    if step.trajectory:
        return replay(draft, step, obstacles)
    if step.planning:
        return carry(draft, step, obstacles)
    return joint_route(draft, step, obstacles) if step.follows_joints else paced_move(draft, step)


def prepare_goal(
    scenario: Scenario,
    step: Step,
    state: StartState,
    streaming: bool = False,
    route: Route | None = None,
) -> PreparedGoal:
    """Slow for a move or a path that has no `route`, since that is rehearsed. Otherwise quick."""
    if route and route.prepared:
        return route.prepared
    draft = _draft(scenario, step, state)
    goal = draft.goal
    if streaming:
        goal["kind"], goal["duration"] = Kind.STREAM, math.inf
    elif step.move is None and step.path is None:
        open_ended = math.inf if step.wait is None else step.wait
        goal["kind"], goal["duration"] = Kind.HOLD, step.duration or open_ended
        goal["settle"], goal["hand_matters"] = 0.0, False
    else:
        if route:
            goal["kind"] = Kind.ROUTE
            least, cause = float(route.knots[-1, 0]), f"the joint limits of {state.unit}"
        elif step.move and step.move.joints is not None:
            least, cause = joint_move(draft, step.move)
        else:
            least, cause = pose_move(draft, step)
        if not route and not step.duration and (step.blend_radius or state.takes_over):
            least *= _CORNERING
        _set_duration(draft, step, least, cause)
    return draft.prepared


def _draft(scenario: Scenario, step: Step, state: StartState) -> Draft:
    draft = Draft(scenario, state)
    if state.hand_T_object is None:
        draft.take_hold()
    draft.goal["settle"] = 0.0 if step.behaviours else _SETTLE
    draft.goal["hand_matters"] = all(r.hand_priority for r in state.redundancies)
    draft.goal["timing_matters"] = bool(step.speed or step.trajectory)
    return draft


def _set_duration(draft: Draft, step: Step, least: float, cause: str) -> None:
    draft.goal["duration"] = max(step.duration or 0.0, least)
    if step.duration and least > step.duration * (1 + 1e-9):
        draft.warn(f"slowed from {step.duration:g} s to {least:.2f} s by {cause}")
