"""Captures of every kind, through Rerun's own importer."""

import json
import os
import warnings
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pinocchio
import pytest
from mcap.reader import make_reader
from mcap_ros2.decoder import DecoderFactory
from rosbags.rosbag2.metadata import parse_qos
from support import namespace
from support.models import ROBOTS
from support.runs import lockstep

import ulna
from ulna.kinematics.frame_tree import frame_trees
from ulna.master.running import Observer
from ulna.master.scenario.loading import parse_scenario

READER = Path(namespace.__file__).with_name("rerun_reader.py")
FR3 = """
[[arm]]
name = "a"
model = "fr3"
start = [0, -0.5, 0, -2, 0, 1.5, 0]
tool = { position = [0, 0, 0.16] }
gripper = {}
"""
ONE_ARM = f"""capture = {{ rotate_seconds = 1 }}{FR3}
[[step]]
move = {{ position = [0.05, 0.05, -0.05], relative = true }}
duration = 1.3
[[step]]
gripper = {{ width = 0.01, speed = 0.1 }}
"""
TWO_ARMS = f"""capture = {{ mesh_files = true }}{FR3}rail = {{ travel = [-1, 1], speed = 0.5 }}
[[arm]]
name = "b"
model = "{ROBOTS / "ur_description/urdf/ur5_robot.urdf"}"
mount = {{ position = [0, 1.5, 0.2], rpy = [0.1, 0, 1] }}
start = [0, -1.5, 1.2, -1.2, -1.5, 0]
""".replace("start = [0, -0.5", "start = [0.2, 0, -0.5")
KINDS = ("one", "one.part002", "one.blackbox", "cut", "two")


class Faulting(Observer):
    def tick(self, master):
        if master.now > 1.7e9 and not master.halt:
            master.fault("on purpose")


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    """Each capture's path, and what Rerun found in it."""
    folder = tmp_path_factory.mktemp("rerun")
    paths = {kind: folder / f"{kind}.mcap" for kind in KINDS}
    ulna.run(parse_scenario(ONE_ARM), preview=True, capture=paths["one"], observer=Faulting())
    with lockstep(TWO_ARMS, capture=paths["two"]) as cell:
        for arm in "ab":
            cell.move(joints=cell.state().arms[arm].q + 0.03, arm=arm)
    paths["cut"].write_bytes(paths["one"].read_bytes()[:-100])
    home = {**os.environ, "HOME": str(folder)}
    namespace.run_isolated(READER, *paths.values(), cwd=folder, timeout=300, environment=home)
    return {k: (p, json.loads(p.with_suffix(".json").read_text())) for k, p in paths.items()}


def description(path):
    with open(path, "rb") as stream:
        reader = make_reader(stream, decoder_factories=[DecoderFactory()])
        (message,) = reader.iter_decoded_messages(topics=["/robot_description"])
        return message, reader.get_summary().statistics.message_start_time


def placed(transforms, stamp):
    """Each frame in the world, by the newest transforms at that time."""
    newest = {child: rest for t, child, *rest in transforms if t <= stamp}

    def pose(frame):
        if frame == "world":
            return np.eye(4)
        parent, row = newest[frame]
        return pose(parent) @ pinocchio.XYZQUATToSE3(row).homogeneous

    return {frame: pose(frame) for frame in newest}


@pytest.mark.parametrize("kind", KINDS)
def test_every_shape_hangs_from_the_world_and_moves_as_the_model_says(imported, kind):
    path, found = imported[kind]
    with warnings.catch_warnings(action="ignore"):
        run = ulna.load_capture(path)
    transforms = sorted((t, c, p, [*xyz, *q]) for t, p, c, xyz, q in found["transforms"])
    urdf = description(imported["one" if kind == "cut" else kind][0])[0].decoded_message.data
    links = ElementTree.fromstring(urdf).findall("link")
    drawn = sorted(link.get("name") for link in links for _ in link.findall("visual"))
    assert sorted(frame for frame, _ in found["shapes"]) == drawn
    assert ("Asset3D" in dict(found["shapes"]).values()) == (kind == "two")
    for arm, tree in frame_trees(run.models, run.extras["scenery"]).items():
        assert set(tree.links[1:]) <= set(drawn)
        state, tips = run.channels[f"{arm}.aState"], []
        stamps = [t for t, child, *_ in transforms if child == f"{arm}/tip"]
        for row in (len(stamps) // 4, len(stamps) // 2, len(stamps) - 1):
            poses, q = placed(transforms, stamps[row]), state[f"{arm}.q"][row]
            assert set(drawn) <= set(poses)
            links = np.array([poses[name] for name in tree.links])
            assert links == pytest.approx(tree.model.link_poses(q), abs=2e-6)  # Rerun has floats
            assert poses[f"{arm}/tip"] == pytest.approx(tree.model.fk(q), abs=2e-6)
            tips.append(poses[f"{arm}/tip"][:3, 3])
        assert np.ptp(tips, axis=0).max() > 1e-3


def test_the_fingers_follow_the_gripper(imported):
    path, found = imported["one.blackbox"]
    widths = ulna.load_capture(path).channels["a.gripper"]["a.gripper_width"]
    slid = [xyz for _, _, child, xyz, _ in sorted(found["transforms"]) if child == "a/finger1"]
    assert np.ptp(widths) > 0.02
    assert np.linalg.norm(slid, axis=1) == pytest.approx(widths / 2, abs=1e-7)


def test_each_file_begins_with_the_description_and_marks_it_as_latched(imported):
    for kind in ("one", "one.part002", "one.blackbox"):
        message, start = description(imported[kind][0])
        (qos,) = parse_qos(message.channel.metadata["offered_qos_profiles"])
        assert (qos.durability.name, qos.reliability.name) == ("TRANSIENT_LOCAL", "RELIABLE")
        assert message.message.log_time == start
