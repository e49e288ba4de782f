"""The shape of a Robotiq 2F gripper, from the dimensions in its manual.

The 2F-85 is 163 mm long and 75 mm thick, 127 mm wide when shut and 149 mm when open, with pads
22 mm broad. Its fingers close along the tip's x axis, and their ends stand REACH beyond the tip.
"""

import numpy as np

from ulna.collision.shapes import Hull

REACH = 0.015  # m
_STROKE = 0.085  # m; a gripper that opens wider is taken to be longer in proportion

# Corners (x, y, depth) in mm, when shut, mirrored in y. Depth runs back from the fingers' ends.
_PAD = (0, 11, 0), (8, 11, 0), (0, 11, 60), (8, 11, 60)
_KNUCKLE = (8, 11, 4), (15, 13, 30), (2, 19.5, 40), (33, 19.5, 44), (36, 19.5, 70), (2, 19.5, 70)
_LINKAGE = [(x, 19.5, d) for x, d in ((4, 58), (57, 58), (64, 80), (64, 94), (52, 125), (0, 125))]
_PALM = (38, 20, 87), (18, 33, 87), (16, 37.5, 105), (38, 18, 174), (16, 37.5, 174)
# Each side's pieces: the part, its corners, and how far it moves as the gripper opens by 1.
_SIDE = ("finger", _PAD, 0.5), ("finger", _KNUCKLE, 0.5), ("linkage", _LINKAGE, 0.2)


def gripper_hulls(stroke: float, length: float) -> tuple[Hull, ...]:
    """In the tip's frame, the palm first. They end at the flange, `length` behind the tip."""
    pieces = [("palm", np.vstack([_PALM, np.multiply(_PALM, (-1, 1, 1))]), 0.0)]
    for side, sign in (("left", 1), ("right", -1)):
        pieces += [(f"{side} {n}", np.multiply(c, (sign, 1, 1)), sign * s) for n, c, s in _SIDE]
    hulls = []
    for name, corners, slide in pieces:
        x, y, depth = np.vstack([corners, corners * (1, -1, 1)]).T / 1000
        z = REACH - depth * max(stroke / _STROKE, 1.0)
        if z.max() > -length:
            points = np.column_stack([x, y, z.clip(min=-length)])
            hulls.append(Hull(points, 0.0, name, (slide, 0.0, 0.0)))
    return tuple(hulls)
