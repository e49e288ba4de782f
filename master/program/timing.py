"""Times a step's joint curve: at its tool speed, in its duration, or as fast as it can go."""

from collections.abc import Sequence
from dataclasses import replace

from ulna.common.poses import Array
from ulna.master.program.draft import Draft
from ulna.master.scenario.steps import Step
from ulna.planning.spline import Spline
from ulna.planning.timing.limits import Limits
from ulna.planning.timing.parameterisation import Samples, timed
from ulna.planning.timing.tool_speed import ToolSpeed, at_tool_speed


def timed_route(
    draft: Draft, step: Step, arms: Sequence[Limits], pieces: Sequence[Array | Spline]
) -> Samples:
    if not step.tool_speed:
        t, q, qd = timed(arms, pieces)
        stretch = max((step.duration or 0.0) / t[-1], 1.0)
        return t * stretch, q, qd / stretch
    fastest = (arm.limits(draft.scenario.control.period).most for arm in draft.rehearsal_arms())
    arms = [replace(arm, most=most) for arm, most in zip(arms, fastest, strict=True)]
    wanted = ToolSpeed(*step.tool_speed)
    samples, slowed = at_tool_speed(arms, pieces, wanted, draft.goal["hand_T_object"])
    draft.warn(slowed)
    return samples
