"""Publishes a cell's description and state."""

import math
import time
from collections.abc import Sequence

import numpy as np

from ulna.bridges.ros import messages as ros
from ulna.bridges.ros.frames import Frames, row_of
from ulna.bridges.ros.markers import Markers
from ulna.bridges.ros.node import Node
from ulna.client import Client
from ulna.client.state import State
from ulna.common.ros.messages import Header, JointState, String, Time, stamp
from ulna.common.ros.participant import quality
from ulna.kinematics.export import cell_urdf
from ulna.kinematics.frame_tree import WORLD

_SCENE_EVERY = 5  # states
# By default RViz asks for no latched markers, and it forgets them when its fixed frame changes.
_MARKERS_EVERY = 10 * _SCENE_EVERY
_Edge = tuple[tuple[str, str], Sequence[float]]  # a parent and a child, and x y z qx qy qz qw


class Publisher:
    """With `mesh_files`, the description refers to meshes on this machine."""

    def __init__(self, node: Node, client: Client, frames: Frames, mesh_files: bool) -> None:
        self._node, self._client, self._frames = node, client, frames
        latched, scenery = quality(latched=True, depth=1), client.description["scenery"]
        self._joint_states = node.writer("joint_states", JointState)
        self._tf = node.writer("/tf", ros.TFMessage, quality(depth=100))
        self._status = node.writer("status", String, latched)
        self._markers = node.writer("markers", ros.MarkerArray, latched)
        self._wrenches = {
            arm: node.writer(f"{frames.topics[arm]}/wrench", ros.WrenchStamped)
            for arm in frames.trees
        }
        self._scene, self._count, self._said = Markers(scenery), 0, ""
        self._last_event = client.state().last_event

        description = String(cell_urdf(client.models, scenery, mesh_files))
        node.writer("robot_description", String, latched).write(description)
        fixed: list[_Edge] = []
        for tree in frames.trees.values():
            edges = [*zip(tree.edges, tree.transforms(np.zeros(tree.model.n)), strict=True)]
            fixed += [edges[0], *edges[len(tree.links) :]]
        static = node.writer("/tf_static", ros.TFMessage, latched)
        static.write(_transforms(stamp(time.time()), fixed))

    def publish(self, state: State) -> None:
        """A state that has just been read, and the cell's events up to it."""
        now = stamp(time.time())
        edges = [((WORLD, self._frames.tip(g)), row_of(at)) for g, at in state.groups.items()]
        edges += self._publish_arms(now, state)
        if self._count % _SCENE_EVERY == 0:
            poses, changed = self._scene.update(self._client.obstacles(), state)
            edges += [((WORLD, frame), row_of(at)) for frame, at in poses.items()]
            if changed or self._count % _MARKERS_EVERY == 0:
                self._markers.write(self._scene.message)
        self._count += 1
        self._tf.write(_transforms(now, edges))
        if state.last_event != self._last_event:
            for event in self._client.events(self._last_event):
                self._node.log(event["level"], event["text"])
                self._last_event = event["number"]
        word = "paused" if state.paused and not state.reason else state.state
        self.say_status(f"{word}: {state.reason}" if state.reason else word)

    def say_status(self, text: str) -> None:
        if text != self._said:
            self._status.write(String(text))
            self._said = text

    def _publish_arms(self, now: Time, state: State) -> list[_Edge]:
        names: list[str] = []
        joints, edges = [], []
        for name, tree in self._frames.trees.items():
            arm = state.arms[name]
            width = np.nan_to_num(arm.values.get("gripper_width", 0.0))
            names += [*tree.joints, *(finger.joint for finger in tree.fingers)]
            joints += [*zip(arm.q, arm.qd, arm["torque"], strict=True)]
            joints += [(finger.ratio * width, math.nan, math.nan) for finger in tree.fingers]
            edges += [*zip(tree.edges, tree.transforms(arm.q), strict=True)][1 : len(tree.links)]
            edges += zip(tree.finger_edges, tree.finger_transforms(width), strict=True)
            if (load := arm.values.get("sensor")) is not None:
                wrench = ros.Wrench(ros.Vector3(*load[:3]), ros.Vector3(*load[3:]))
                header = Header(now, f"{name}/flange")
                self._wrenches[name].write(ros.WrenchStamped(header, wrench))
        self._joint_states.write(JointState(Header(now, ""), names, *zip(*joints, strict=True)))
        return edges


def _transforms(now: Time, edges: Sequence[_Edge]) -> ros.TFMessage:
    """Those that are not finite are left out, since tf would complain of each."""
    return ros.TFMessage([
        ros.TransformStamped(
            Header(now, parent), child, ros.Transform(ros.Vector3(*r[:3]), ros.Quaternion(*r[3:]))
        )
        for (parent, child), r in edges
        if math.isfinite(sum(r))
    ])  # fmt: skip
