"""How a Robotiq 2F gripper and a Franka Hand are drawn. `gripper.py` has their dimensions."""

import math
from dataclasses import replace

import numpy as np

from ulna.common.poses import pose
from ulna.kinematics.gripper import HAND_LENGTH, HAND_RPY, REACH, STROKE
from ulna.kinematics.parts import Colour, Visual
from ulna.kinematics.primitives import BLACK, GREY, WHITE, box, cylinder

_HALF_TURN = pose(rpy=(0.0, 0.0, math.pi))


def gripper_visuals(stroke: float, length: float) -> tuple[Visual, ...]:
    """In the tip's frame. The palm ends at the flange, `length` behind the tip."""
    stretch = max(stroke / STROKE, 1.0)

    def z(depth: float) -> float:
        """Of a point that is `depth` mm back from the fingers' ends."""
        return REACH - depth * stretch / 1000

    def bar(start: tuple[int, int], end: tuple[int, int], section: tuple[int, int]) -> Visual:
        """Between two points, each x and depth, with a thickness and a breadth: all in mm."""
        a, b = (np.array([x / 1000, 0.0, z(depth)]) for x, depth in (start, end))
        at = pose((a + b) / 2, (0.0, math.atan2(b[0] - a[0], b[2] - a[2]), 0.0))
        return box(at, [*np.divide(section, 1000), math.dist(a, b)], BLACK, 0.003)

    # The linkage leans over as the finger slides: each of its bars turns about its middle.
    side = (
        replace(bar((3, 0), (3, 38), (6, 22)), colour=GREY, rounding=0.001, slide=(0.5, 0, 0)),
        replace(bar((9, 4), (9, 56), (7, 18)), slide=(0.5, 0, 0)),
        replace(bar((3, 54), (32, 54), (16, 27)), slide=(0.5, 0, 0)),
        replace(bar((24, 52), (54, 96), (12, 36)), slide=(0.32, 0, 0), swing=(0, 6.0, 0)),
        replace(bar((8, 52), (14, 100), (9, 38)), slide=(0.25, 0, 0), swing=(0, 8.0, 0)),
        replace(bar((56, 92), (26, 114), (14, 24)), slide=(0.08, 0, 0)),
    )
    back = max(z(174), -length)
    palm = [bar((0, 80), (0, 130), (76, 44))]
    if back < z(120):
        palm += [cylinder((0, 0, back), (0, 0, z(112)), (0.0375, 0.0375), BLACK, 0.006)]
        palm += [cylinder((0, 0, back), (0, 0, back + 0.008), (0.038, 0.038), GREY)]
    parts = (*palm, *side, *(part.transformed(_HALF_TURN) for part in side))
    return tuple(replace(part, hand=True) for part in parts if part.link_T_visual[2, 3] > -length)


def franka_hand_visuals(length: float) -> tuple[Visual, ...]:
    """In the flange frame. A tip more than HAND_LENGTH from it means longer fingers."""
    end = 112.4 + 1000 * max(length - HAND_LENGTH, 0.0)

    def block(
        x: float, y: tuple[float, float], z: tuple[float, float], colour: Colour, edge: float
    ) -> Visual:
        """Its thickness along x, its ends along y and z, and the radius of its edges, in mm."""
        centre, size = np.array([0, sum(y), sum(z)]) / 2, np.array([x, y[1] - y[0], z[1] - z[0]])
        return box(pose(centre / 1000), size / 1000, colour, edge / 1000)

    palm = (
        cylinder((0, 0, 0), (0, 0, 0.03), (0.0315, 0.029), WHITE, 0.004),
        block(44, (-102, 102), (4, 54), WHITE, 15),
        block(36, (-98, 98), (34, 64), GREY, 8),
        block(24, (-88, 88), (56, 66), BLACK, 2),
    )
    finger = [
        replace(part, slide=(0.0, 0.5, 0.0))
        for part in (
            block(21, (3, 26), (60, 80), WHITE, 3),
            block(18, (3, 15), (70, end - 1), WHITE, 3),
            block(17.5, (0, 6), (end - 18, end), BLACK, 1.5),
        )
    ]
    parts = (*palm, *finger, *(part.transformed(_HALF_TURN) for part in finger))
    return tuple(replace(part, hand=True).transformed(pose(rpy=HAND_RPY)) for part in parts)
