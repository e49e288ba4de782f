"""Moves the reference at a smoothed twist, and keeps it on its line when the arm cannot follow."""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import (
    ZERO,
    Vec,
    add,
    cross,
    dot,
    position_of,
    put,
    rotate,
    rotation_of,
    scale,
    sub,
    vec,
)
from ulna.common.stack import zero_twist
from ulna.kinematics.solver.interface import arm_of
from ulna.shm.goals import TOOL_TWISTS
from ulna.trajectory import smoothing
from ulna.trajectory.behaviours.state import angular
from ulna.trajectory.records import LEVER
from ulna.trajectory.stream.values import ELBOW
from ulna.trajectory.windup import overrun, safe_share, stopping_ticks

_GENTLEST = 0.2  # m/s^2 at which a twist slows, however slowly the joints brake


@inline
def _followable(f: Record, solver: Any, shift: Vec, turn: Vec) -> tuple[Vec, Vec]:
    """The step, slowing no faster than the joints can, and short of any singularity."""
    last_shift, last_turn = vec(f.step), angular(f.step)
    last2 = dot(last_shift, last_shift) + LEVER**2 * dot(last_turn, last_turn)
    kept = (dot(shift, last_shift) + LEVER**2 * dot(turn, last_turn)) / (last2 + 1e-300)
    ticks = min(stopping_ticks(solver), math.sqrt(last2) / (_GENTLEST * f.dt**2))
    more = max(1.0 - 1.0 / ticks - kept, 0.0) if ticks > 1.0 else 0.0
    shift, turn = add(shift, scale(last_shift, more)), add(turn, scale(last_turn, more))
    lever = sub(position_of(arm_of(solver).pose), position_of(f.pose)) if f.carried else ZERO
    share = safe_share(solver, add(shift, cross(turn, lever)), turn, True)
    return scale(shift, share), scale(turn, share)


@kernel
def follow_twist(f: Record, stream: Record, solver: Any, hand: Any) -> None:
    """`hand` is where the hand got to. Here `f.step` is a shift and a turn."""
    shift, turn = vec(f.step), angular(f.step)
    share = overrun(solver, hand, f.pose, shift, turn, True)
    smoothing.displace(f.pose, scale(shift, -share), scale(turn, -share))

    asked = zero_twist()
    for j in range(ELBOW + 1):
        asked[j] = smoothing.output(f.smoother, j) * f.override * f.dt
    shift, turn = vec(asked), angular(asked)
    if stream.kind == TOOL_TWISTS:
        shift, turn = rotate(rotation_of(f.pose), shift), rotate(rotation_of(f.pose), turn)
    shift, turn = _followable(f, solver, shift, turn)
    smoothing.displace(f.pose, shift, turn)
    put(f.step, shift)
    put(f.step[3:], turn)
    f.step[ELBOW] = asked[ELBOW]
    f.reference[ELBOW] += f.step[ELBOW]
