"""Every kind of goal. A new one is a file of its own, and a line of GOALS.

Its class holds the user's keys, and `fill`s a GOAL record. In the tick it gives one function:

    rows(problem, arm, goal, weight)    adds rows to the least-squares problem
    cost(arm, goal, q, frames)          is a number to minimise, at a posture near the arm's
"""

from typing import Any, NamedTuple

from ulna.common.jit import Record, inline
from ulna.kinematics.goals import function, gravity, joint_limits, joints, manipulability, point


@inline
def _as_objective(problem: Record, arm: Record, goal: Record, weight: float) -> None:
    problem.objectives += weight


@inline
def _no_cost(arm: Record, goal: Record, q: Any, frames: Record) -> float:
    return 0.0


class Kind(NamedTuple):
    rows: Any = _as_objective
    cost: Any = _no_cost


GOALS = {
    point.LinkPoint: Kind(rows=point.place_point),
    joints.Springs: Kind(rows=joints.pull_joints),
    joints.JointPosition: Kind(rows=joints.pull_joints),
    joints.JointVelocity: Kind(rows=joints.match_velocities),
    gravity.Gravity: Kind(cost=gravity.gravity_cost),
    joints.Lock: Kind(rows=joints.pull_joints),
    joint_limits.JointLimits: Kind(rows=joint_limits.avoid_limits),
    manipulability.Manipulability: Kind(cost=manipulability.manipulability_cost),
    function.Function: Kind(rows=function.meet_function),
    function.Objective: Kind(cost=function.objective_cost),
}
KINDS = list(dict.fromkeys(GOALS.values()))  # the index is a GOAL record's `kind`


def _switch(first: Any, *others: Any) -> Any:
    """A compiled function that calls the one of these that its first argument picks."""
    if not others:
        return inline(lambda kind, a, b, c, d: first(a, b, c, d))
    later = _switch(*others)
    return inline(
        lambda kind, a, b, c, d: later(kind - 1, a, b, c, d) if kind else first(a, b, c, d)
    )


goal_rows = _switch(*(kind.rows for kind in KINDS))
goal_cost = _switch(*(kind.cost for kind in KINDS))
