"""Changes of settings. Old goals fade out, new ones fade in, and weights slide across."""

from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.kinematics.solver.state import MAX_GOALS


@kernel
def adopt(memory: Any, at_once: bool) -> None:
    """Match `settings.goals` to the goals in play. One that stays keeps what it was holding."""
    s = memory[0]
    settings = s.settings
    for i in range(s.slot_count):
        s.slots[i].source = -1
    for g in range(settings.goal_count):
        for i in range(s.slot_count):
            if s.slots[i].source < 0 and s.slots[i].goal.key == settings.goals[g].key:
                s.slots[i].source = g
                break
    for g in range(settings.goal_count):
        faintest, found = -1, False
        for i in range(s.slot_count):
            found |= s.slots[i].source == g
            if s.slots[i].source < 0 and (
                faintest < 0 or s.slots[i].share < s.slots[faintest].share
            ):
                faintest = i
        if found:
            continue
        if s.slot_count < 2 * MAX_GOALS:
            faintest = s.slot_count
            s.slot_count += 1
        slot = s.slots[faintest]
        slot.source, slot.share, slot.goal = g, 0.0, settings.goals[g]
    s.blend_left = 1.0 if at_once else max(settings.blend / s.dt, 1.0)
    if at_once:
        blend(s)


@inline
def _slide(weight: float, wanted: float, fraction: float) -> float:
    """By equal ratios, since only the ratios of weights count. The offset lets one reach zero."""
    if fraction == 1.0 or weight == wanted:
        return wanted
    return max((weight + 1e-3) * ((wanted + 1e-3) / (weight + 1e-3)) ** fraction - 1e-3, 0.0)


@kernel
def blend(s: Record) -> None:
    """One tick of the way to the settings."""
    settings, fraction = s.settings, min(1.0 / s.blend_left, 1.0)
    s.blend_left = max(s.blend_left - 1.0, 0.0)
    s.avoidance += fraction * (settings.avoidance - s.avoidance)
    for j in range(s.n):
        s.joint_weights[j] *= (settings.joint_weights[j] / s.joint_weights[j]) ** fraction
    kept = 0
    for i in range(s.slot_count):
        slot = s.slots[i]
        slot.share += fraction * ((slot.source >= 0) - slot.share)
        if slot.source >= 0:
            goal, wanted = slot.goal, settings.goals[slot.source]
            goal.weight = _slide(goal.weight, wanted.weight, fraction)
            for j in range(s.n):
                goal.gains[j] = _slide(goal.gains[j], wanted.gains[j], fraction)
        if slot.source >= 0 or fraction < 1.0:
            if kept < i:
                s.slots[kept] = slot
            kept += 1
    s.slot_count = kept
