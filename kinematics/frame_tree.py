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
from ulna.common.spatial import ZERO, Vec, position_of, quaternion, rotation_of, vec
from ulna.kinematics.arm import with_tool_visuals
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Link, Visual
from ulna.kinematics.storage import visuals_from_list

WORLD = "world"
Scenery = Sequence[Mapping[str, Any]]
Part = Visual | Hull


class Finger(NamedTuple):
    """A frame that moves as the gripper opens. Its joint is at `ratio` times the width.

    It has a `slide` or a `swing`, as a `Visual` does, and turns about its origin, the `pivot`.
    """

    parent: str
    frame: str
    joint: str
    slide: Vec
    swing: Vec
    pivot: Vec

    @property
    def ratio(self) -> float:
        return math.hypot(*self.slide, *self.swing)


class FrameTree:
    """One arm's frames, each called `<arm>/<name>`: its links, `flange`, `tip` and `finger1`...

    `joints` has the names of the model's joints in the cell's URDF. `edges` and `finger_edges` have
    the (parent, child) of each row of `transforms` and of `finger_transforms`.
    """

    def __init__(
        self, arm: str, model: Model, joints: Sequence[str], hand: Mapping[str, Any]
    ) -> None:
        self.model, self.joints, links = model, list(joints), model.links
        flange = model.frame("flange").link_T_frame
        self.fixed = {f"{arm}/flange": flange, f"{arm}/tip": inverse(flange) @ model.link_T_tip}
        self._arm, self._hand, self._taken = arm, hand, {*self.fixed}
        self.links = [unique(f"{arm}/{link.name}", self._taken) for link in links]
        self._fingers: dict[tuple[Any, ...], Finger] = {}
        for part in (*self.parts(-1, mesh_files=False), *self.parts(-1, mesh_files=True)):
            self.finger_of(part)
        self.fingers = list(self._fingers.values())
        self.edges = [*pairwise((WORLD, *self.links, *self.fixed))]
        self.finger_edges = [(finger.parent, finger.frame) for finger in self.fingers]

        self._origins = np.array([*(link.parent_T_link for link in links), *self.fixed.values()])
        self._still = np.array([quaternion(rotation_of(pose)) for pose in self._origins])
        self._turned = self._still[:, [1, 0, 3, 2]] * (1, -1, 1, -1)  # half a turn about z later
        moving = [(link.joint, link.multiplier, link.offset, link.prismatic) for link in links[1:]]
        joint, *self._motion = np.pad(moving, ((1, len(self.fixed)), (0, 0))).T
        self._joint = joint.astype(int)

    def parts(self, index: int, mesh_files: bool) -> list[Part]:
        """What is drawn on `model.links[index]`. Without `mesh_files`, hulls stand for meshes."""
        link = self.model.links[index]
        hand = self._hand if link is self.model.links[-1] else {}
        usable = replace(link, visuals=()) if link.meshes and not mesh_files else link
        return drawn_parts(usable, *hand_shapes(hand))

    def finger_of(self, part: Part) -> Finger | None:
        """The frame that carries one of the last link's parts, unless that is the link's own."""
        finger = self._finger(self.links[-1], part.slide, ZERO, ZERO) if any(part.slide) else None
        if isinstance(part, Visual) and any(part.swing):
            parent = finger.frame if finger else self.links[-1]
            finger = self._finger(parent, ZERO, part.swing, position_of(part.link_T_visual))
        return finger

    def _finger(self, parent: str, *motion: Vec) -> Finger:
        key = parent, *np.round(motion, 9).flat
        if key not in self._fingers:
            frame = unique(f"{self._arm}/finger{len(self._fingers) + 1}", self._taken)
            self._fingers[key] = Finger(parent, frame, unique(frame, {*self.joints}), *motion)
        return self._fingers[key]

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
        known = np.nan_to_num(np.asarray(width, float), posinf=0.0, neginf=0.0)
        rows = np.empty((*known.shape, len(self.fingers), 7))
        for i, finger in enumerate(self.fingers):
            half = known * math.hypot(*finger.swing) / 2
            rows[..., i, :3] = np.multiply.outer(known, finger.slide) + finger.pivot
            rows[..., i, 3:6] = np.multiply.outer(np.sin(half) / finger.ratio, finger.swing)
            rows[..., i, 6] = np.cos(half)
        return rows


def frame_trees(models: Mapping[str, Model], scenery: Scenery = ()) -> dict[str, FrameTree]:
    """Each arm's frames. `scenery`, as a client or a capture gives it, has the tools and grippers.

    Joints keep their names, unless two arms share one. Then every joint is `<arm>/<joint>`.
    """
    counts = Counter(joint.name for model in models.values() for joint in model.joints)
    shared = any(count > 1 for count in counts.values())
    hands = {thing["arm"]: thing for thing in scenery if thing["kind"] == "hand"}
    trees = {}
    for arm, model in models.items():
        joints = [f"{arm}/{joint.name}" if shared else joint.name for joint in model.joints]
        trees[arm] = FrameTree(arm, model, joints, hands.get(arm, {}))
    return trees


def hand_shapes(hand: Mapping[str, Any]) -> tuple[list[Hull], tuple[Visual, ...]]:
    """The hulls and the visuals of a hand in the scenery: what an arm has beyond its model."""
    hulls = [
        Hull(np.array(hull["points"]), hull["radius"], slide=vec(hull["slide"]))
        for hull in hand.get("hulls", ())
    ]
    return hulls, visuals_from_list(hand.get("visuals", ()))


def drawn_parts(link: Link, hulls: Sequence[Hull] = (), tool: Sequence[Visual] = ()) -> list[Part]:
    """A link with the tool that it carries. Whichever has no visuals is drawn as its hulls."""
    visuals = with_tool_visuals(link, hulls, tool)
    own = link.shapes if all(visual.hand for visual in link.visuals) else ()
    return [*visuals, *own, *(() if any(visual.hand for visual in visuals) else hulls)]


def unique(name: str, taken: set[str]) -> str:
    """`name`, with underscores after it until it is new. It is added to `taken`."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name
