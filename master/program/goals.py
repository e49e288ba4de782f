"""Works out the goal (`aGoal`) that a step sends to the trajectory process, and its duration.

It touches no shared structure, so a worker process can do it while the master keeps watch.
"""

import math
import pickle

from ulna.master.program.draft import Draft, PreparedGoal, StartState
from ulna.master.program.joint_moves import joint_move
from ulna.master.program.packing import Bytes
from ulna.master.program.pose_moves import pose_move
from ulna.master.program.routes import Route
from ulna.master.scenario.loading import Scenario
from ulna.master.scenario.steps import Step
from ulna.shm.goals import Kind

_SETTLE = 0.25  # s that a finished move waits for the spare joints


def rehearse(scenario: Scenario, whole: Bytes, state: StartState) -> PreparedGoal:
    return prepare_goal(scenario, pickle.loads(whole.data), state)


def prepare_goal(
    scenario: Scenario,
    step: Step,
    state: StartState,
    streaming: bool = False,
    route: Route | None = None,
) -> PreparedGoal:
    """Slow for a move or a path that has no `route`, since that is rehearsed. Otherwise quick."""
    draft = Draft(scenario, state)
    goal, warnings = draft.goal, draft.prepared.warnings
    if state.hand_T_object is None:
        draft.take_hold()
    goal["settle"] = 0.0 if step.behaviours else _SETTLE
    goal["hand_matters"] = all(r.hand_priority for r in state.redundancies)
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
        goal["duration"] = max(step.duration or 0.0, least)
        if step.duration and least > step.duration * (1 + 1e-9):
            warnings.append(f"slowed from {step.duration:g} s to {least:.2f} s by {cause}")
    return draft.prepared
