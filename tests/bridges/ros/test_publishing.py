"""What is published, as rosbags decodes it and as Pinocchio reads the description. No sockets."""

import dataclasses
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pinocchio
import pytest
import trimesh
from rosbags.typesys import Stores, get_typestore
from support.runs import cell_of, lockstep

from ulna.bridges.ros import messages
from ulna.bridges.ros.frames import Frames
from ulna.bridges.ros.publishing import Publisher
from ulna.common.ros import messages as shared

ROS = get_typestore(Stores.ROS2_JAZZY)
TWO_ARMS = """
[[arm]]
name = "left-arm"
model = "fr3"
start = [0.3, -0.5, 0.2, -2.1, 0.4, 1.6, 0.1]
tool = { position = [0, 0, 0.16], rpy = [0, 0.1, 0.5] }
gripper = {}
[[arm]]
name = "right"
model = "fr3"
mount = { position = [2, 0.3, 0.1], rpy = [0, 0.2, 2] }
start = [0.2, -0.3, -0.5, 0.1, -2, 0.1, 1.5, 0.6]
rail = { axis = [0, 1, 0], travel = [0, 1] }
"""


def ros_type(kind):
    return kind.__idl_typename__.replace("::dds_::", "/").replace("::", "/")[:-1]


class Listener:
    """In the place of a node. `heard` has each topic's messages, decoded from their bytes."""

    def __init__(self, cell):
        self.cell, self.heard, self.log = cell, defaultdict(list), lambda *_: None
        self.frames = Frames(cell)
        self._publisher = Publisher(self, cell, self.frames, mesh_files=False)

    def writer(self, topic, kind, qos=None):
        def write(message):
            self.heard[topic].append(ROS.deserialize_cdr(message.serialize(), ros_type(kind)))

        return SimpleNamespace(write=write)

    def tf(self):
        """Each frame's pose in the world, now."""
        self.heard["/tf"].clear()
        for _ in range(5):
            self._publisher.publish(self.cell.state())
        sent = [*self.heard["/tf_static"], *self.heard["/tf"]]
        edges = {each.child_frame_id: each for message in sent for each in message.transforms}

        def pose(frame):
            if frame == "world":
                return np.eye(4)
            edge = edges[frame].transform
            return pose(edges[frame].header.frame_id) @ matrix(edge.translation, edge.rotation)

        return {frame: pose(frame) for frame in edges}


def matrix(p, r):
    return pinocchio.XYZQUATToSE3(np.array([p.x, p.y, p.z, r.x, r.y, r.z, r.w])).homogeneous


def test_every_message_has_the_fields_and_types_of_ros_own():
    kinds = {k for m in (messages, shared) for k in vars(m).values() if hasattr(k, "__idl__")}
    assert len(kinds) > 30
    for kind in kinds:
        fields = ROS.fielddefs[ros_type(kind)][1]
        assert [f.name for f in dataclasses.fields(kind)] == [name for name, _ in fields], kind
        data = bytes(ROS.serialize_cdr(example(ros_type(kind)), ros_type(kind)))
        assert kind.deserialize(data).serialize() == data, kind


def example(name):
    """A message with something in every field."""

    def value(node, detail):
        if node.name == "NAME":
            return example(detail)
        if node.name == "BASE":
            return {"string": "abcde", "bool": True}.get(detail[0], 3)
        (inner, kind), count = detail
        items = [value(inner, kind)] * (count if node.name == "ARRAY" else 3)
        numbers = inner.name == "BASE" and kind[0] != "string"
        return np.array(items, kind[0].replace("char", "uint8")) if numbers else items

    return ROS.types[name](*(value(*kind) for _, kind in ROS.fielddefs[name][1]))


def test_the_description_the_joint_states_and_tf_agree():
    with lockstep(TWO_ARMS) as cell:
        cell.gripper(0.05, arm="left-arm")
        ros = Listener(cell)
        tf, state = ros.tf(), cell.state()
        for frame in ("right/flange", "left-arm/tip", ros.frames.trees["right"].links[3]):
            assert ros.frames.pose(frame, state) == pytest.approx(tf[frame], abs=1e-9)
    assert list(ros.frames.topics.values()) == ["left_arm", "right"]
    model = pinocchio.buildModelFromXML(ros.heard["robot_description"][0].data)
    joints = ros.heard["joint_states"][-1]
    assert sorted(joints.name) == sorted(model.names[1:])
    positions, data = dict(zip(joints.name, joints.position, strict=True)), model.createData()
    pinocchio.framesForwardKinematics(model, data, np.array([*map(positions.get, model.names[1:])]))
    links = [i for i, frame in enumerate(model.frames) if frame.type == pinocchio.BODY]
    assert {model.frames[i].name for i in links} == {"world", *tf}
    for i in links[1:]:
        assert data.oMf[i].homogeneous == pytest.approx(tf[model.frames[i].name], abs=1e-9)
    for name, arm in state.arms.items():
        assert tf[f"{name}/tip"] == pytest.approx(arm.pose, abs=1e-6)
    pad = np.linalg.solve(tf[ros.frames.trees["left-arm"].links[-1]], tf["left-arm/finger1"])
    assert np.linalg.norm(pad[:3, 3]) == pytest.approx(0.05 / 2, abs=1e-3)


def test_markers_cover_what_the_obstacles_do_and_follow_changes(tmp_path):
    trimesh.creation.box((0.1, 0.2, 0.4)).export(tmp_path / "part.stl")
    turned = {"center": [3, 0, 1], "rpy": [0, np.pi / 2, 0]}
    shapes = {  # each with its size along the world's axes
        "ball": ({"center": [3, 0, 1], "radius": 0.1}, [0.2, 0.2, 0.2]),
        "rod": ({"start": [3, -0.2, 1], "end": [3, 0.2, 1], "radius": 0.1}, [0.2, 0.6, 0.2]),
        "box": ({**turned, "size": [0.1, 0.2, 0.3]}, [0.3, 0.2, 0.1]),
        "can": ({**turned, "radius": 0.1, "length": 0.5}, [0.5, 0.2, 0.2]),
        "bin": ({**turned, "size": [0.2, 0.3, 0.4], "thickness": 0.01}, [0.4, 0.3, 0.2]),
        "part": ({**turned, "file": str(tmp_path / "part.stl")}, [0.4, 0.2, 0.1]),
        "wall": ({"center": [3, 0, 1], "normal": [-1, 0, 0]}, [0, 2, 2]),
    }
    with lockstep(cell_of("door-force")) as cell:
        ros = Listener(cell)
        ros.tf()
        for name, (shape, _) in shapes.items():
            cell.set_obstacle(name, **shape)
        tf, (clear, *markers) = ros.tf(), ros.heard["markers"][-1].markers
        cell.set_obstacle("ball", center=[3, 0, 2], radius=0.1)
        assert ros.tf()["scene/ball"][2, 3] == 2 and len(ros.heard["markers"]) == 2
    assert clear.action == clear.DELETEALL
    assert len({(each.ns, each.id) for each in markers}) == len(markers)
    corners = defaultdict(list)
    for each in markers:
        at = tf[each.header.frame_id] @ matrix(each.pose.position, each.pose.orientation)
        points = [(p.x, p.y, p.z) for p in each.points] or trimesh.creation.box().vertices
        points = np.multiply(points, (each.scale.x, each.scale.y, each.scale.z))
        corners[each.ns] += [*trimesh.transform_points(points, at)]
    assert len(corners) == len(shapes) + 1  # and the door
    for name, (_, size) in shapes.items():
        points = np.array(corners[f"scene/{name}"])
        assert np.ptp(points, axis=0) == pytest.approx(size, abs=5e-3), name
        assert points.mean(axis=0) == pytest.approx([3, 0, 1], abs=0.05), name
