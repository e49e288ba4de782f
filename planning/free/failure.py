"""Says why there is no way from one place to another."""

import numpy as np

from ulna.common.jit import Record
from ulna.common.poses import Array
from ulna.kinematics.chain import MAX_LINKS
from ulna.planning.free.gaps import sides, slacks
from ulna.planning.scene import obstacle_name


def part_name(space: Record, p: int, arms: list[str]) -> str:
    name, arm = space["part"]["name"][p].decode(errors="ignore"), space["part"]["link"][p]
    return f"{name} of {arms[arm // MAX_LINKS]}" if len(arms) > 1 else str(name)


def tightest(space: Record, q: Array, arms: list[str]) -> tuple[float, str, str]:
    """`gap_at` the pair that has least to spare at `q`."""
    return gap_at(space, spare := slacks(space, q), int(spare.argmin()), arms)


def gap_at(space: Record, all_slacks: Array, index: int, arms: list[str]) -> tuple[float, str, str]:
    """For an index into `slacks`: the gap in m, the part that has it, and the other side."""
    p, other, i = sides(space, index)
    gap = float(all_slacks[index] + space["self_margin" if i is None else "margin"])
    if other is not None:
        return gap, part_name(space, p, arms), part_name(space, other, arms)
    name = obstacle_name(space["obstacle"], i or 0)
    if i == space["floor"]:
        gap, name = gap + float(space["obstacle"]["radius"][i]), "the floor"
    return gap, part_name(space, p, arms), name


def how_near(gap: float, part: str, other: str) -> str:
    if gap <= 0:
        return f"{part} touches {other}" + f", {-1e3 * gap:.1f} mm deep" * (gap < -1e-4)
    return f"{part} is {1e3 * gap:.1f} mm from {other}"


def first_obstruction(space: Record, start: Array, goal: Array, arms: list[str]) -> str:
    """What the straight line from `start` to `goal` meets, or "" if it meets nothing."""
    for q in np.linspace(start, goal, 200):
        if slacks(space, q).min(initial=0.0) < 0:
            return tightest(space, q, arms)[2]
    return ""
