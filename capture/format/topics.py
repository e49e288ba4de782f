"""The ROS 2 messages in a capture.

Each channel is one message of doubles, named as its columns; Ulna reads only these back. Joint
states, poses and transforms are written a second time in the standard types, for other tools, and
so is the cell's URDF.
"""

import re
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ulna.capture.format.cdr import Template
from ulna.capture.format.container import Batch, Topic
from ulna.capture.format.manifest import EVENTS_TOPIC, NOTES_TOPIC, STATE, ChannelInfo
from ulna.kinematics.frame_tree import WORLD, FrameTree
from ulna.shm.layouts import GRIPPER

_POSE_PARTS = ("x", "y", "z", "qx", "qy", "qz", "qw")
_XYZ = "float64 x\nfloat64 y\nfloat64 z"
_TYPES = {
    "builtin_interfaces/Time": "int32 sec\nuint32 nanosec",
    "std_msgs/Header": "builtin_interfaces/Time stamp\nstring frame_id",
    "std_msgs/String": "string data",
    "geometry_msgs/Point": _XYZ,
    "geometry_msgs/Vector3": _XYZ,
    "geometry_msgs/Quaternion": f"{_XYZ}\nfloat64 w",
    "geometry_msgs/Pose": "geometry_msgs/Point position\ngeometry_msgs/Quaternion orientation",
    "geometry_msgs/PoseStamped": "std_msgs/Header header\ngeometry_msgs/Pose pose",
    "geometry_msgs/Transform": (
        "geometry_msgs/Vector3 translation\ngeometry_msgs/Quaternion rotation"
    ),
    "geometry_msgs/TransformStamped": (
        "std_msgs/Header header\nstring child_frame_id\ngeometry_msgs/Transform transform"
    ),
    "tf2_msgs/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "sensor_msgs/JointState": (
        "std_msgs/Header header\nstring[] name\n"
        "float64[] position\nfloat64[] velocity\nfloat64[] effort"
    ),
    "rcl_interfaces/Log": (
        "uint8 DEBUG=10\nuint8 INFO=20\nuint8 WARN=30\nuint8 ERROR=40\nuint8 FATAL=50\n"
        "builtin_interfaces/Time stamp\nuint8 level\nstring name\nstring msg\n"
        "string file\nstring function\nuint32 line"
    ),
}


def _standard(name: str, kind: str) -> Topic:
    needed = [kind]
    for member in needed:
        needed += [t for t in re.findall(r"\w+/\w+", _TYPES[member]) if t not in needed]
    nested = "".join(f"\n{'=' * 80}\nMSG: {t}\n{_TYPES[t]}" for t in needed[1:])
    return Topic(name, kind.replace("/", "/msg/"), f"{_TYPES[kind]}{nested}\n")


EVENTS = _standard(EVENTS_TOPIC, "rcl_interfaces/Log")
NOTES = _standard(NOTES_TOPIC, "std_msgs/String")
TF = _standard("/tf", "tf2_msgs/TFMessage")
DESCRIPTION = _standard("/robot_description", "std_msgs/String")


def ros_name(word: str) -> str:
    """`word` as a part of a topic's name: letters, digits and underscores, a letter first."""
    word = re.sub(r"[^A-Za-z0-9]+", "_", word).strip("_")
    return word if word[:1].isalpha() else f"n{word}"


def _single(topic: Topic, stamp: int, template: Template) -> Batch:
    stamps = np.array([max(stamp, 0)])
    return Batch(topic, stamps, 0, template.fill(stamps))


def event(stamp: int, process: str, level: int, text: bytes) -> Batch:
    template = Template().stamp().number("B", 20 + 10 * level).string(process).string(text)
    return _single(EVENTS, stamp, template.string("").string("").number("I", 0))


def note(stamp: int, json: bytes) -> Batch:
    return _single(NOTES, stamp, Template().string(json))


def description(urdf: str) -> Batch:
    return _single(DESCRIPTION, 0, Template().string(urdf))


@dataclass(frozen=True)
class View:
    """One topic made from a channel's rows."""

    topic: Topic
    template: Template
    pick: Callable[[Any], Any]

    def batch(self, stamps: Any, seqs: Any, rows: Any) -> Batch:
        return Batch(self.topic, stamps, seqs, self.template.fill(stamps, self.pick(rows)))


def views(info: ChannelInfo, tree: FrameTree | None, has_gripper: bool) -> list[View]:
    """The topics of one channel. `tree` is its owner's, if that is an arm."""
    names = [column for columns in info.fields.values() for column in columns]
    definition = "".join(f"float64 {ros_name(name).lower()}\n" for name in names)
    # ROS tools keep one definition for a type's name, and arms differ in their number of joints.
    layout = ros_name(info.layout).replace("_", "")
    kind = f"ulna_msgs/msg/{layout[0].upper()}{layout[1:]}{zlib.crc32(definition.encode()):08X}"
    found = [View(Topic(info.topic, kind, definition), Template().doubles(len(names)), np.asarray)]

    def take(*fields: str) -> Callable[[Any], Any]:
        index = np.array([names.index(c) for field in fields for c in info.fields[field]])
        return lambda rows: rows[:, index]

    prefix = info.topic.rpartition("/")[0]
    for field, columns in info.fields.items():
        if columns == tuple(f"{field}_{part}" for part in _POSE_PARTS):
            topic = _standard(f"{prefix}/{field}", "geometry_msgs/PoseStamped")
            found.append(View(topic, Template().header(WORLD).doubles(7), take(field)))
    if tree is None:
        return found
    if info.layout == STATE:
        n, q = tree.model.n, take("q")
        template = Template().header("").number("I", n)
        for joint in tree.model.joints:
            template.string(joint.name)
        for _ in range(3):
            template.number("I", n).doubles(n)
        topic = _standard(f"{prefix}/joint_states", "sensor_msgs/JointState")
        found.append(View(topic, template, take("q", "qd", "torque")))
        found.append(_transforms(tree.edges, lambda rows: tree.transforms(q(rows))))
    if info.layout == (GRIPPER.name if has_gripper else STATE) and tree.fingers:
        width = take("gripper_width") if has_gripper else lambda rows: np.zeros(len(rows))
        found.append(_transforms(tree.finger_edges, lambda r: tree.finger_transforms(width(r))))
    return found


def _transforms(edges: Sequence[tuple[str, str]], poses: Callable[[Any], Any]) -> View:
    template = Template().number("I", len(edges))
    for parent, child in edges:
        template.header(parent).string(child).doubles(7)
    return View(TF, template, lambda rows: poses(rows).reshape(len(rows), -1))
