"""A model's own visuals, and those that it takes from another description of its arm."""

import json
import subprocess
import sys
import sysconfig
from dataclasses import replace
from pathlib import Path

import numpy as np
import pinocchio
import pytest
from support.models import ROBOTS, bare_arm, joint, postures

from ulna import InputError, load_model
from ulna.common import spatial
from ulna.common.poses import inverse, matrix, pose, rpy_of
from ulna.common.schema import Units
from ulna.kinematics.loading import load_visuals, model_warnings
from ulna.kinematics.storage import model_from_dict, model_to_dict
from ulna.master.scenario.arms import read_arm

PANDA = ROBOTS / "panda_description/urdf/panda.urdf"
FR3_MJCF = Path(sysconfig.get_path("purelib")) / "franky_sim/assets/fr3.xml"
BOX = '<visual><geometry><box size="1 2 3"/></geometry>{}</visual>'


def placed(model, q, width=0.0):
    """Every visual's pose in the world."""
    poses = []
    for link, at in zip(model.links, model.link_poses(q), strict=True):
        for visual in link.visuals:
            own = matrix(spatial.exp(spatial.scale(visual.swing, width))) @ visual.link_T_visual
            own[:3, 3] = visual.link_T_visual[:3, 3] + np.multiply(visual.slide, width)
            poses.append(at @ own)
    return np.array(poses)


def fr3(**keys):
    return read_arm({"model": "fr3", **keys}, Units(), Path(), {}).arm


@pytest.mark.parametrize("late", [False, True], ids=["scenario", "console"])
def test_borrowed_meshes_and_fingers_are_where_pinocchio_has_them(late):
    mount = {"position": [1, 2, 3], "rpy": [0.3, -1, 2]}
    keys = {"mount": mount, "rail": {"travel": [-1, 1], "axis": [0, 1, 0]}}
    keys |= {"gripper": {"type": "franka_hand"}, "tool": {"position": [0, 0, 0.11]}}
    arm = fr3(**keys) if late else fr3(**keys, visuals=str(PANDA))
    model = (replace(arm, model=load_visuals(arm.model, PANDA)) if late else arm).equipped
    robot = pinocchio.buildModelFromUrdf(str(PANDA))
    frames = [f"panda_link{i}" for i in range(8)] + ["panda_hand", "panda_leftfinger"]
    data = robot.createData()
    for q in postures(model, 5):
        pinocchio.framesForwardKinematics(robot, data, np.array([*q[1:], 0.03, 0.03]))
        theirs = [data.oMf[robot.getFrameId(name)].homogeneous for name in frames]
        theirs += [
            data.oMf[robot.getFrameId("panda_rightfinger")].homogeneous @ pose(rpy=(0, 0, np.pi))
        ]
        base = pose((0, q[0], 0)) @ pose(**mount)
        np.testing.assert_allclose(placed(model, q, 0.06), base @ np.array(theirs), atol=1e-8)


def described(model, rng, prefix=""):
    """URDF links and joints for a model, in random link frames, with a box at each of its own."""
    world_T_base = pose(rng.normal(size=3), rng.normal(size=3))
    poses, text = world_T_base @ model.link_poses(np.zeros(model.n)), ""
    parent, before = "world", np.eye(4)

    def origin(at):
        xyz, rpy = (" ".join(map(str, values)) for values in (at[:3, 3], rpy_of(at)))
        return f'<origin xyz="{xyz}" rpy="{rpy}"/>'

    for i, (link, at) in enumerate(zip(model.links, poses, strict=True)):
        own = pose((0, 0, rng.normal() * 0.1 * bool(i)), rng.normal(size=3))
        axis = " ".join(map(str, own[2, :3] * (-1 if i == 4 else 1)))
        kind, name = "prismatic" if link.prismatic else "revolute" if i else "fixed", f"{prefix}{i}"
        text += f'<link name="{name}">{BOX.format(origin(inverse(own)))}</link>'
        text += joint(f"{prefix}joint{i}", parent, name, kind, axis=axis).replace(
            '<origin xyz="0 0 0.2"/>', origin(inverse(before) @ at @ own)
        )
        parent, before = name, at @ own
    return text


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["fr3", "iiwa14", "k1207", "ur5"])
def test_other_link_frames_and_a_reversed_joint_make_no_difference(name, seed, tmp_path):
    model = load_model(ROBOTS / "ur_description/urdf/ur5_robot.urdf" if name == "ur5" else name)
    text = described(model, np.random.default_rng(seed))
    (tmp_path / "a.urdf").write_text(f"<robot>{text}</robot>")
    for link in load_visuals(model, tmp_path / "a.urdf").links:
        (visual,) = link.visuals
        np.testing.assert_allclose(visual.link_T_visual, np.eye(4), atol=1e-6)


def test_of_several_arms_the_one_with_the_models_shape_and_names_is_taken(tmp_path):
    rng, model = np.random.default_rng(0), load_model("fr3")
    text = described(load_model("iiwa14"), rng, prefix="a") + described(model, rng, prefix="b")
    (tmp_path / "a.urdf").write_text(
        f"<robot>{text}{described(model, rng).replace('1 2 3', '4 5 6')}</robot>"
    )
    for name, size in (("fr3", (4, 5, 6)), ("iiwa14", (1, 2, 3))):
        model = load_model(name, visuals="a.urdf", folder=tmp_path)
        assert {visual.size for link in model.links for visual in link.visuals} == {size}


@pytest.mark.parametrize(
    ("model", "file", "words"),
    [
        ("iiwa14", PANDA, r"panda.urdf: is not the arm iiwa14.*panda_joint\d' is \d+ mm"),
        ("fr3", ROBOTS / "ur_description/urdf/ur5_robot.urdf", "no chain of 7 joints"),
        ("fr3", "nowhere.urdf", "visuals: there is no file"),
        ("fr3", 3, "visuals: there is no file"),
        ("fr3", ROBOTS / "panda_description/meshes/collision/link0.stl", "is one mesh"),
        ("fr3", __file__, "is no robot description"),
    ],
)
def test_a_file_of_another_arm_is_refused(model, file, words):
    with pytest.raises(InputError, match=words):
        load_model(model, visuals=file)


def test_missing_meshes_are_named(tmp_path):
    text = PANDA.read_text().replace("package://example-robot-data/robots", str(ROBOTS))
    (tmp_path / "a.urdf").write_text(text.replace("/link3.", "/lost."))
    model = load_model("fr3", visuals=tmp_path / "a.urdf")
    assert [bool(link.meshes) for link in model.links] == [i != 3 for i in range(8)]
    assert model.links[3].visuals and "lost.dae" in model_warnings(model)[0]
    (tmp_path / "a.urdf").write_text(text.replace("/meshes/", "/lost/").replace("<box", "<none"))
    with pytest.raises(InputError, match=r"nothing to draw.*link0\.dae"):
        load_model("fr3", visuals=tmp_path / "a.urdf")


@pytest.mark.parametrize(
    ("keys", "hand"),
    [
        ({}, set()),
        ({"tool": {"position": [0, 0, 0.1]}}, {"capsule"}),
        ({"tool": {"position": [0, 0, 0.15]}, "gripper": {}}, {"box", "cylinder"}),
        ({"gripper": {"type": "franka_hand"}}, {"mesh"}),
    ],
)
def test_the_files_hand_is_drawn_only_on_an_arm_that_has_it(keys, hand):
    last = fr3(visuals=str(PANDA), **keys).equipped.links[-1]
    assert {visual.shape for visual in last.visuals if visual.hand} == hand


def test_an_mjcf_file_gives_its_colours_and_no_mesh_is_read():
    code = f"""
import json, sys, ulna
last = ulna.load_model("fr3", visuals={str(FR3_MJCF)!r}).links[-1]
assert not {{"trimesh", "mujoco"}} & set(sys.modules)
print(json.dumps([(v.path, v.colour, v.slide) for v in last.visuals]))"""
    visuals = json.loads(subprocess.check_output([sys.executable, "-c", code]))
    pads = [(colour, slide) for path, colour, slide in visuals if path.endswith("finger_1_vis.obj")]
    assert [colour for colour, _ in pads] == [pytest.approx([0.2, 0.2, 0.2, 1])] * 2
    half = 0.5**1.5
    assert np.allclose([slide for _, slide in pads], [[half, half, 0], [-half, -half, 0]])


def test_args_reach_a_xacro_file_of_visuals(tmp_path):
    text = described(load_model("fr3"), np.random.default_rng(0)).replace("1 2 3", "1 2 $(arg z)")
    (tmp_path / "a.xacro").write_text(
        f'<robot name="a" xmlns:xacro="http://www.ros.org/wiki/xacro">{text}</robot>'
    )
    model = load_model("fr3", visuals=tmp_path / "a.xacro", args={"z": 7})
    assert model.links[1].visuals[0].size == (1, 2, 7)


def test_a_urdf_keeps_its_primitives_materials_and_swinging_fingers(tmp_path):
    tip = '<origin xyz="0 0 0.05"/><geometry><sphere radius="0.01"/></geometry>'
    extra = '<material name="red"><color rgba="1 0 0 0.5"/></material>'
    for name, axis in (("a", "0 1 0"), ("b", "0 -1 0")):
        extra += f'<link name="{name}"><visual>{tip}</visual><collision>{tip}</collision></link>'
        extra += joint(name, "l7", name, axis=axis).replace('"-2" upper="2"', '"0" upper="0.5"')
    text = bare_arm(extra=extra, last_link=BOX.format('<material name="red"/>'))
    (tmp_path / "a.urdf").write_text(text)
    model = model_from_dict(model_to_dict(load_model(tmp_path / "a.urdf")))
    palm, finger, _ = model.links[-1].visuals
    assert (palm.size, palm.colour, finger.size) == ((1, 2, 3), (1, 0, 0, 0.5), (0.02,) * 3)
    wide = pose((0, 0, 1.6), (0, 0.5, 0)) @ pose((0, 0, 0.05))
    np.testing.assert_allclose(placed(model, np.zeros(7), 0.1 * np.sin(0.5))[1], wide, atol=1e-6)


def test_a_model_that_was_stored_with_meshes_alone_keeps_them():
    stored = model_to_dict(model := load_model("fr3", visuals=PANDA))
    for link in stored["links"]:
        del link["visuals"]
    again = model_from_dict(stored)
    (mesh,) = again.links[2].meshes
    assert mesh.path.endswith("link2.dae") and mesh.scale == (1, 1, 1)
    np.testing.assert_allclose(mesh.link_T_mesh, np.eye(4), atol=1e-9)
    np.testing.assert_array_equal(placed(again, model.home), placed(model, model.home))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ('shape = "capsule"', "radius: is missing"),
        ('shape = "box"', "end: is missing"),
        ('shape = "capsule", radius = 1, colour = "#12"', "'#12' is not a colour"),
    ],
)
def test_a_bad_visual_in_a_table_is_refused(row, words, tmp_path):
    (tmp_path / "a.toml").write_text(f'convention = "modified"\n[[joint]]\nvisuals = [{{{row}}}]')
    with pytest.raises(InputError, match=rf"joint\[1\].visuals\[1\].*{words}"):
        load_model(tmp_path / "a.toml")
