"""The axes of a pose, and what to tell the user of an arm that has too few joints for them."""

import json
from collections.abc import Sequence
from itertools import combinations
from typing import Literal, get_args

Axis = Literal["x", "y", "z", "rx", "ry", "rz"]
AXES = get_args(Axis)

# The sets of axes worth freeing, smallest first. Most such arms cannot choose their heading, rz.
ROTATIONS = [axes for count in (1, 2, 3) for axes in combinations(("rz", "ry", "rx"), count)]


def too_few_joints(name: str, joints: int) -> str:
    has = f"{name} has {joints} joint{'s' * (joints > 1)}"
    return f"{has}, too few to hold the hand's whole orientation as well as its position"


def free_key(axes: Sequence[str], frame: str = "world") -> str:
    """The line of a scenario that frees these axes."""
    in_tool = ', hand_axes = "tool"' if frame == "tool" else ""
    return f"redundancy = {{ free = {json.dumps(sorted(axes))}{in_tool} }}"
