"""The shapes of a Robotiq 2F gripper and of a Franka Hand, from published dimensions.

The 2F-85 is 163 mm long and 75 mm thick, 123 mm wide when shut and 148 mm when open, with pads
22 mm broad. Its palm is 85 mm wide, and 73 mm from their ends. (These are from ROS-Industrial's
model.) Its fingers close along the tip's x axis, and their ends stand REACH beyond the tip.

The Hand is 208 mm wide, and its fingers close along its y axis, which is turned 45 deg from the
flange's. Their pads are 17.5 mm broad, and end 9 mm beyond its centre point.
"""

import math

import numpy as np

from ulna.collision.shapes import Hull
from ulna.common.poses import pose

REACH = 0.015  # m
STROKE = 0.085  # m; a gripper that opens wider is taken to be longer in proportion

# Corners (x, y, depth) in mm, when shut, mirrored in y. Depth runs back from the fingers' ends.
_PAD = (0, 11, 0), (8, 11, 0), (0, 11, 60), (8, 11, 60)
_KNUCKLE = (11, 11, 4), (15, 13, 30), (2, 19.5, 40), (33, 19.5, 44), (36, 19.5, 70), (2, 19.5, 70)
_LINKAGE = [(x, 19.5, d) for x, d in ((4, 58), (57, 58), (64, 80), (64, 94), (52, 125), (0, 125))]
_PALM = (24, 20, 72), (43, 20, 100), (16, 37.5, 115), (42, 20, 130), (38, 18, 174), (16, 37.5, 174)
# Each side's pieces: the part, its corners, and how far it moves as the gripper opens by 1.
_SIDE = ("finger", _PAD, 0.5), ("finger", _KNUCKLE, 0.5), ("linkage", _LINKAGE, 0.2)

HAND_RPY, HAND_LENGTH = (0.0, 0.0, -math.pi / 4), 0.1034  # from the flange to its centre point
HAND_MASS, HAND_COM = 0.73, (-0.01, 0.0, 0.03)  # in the flange frame, as Desk has them
# Corners (x, y, z) in mm from the flange, when shut, mirrored in x
_HAND_PALM = (32.5, 30, 0), (28, 84, -8), (24, 104, 0), (22, 102, 45), (17, 98, 66)
_HAND_PLUG = (4, -44, -26), (4, -90, -26), (4, -104, -14), (24, -104, 0), (28, -44, -8)
_HAND_ROOT = (11, 2, 58), (11, 26, 58), (11, 26, 80), (11, 11, 80), (9, 14, 99), (9, 6, 95)
_HAND_PAD = (8.75, 0, 94.4), (8.75, 15.2, 94.4), (8.75, 0, 112.9), (8.75, 15.2, 112.9)


def gripper_hulls(stroke: float, length: float) -> tuple[Hull, ...]:
    """In the tip's frame, the palm first. They end at the flange, `length` behind the tip."""
    pieces = [("palm", np.vstack([_PALM, np.multiply(_PALM, (-1, 1, 1))]), 0.0)]
    for side, sign in (("left", 1), ("right", -1)):
        pieces += [(f"{side} {n}", np.multiply(c, (sign, 1, 1)), sign * s) for n, c, s in _SIDE]
    hulls = []
    for name, corners, slide in pieces:
        x, y, depth = np.vstack([corners, corners * (1, -1, 1)]).T / 1000
        z = REACH - depth * max(stroke / STROKE, 1.0)
        if z.max() > -length:
            points = np.column_stack([x, y, z.clip(min=-length)])
            hulls.append(Hull(points, 0.0, name, (slide, 0.0, 0.0)))
    return tuple(hulls)


def franka_hand_hulls(length: float) -> tuple[Hull, ...]:
    """In the flange frame. A tip more than HAND_LENGTH from it means longer fingers."""
    pad = np.array(_HAND_PAD)
    pad[2:, 2] += 1000 * max(length - HAND_LENGTH, 0.0)
    palm = np.vstack([_HAND_PALM, np.multiply(_HAND_PALM, (1, -1, 1))])
    pieces = [("palm", palm, 0.0), ("palm", np.array(_HAND_PLUG), 0.0)]
    for name, sign in (("left finger", 1), ("right finger", -1)):
        pieces += [(name, np.multiply(c, (1, sign, 1)), sign / 2) for c in (pad, _HAND_ROOT)]
    flange_T_hand = pose(rpy=HAND_RPY)
    return tuple(
        Hull(np.vstack([c, c * (-1, 1, 1)]) / 1000, 0.0, name, (0.0, slide, 0.0)).transformed(
            flange_T_hand
        )
        for name, c, slide in pieces
    )
