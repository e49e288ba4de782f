"""A cell's arms as ROS tools see them: named frames, each placed in its parent's.

Captures, the ROS 2 bridge and `cell_urdf` all take their names from here, so that they agree.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ulna.collision.shapes import Hull
from ulna.common.poses import Array, inverse
from ulna.common.spatial import Vec, quaternion, rotation_of
from ulna.kinematics.model import Model

WORLD = "world"
Scenery = Sequence[Mapping[str, Any]]


class Finger(NamedTuple):
    """A part of a gripper that slides on the last link. Its joint is at `ratio` times the width."""

    frame: str
    joint: str
    slide: Vec  # in the last link's frame, for each metre that the gripper opens

    @property
    def ratio(self) -> float:
        return math.hypot(*self.slide)


class FrameTree:
    """One arm's frames, each called `<arm>/<name>`: its links, `flange`, `tip` and `finger1`...

    `joints` has the names of the model's joints in the cell's URDF. `edges` and `finger_edges` have
    the (parent, child) of each row of `transforms` and of `finger_transforms`.
    """

    def __init__(self, arm: str, model: Model, joints: Sequence[str]) -> None:
        self.model, self.joints, links = model, list(joints), model.links
        flange = model.frame("flange").link_T_frame
        self.fixed = {f"{arm}/flange": flange, f"{arm}/tip": inverse(flange) @ model.link_T_tip}
        taken = {*self.fixed}
        self.links = [unique(f"{arm}/{link.name}", taken) for link in links]
        slides = dict.fromkeys(hull.slide for hull in links[-1].hulls if any(hull.slide))
        self.fingers = [
            Finger(name := unique(f"{arm}/finger{i}", taken), unique(name, {*joints}), slide)
            for i, slide in enumerate(slides, 1)
        ]
        self.edges = [*pairwise((WORLD, *self.links, *self.fixed))]
        self.finger_edges = [(self.links[-1], finger.frame) for finger in self.fingers]

        self._origins = np.array([*(link.parent_T_link for link in links), *self.fixed.values()])
        self._still = np.array([quaternion(rotation_of(pose)) for pose in self._origins])
        self._turned = self._still[:, [1, 0, 3, 2]] * (1, -1, 1, -1)  # half a turn about z later
        moving = [(link.joint, link.multiplier, link.offset, link.prismatic) for link in links[1:]]
        joint, *self._motion = np.pad(moving, ((1, len(self.fixed)), (0, 0))).T
        self._joint = joint.astype(int)

    def transforms(self, q: ArrayLike) -> Array:
        """A row `x y z qx qy qz qw` for each of `edges`, in metres. `q` may be N x n."""
        multiplier, offset, prismatic = self._motion
        with np.errstate(invalid="ignore", over="ignore"):  # a bad reading is passed on as it came
            travel = np.asarray(q, float)[..., self._joint] * multiplier + offset
            slid, half = (travel * prismatic)[..., None], (travel * (1 - prismatic) / 2)[..., None]
            position = self._origins[:, :3, 3] + slid * self._origins[:, :3, 2]
            rotation = np.cos(half) * self._still + np.sin(half) * self._turned
        return np.concatenate((position, rotation), axis=-1)

    def finger_transforms(self, width: ArrayLike = 0.0) -> Array:
        """The same for `finger_edges`, at one opening of the gripper in metres, or at N.

        A width that is not known (NaN) counts as shut.
        """
        rows = np.zeros((*np.shape(width), len(self.fingers), 7))
        slides = np.reshape([finger.slide for finger in self.fingers], (-1, 3))
        rows[..., :3], rows[..., 6] = np.multiply.outer(np.nan_to_num(width), slides), 1.0
        return rows


def frame_trees(models: Mapping[str, Model], scenery: Scenery = ()) -> dict[str, FrameTree]:
    """Each arm's frames. `scenery`, as a client or a capture gives it, has the tools and grippers.

    Joints keep their names, unless two arms share one. Then every joint is `<arm>/<joint>`.
    """
    counts = Counter(joint.name for model in models.values() for joint in model.joints)
    shared = any(count > 1 for count in counts.values())
    hands = {thing["arm"]: thing["hulls"] for thing in scenery if thing["kind"] == "hand"}
    trees = {}
    for arm, model in models.items():
        joints = [f"{arm}/{joint.name}" if shared else joint.name for joint in model.joints]
        trees[arm] = FrameTree(arm, _with_hand(model, hands.get(arm, ())), joints)
    return trees


def _with_hand(model: Model, hand: Sequence[Mapping[str, Any]]) -> Model:
    *links, last = model.links
    hulls = [Hull(np.array(h["points"]), h["radius"], slide=tuple(h["slide"])) for h in hand]
    return replace(model, links=(*links, replace(last, hulls=(*last.hulls, *hulls))))


def unique(name: str, taken: set[str]) -> str:
    """`name`, with underscores after it until it is new. It is added to `taken`."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name
