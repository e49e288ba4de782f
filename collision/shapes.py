"""The shapes that links and obstacles are made of. Lengths are in metres."""

from dataclasses import dataclass

import numpy as np

from ulna.common.spatial import Vec


@dataclass(frozen=True)
class Capsule:
    """All points within `radius` of the segment from `start` to `end`, in a link's frame."""

    start: Vec
    end: Vec
    radius: float


MAX_OBSTACLES = 1024
SPHERE, CAPSULE, BOX, PLANE = range(4)  # the values of OBSTACLE's `shape`
# One obstacle, as kernels take it.
OBSTACLE = np.dtype(
    [
        ("shape", "i8"),
        ("center", "f8", 3),
        ("velocity", "f8", 3),
        ("radius", "f8"),
        ("band", "f8"),  # avoidance fades in this far from the surface
        ("bound", "f8"),  # radius of a sphere about `center` that holds it all
        ("extent", "f8", 3),  # capsule: centre to end; box: half its size; plane: its normal
        ("rotation", "f8", (3, 3)),  # of a box
        ("name", "S40"),
    ],
    align=True,
)
