"""Works out the goal of a move to given joints."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from ulna.common.errors import located
from ulna.common.schema import SI
from ulna.master.program import advice
from ulna.master.program.draft import Draft
from ulna.master.scenario.arms import check_range
from ulna.master.scenario.moves import Move
from ulna.shm.goals import Kind
from ulna.trajectory.motions import JointMove


def joint_move(draft: Draft, move: Move) -> tuple[float, str]:
    """Fill in the goal. Returns the least duration in s, and what sets it."""
    goal, arm = draft.goal, draft.members[0].arm
    model, q = arm.equipped, draft.state.q[arm.name]
    target = np.array(move.joints) + (q if move.relative else 0.0)
    with located("move.joints"):
        check_range(model, target, SI)
    if move.short_way:
        target = advice.short_way(model, q, target)
    elif move.short_way is None and not move.relative:
        draft.warn(advice.long_way(model, q, target))
    goal["kind"], goal["hand_matters"] = Kind.JOINTS, True
    goal["joints"][: len(target)] = target
    trial = JointMove(model, draft.scenario.control.period)
    at_rest: Any = SimpleNamespace(q=q, qd=np.zeros_like(q))
    trial.start(goal, at_rest)
    return trial.duration, f"the joint limits of {arm.name}"
