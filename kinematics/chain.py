"""Forward kinematics and Jacobians of a serial chain.

Link 0 is the fixed base. Every later link turns about, or slides along, its own z axis by
`multiplier * q[joint] + offset`, so a mimic joint is just a second link on the same joint.
"""

import math
from typing import Any

import numpy as np

from ulna.common.jit import Record, inline, kernel
from ulna.common.sizes import MAX_JOINTS
from ulna.common.spatial import (
    ZERO,
    Vec,
    add,
    compose,
    cross,
    dot,
    position_of,
    put_pose,
    rotate,
    rotation_of,
    scale,
    sub,
    vec,
)

MAX_LINKS = MAX_JOINTS + 8
GRAVITY = 9.81  # m/s^2, along -z of the frame that the chain is expressed in
SHOULDER, ELBOW, WRIST = range(3)

CHAIN = np.dtype(
    [
        ("joints", "i8"),
        ("links", "i8"),
        ("parent_T_link", "f8", (MAX_LINKS, 3, 4)),
        ("joint", "i8", MAX_LINKS),
        ("prismatic", "u1", MAX_LINKS),
        ("multiplier", "f8", MAX_LINKS),
        ("offset", "f8", MAX_LINKS),
        ("mass", "f8", MAX_LINKS),
        ("com", "f8", (MAX_LINKS, 3)),
        ("link_T_tip", "f8", (3, 4)),
        ("landmark_link", "i8", 3),  # shoulder, elbow, wrist
        ("landmark", "f8", (3, 3)),  # each in its link's frame
        ("reference", "f8", 3),  # the arm angle is measured from this direction
    ],
    align=True,
)
# Where everything is, in the base frame, at one joint vector.
FRAMES = np.dtype([("link", "f8", (MAX_LINKS, 3, 4)), ("tip", "f8", (3, 4))], align=True)


@kernel
def forward(chain: Record, q: Any, frames: Record) -> None:
    """Place every link and the tip."""
    r, p = rotation_of(chain.parent_T_link[0]), position_of(chain.parent_T_link[0])
    put_pose(frames.link[0], r, p)
    for i in range(1, chain.links):
        p = add(p, rotate(r, position_of(chain.parent_T_link[i])))
        r = compose(r, rotation_of(chain.parent_T_link[i]))
        travel = chain.multiplier[i] * q[chain.joint[i]] + chain.offset[i]
        if chain.prismatic[i]:
            p = add(p, scale(r[2], travel))
        else:
            c, s = math.cos(travel), math.sin(travel)
            r = (add(scale(r[0], c), scale(r[1], s)), sub(scale(r[1], c), scale(r[0], s)), r[2])
        put_pose(frames.link[i], r, p)
    tip = chain.link_T_tip
    put_pose(frames.tip, compose(r, rotation_of(tip)), add(p, rotate(r, position_of(tip))))


@inline
def link_point(frames: Record, link: int, local: Vec) -> Vec:
    """A point fixed to a link, in the base frame."""
    return add(position_of(frames.link[link]), rotate(rotation_of(frames.link[link]), local))


@inline
def link_twist(chain: Record, frames: Record, i: int, point: Vec) -> tuple[Vec, Vec]:
    """The linear velocity at `point`, and the angular one, that link i's joint gives per unit."""
    axis = scale(rotation_of(frames.link[i])[2], chain.multiplier[i])
    if chain.prismatic[i]:
        return axis, ZERO
    return cross(axis, sub(point, position_of(frames.link[i]))), axis


@kernel
def jacobian(chain: Record, frames: Record, link: int, point: Vec, out: Any) -> None:
    """Fill out[:6, :n] for `point`, carried by `link`: base axes, linear rows first."""
    for row in range(6):
        for j in range(chain.joints):
            out[row, j] = 0.0
    for i in range(1, link + 1):
        linear, angular = link_twist(chain, frames, i, point)
        for row in range(3):
            out[row, chain.joint[i]] += linear[row]
            out[row + 3, chain.joint[i]] += angular[row]


@kernel
def add_gradient(
    chain: Record, frames: Record, link: int, point: Vec, direction: Vec, row: Any
) -> None:
    """Add to `row` the derivative of direction . point by each joint."""
    for i in range(1, link + 1):
        row[chain.joint[i]] += dot(direction, link_twist(chain, frames, i, point)[0])


@kernel
def gravity_torque(chain: Record, frames: Record, out: Any) -> None:
    """The joint torques that hold the chain up, summed from the tip inwards."""
    for j in range(chain.joints):
        out[j] = 0.0
    mass, moment = 0.0, ZERO
    for i in range(chain.links - 1, 0, -1):
        mass += chain.mass[i]
        moment = add(moment, scale(link_point(frames, i, vec(chain.com[i])), chain.mass[i]))
        if mass > 0.0:
            lift = link_twist(chain, frames, i, scale(moment, 1.0 / mass))[0][2]
            out[chain.joint[i]] += GRAVITY * mass * lift
