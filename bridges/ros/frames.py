"""A cell's names in ROS, and where its frames are."""

from collections.abc import Sequence

import numpy as np

from ulna.capture.format.topics import ros_name
from ulna.client import Client
from ulna.client.state import State
from ulna.common.errors import InputError, choose_from
from ulna.common.poses import Array
from ulna.common.spatial import quaternion, rotation_of
from ulna.kinematics.frame_tree import WORLD, frame_trees, unique


class Frames:
    """`trees` has each arm's frames. `topics` has each arm's or group's name in topics."""

    def __init__(self, client: Client) -> None:
        about = client.description
        self.trees = frame_trees(client.models, about["scenery"])
        taken: set[str] = set()
        self.topics = {u: unique(ros_name(u), taken) for u in (*self.trees, *about["groups"])}

    def tip(self, unit: str) -> str:
        """The frame that an arm's or a group's commands move."""
        return f"{unit}/tip" if unit in self.trees else f"{unit}/object"

    def pose(self, frame: str, state: State) -> Array:
        """A frame's measured 4x4 pose in the world. No name means the world."""
        if frame in ("", WORLD):
            return np.eye(4)
        known = {WORLD: np.eye(4)} | {self.tip(name): at for name, at in state.groups.items()}
        for arm, tree in self.trees.items():
            poses = [*tree.model.link_poses(state.arms[arm].q)]
            for origin in tree.fixed.values():
                poses.append(poses[-1] @ origin)
            known |= zip((*tree.links, *tree.fixed), poses, strict=True)
        if frame not in known:
            raise InputError(f"the frame '{frame[:80]}' is not known", choose_from(frame, known))
        return known[frame]


def row_of(pose: Array) -> Sequence[float]:
    """`x y z qx qy qz qw` of a 4x4 pose."""
    return [*pose[:3, 3], *quaternion(rotation_of(pose))]
