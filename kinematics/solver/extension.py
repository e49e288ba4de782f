"""Full extension as a stop of the elbow, which keeps the arm on its branch.

An arm that follows a target out of reach straightens, and could then bend again either way. So
while it follows poses, its elbow stops just short of straight, as it would at a joint limit. The
flexion is the angle about the elbow's axis from the upper arm to the forearm. They run between the
hinges on either side of the elbow, which on an arm with offsets are not the arm angle's landmarks.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from ulna.common.jit import Record, inline
from ulna.common.records import aligned_record
from ulna.common.spatial import cross, dot, position_of, rotation_of, sub
from ulna.kinematics.chain import link_point

if TYPE_CHECKING:
    from ulna.kinematics.model import Model

LEAST_FLEXION = 0.01  # rad, which costs a 1 m arm about 0.01 mm of reach
NEARLY_STRAIGHT = 0.03  # rad from that stop
_HYPEREXTENSION = 0.6  # rad; a side with less range than this is no branch, and is left freely
_ALIGNED = 0.02  # the sine or cosine within which two axes count as parallel or square

ELBOW = aligned_record(
    ("link", "i8"),  # 0: the arm has no elbow that straightens
    ("joint", "i8"),
    ("hinge", "i8", 2),  # the links at the far ends of the upper arm and the forearm,
    ("along", "f8", 2),  # and how far along their axes those ends are
    ("side", "i8"),  # the sign of the flexion that is being kept; 0 if none is
    ("least", "f8"),  # the flexion at the stop
    ("room", "f8"),  # from here to there
)


def find_elbow(model: "Model", elbow: Record) -> None:
    """Fill in the elbow's link and hinges. The link stays 0 if the arm has no such elbow."""
    links, at = model.links, model.elbow.link
    poses = model.link_poses(np.zeros(model.n))
    axes, origins = poses[:, :3, 2], poses[:, :3, 3]
    turning = {i for i, link in enumerate(links) if i and not link.prismatic}
    if at not in turning or sum(link.joint == links[at].joint for link in links) > 1:
        return
    for end, (first, second) in enumerate(((at - 1, at - 2), (at + 1, at + 2))):
        if first not in turning:
            return
        if np.linalg.norm(np.cross(axes[at], axes[first])) < _ALIGNED:
            hinge, along = first, 0.0
        elif second in turning and abs(axes[at] @ axes[first]) < _ALIGNED:  # a roll lies between
            lines = np.column_stack([axes[second], axes[first]])
            hinge, along = second, np.linalg.lstsq(lines, origins[first] - origins[second])[0][0]
        else:
            return
        limb = origins[hinge] + along * axes[hinge] - origins[at]
        if np.linalg.norm(np.cross(axes[at], limb)) < 0.05:  # m
            return
        elbow["hinge"][end], elbow["along"][end] = hinge, along
    elbow["link"], elbow["joint"] = at, links[at].joint


@inline
def _flexion(elbow: Record, arm: Record) -> float:
    """In units of the elbow's joint, so that it rises one for one with it."""
    frame = arm.frames.link[elbow.link]
    axis, centre = rotation_of(frame)[2], position_of(frame)
    upper_arm = sub(centre, link_point(arm.frames, elbow.hinge[0], (0.0, 0.0, elbow.along[0])))
    forearm = sub(link_point(arm.frames, elbow.hinge[1], (0.0, 0.0, elbow.along[1])), centre)
    ahead = dot(upper_arm, forearm) - dot(upper_arm, axis) * dot(forearm, axis)
    if ahead < 0.0:  # bent by over a right angle: too far from straight to matter
        return math.inf
    return (
        math.atan(dot(axis, cross(upper_arm, forearm)) / ahead) / arm.chain.multiplier[elbow.link]
    )


@inline
def place_elbow_stop(elbow: Record, arm: Record, wanted: bool) -> None:
    """Note the side to which the elbow is bent, and its room from there to full extension."""
    flexion = _flexion(elbow, arm) if wanted and elbow.link else math.inf
    if math.isinf(flexion):
        elbow.side = 0
    elif not elbow.side and abs(flexion) > 0.5 * LEAST_FLEXION:
        j = elbow.joint
        beyond = arm.upper[j] - arm.q[j] if flexion > 0.0 else arm.q[j] - arm.lower[j]
        if abs(flexion) + beyond > _HYPEREXTENSION:
            elbow.side = 1 if flexion > 0.0 else -1
            elbow.least = min(abs(flexion), LEAST_FLEXION)
    elbow.room = elbow.side * flexion - elbow.least if elbow.side else math.inf


@inline
def room_to_stops(arm: Record, elbow: Record, j: int) -> tuple[float, float]:
    """How far joint j can go down and up."""
    below, above = arm.q[j] - arm.lower[j], arm.upper[j] - arm.q[j]
    if j != elbow.joint:
        return below, above
    room = elbow.room
    return (min(below, room), above) if elbow.side > 0 else (below, min(above, room))
