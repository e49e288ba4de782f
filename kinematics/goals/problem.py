"""The least-squares problem that the goals share, in the hand's null space.

A goal adds rows g with weights w. The step is the hand's solution x plus N'z, where z minimises

    sum w (g . (x + N'z) - wanted)^2  +  regularisation |x + N'z|^2_A  +  damping |z|^2

N is the null space's basis and A the joint weights. As with the hand, damping is in proportion to
the error that remains, so goals that conflict or cannot be met come to rest.
"""

from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.records import aligned_record
from ulna.common.simd import inner
from ulna.common.sizes import MAX_JOINTS
from ulna.common.stack import zero_vector

# A step has three parts, which are solved side by side: the motion that keeps up with moving
# targets, and the whole way that remains to the hand's target and to the goals'. Only the first
# is taken in full.
FEEDFORWARD, TO_HAND, TO_GOALS = range(3)
_LEAST_REGULARISATION = 1e-9

PROBLEM = aligned_record(
    ("part", "f8", (3, MAX_JOINTS)),  # the hand's solution, to which the goals' is added
    ("pace", "f8", (3, MAX_JOINTS)),  # how much of each part the last step meant to take
    ("pull", "f8", (3, MAX_JOINTS)),  # the normal equations: stiffness z = pull, for each part
    ("stiffness", "f8", (MAX_JOINTS, MAX_JOINTS)),  # its lower triangle
    ("damping", "f8"),
    ("regularisation", "f8"),
    ("objectives", "f8"),  # the summed weight of the goals that have a cost in place of rows
    ("obstacle_weight", "f8"),  # the heaviest of obstacle avoidance's rows
)


@inline
def clear_goals(problem: Record, spare: int) -> None:
    problem.damping = problem.objectives = problem.obstacle_weight = 0.0
    problem.regularisation = _LEAST_REGULARISATION
    for a in range(spare):
        problem.pull[0, a] = problem.pull[1, a] = problem.pull[2, a] = 0.0
        for b in range(a + 1):
            problem.stiffness[a, b] = 0.0


@kernel
def add_row(
    problem: Record, arm: Record, row: Any, weight: float, motion: float, lag: float, bend: float
) -> None:
    """Ask that `row . step` follow a target that moved by `motion` and was `lag` ahead before.

    `bend` is about how much the row's value curves, per rad^2 of self-motion.
    """
    n, projected, fastest = arm.n, zero_vector(), 0.0
    by_feedforward = inner(row, problem.part[FEEDFORWARD], n)
    by_hand = inner(row, problem.part[TO_HAND], n)
    for j in range(n if motion else 0):
        fastest += abs(row[j]) * arm.max_step[j]
    if abs(motion) > 2.0 * fastest:  # a jump
        motion, lag = 0.0, lag + motion
    for a in range(arm.spare):
        projected[a] = inner(row, arm.null[a], n)
        weighted = weight * projected[a]
        for b in range(a + 1):
            problem.stiffness[a, b] += weighted * projected[b]
        problem.pull[FEEDFORWARD, a] += weighted * (motion - by_feedforward)
        problem.pull[TO_HAND, a] -= weighted * by_hand
        problem.pull[TO_GOALS, a] += weighted * lag
    problem.damping += weight * abs(lag) * bend


@kernel
def add_joint(
    problem: Record, arm: Record, j: int, weight: float, motion: float, lag: float
) -> None:
    """`add_row` for the row that picks out joint j."""
    if abs(motion) > 2.0 * arm.max_step[j]:
        motion, lag = 0.0, lag + motion
    if arm.failed[j]:
        return
    for a in range(arm.spare):
        weighted = weight * arm.null[a, j]
        for b in range(a + 1):
            problem.stiffness[a, b] += weighted * arm.null[b, j]
        problem.pull[FEEDFORWARD, a] += weighted * (motion - problem.part[FEEDFORWARD, j])
        problem.pull[TO_HAND, a] -= weighted * problem.part[TO_HAND, j]
        problem.pull[TO_GOALS, a] += weighted * lag
    problem.damping += 0.25 * weight * abs(lag)


@inline
def soften(problem: Record, weight: float) -> None:
    """Give a goal whose weight fades to zero something to fade against: only ratios count."""
    problem.regularisation = max(problem.regularisation, min(0.01, 1000.0 * weight))
