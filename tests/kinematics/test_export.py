"""A cell's URDF and its transforms, against Pinocchio."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pinocchio
import pytest
from support.models import ROBOTS, postures

from ulna import load_model
from ulna.common.poses import matrix, pose
from ulna.kinematics.arm import Arm, Tool
from ulna.kinematics.export import cell_urdf
from ulna.kinematics.frame_tree import frame_trees
from ulna.kinematics.parts import Joint
from ulna.sim.scenery import scenery
from ulna.sim.spec import SimSpec

PANDA = ROBOTS / "panda_description/urdf/panda.urdf"


def equipped(name, model):
    tool = Tool(position=(0, 0, 0.17), rpy=(0, 0, 0.4))
    return Arm(name, model.with_tool(tool.matrix()), np.zeros(model.n), tool, gripper_stroke=0.085)


def test_the_urdf_and_the_transforms_put_every_frame_where_the_models_do():
    fr3 = load_model("fr3")
    railed = fr3.on_rail(Joint("rail", -1, 2, 1, 1, 10), (0.6, 0.8, 0))
    arms = [equipped("a", railed), equipped("b", fr3.mounted(pose((1, 2, 3), (0.1, 0.2, 0.3))))]
    models, things = {arm.name: arm.model for arm in arms}, scenery(SimSpec(), arms)
    oracle = pinocchio.buildModelFromXML(cell_urdf(models, things))
    data, trees = oracle.createData(), frame_trees(models, things)
    for name, tree in trees.items():
        q, width, every = postures(tree.model, 1)[0], 0.06, np.zeros(oracle.nq)
        assert any(any(f.swing) for f in tree.fingers) and tree.joints[-1].startswith(f"{name}/")
        values = dict(zip(tree.joints, q, strict=True))
        for joint, value in (values | {f.joint: f.ratio * width for f in tree.fingers}).items():
            every[oracle.joints[oracle.getJointId(joint)].idx_q] = value
        pinocchio.framesForwardKinematics(oracle, data, every)
        placed = {"world": np.eye(4)}
        rows = [*tree.transforms(q), *tree.finger_transforms(width)]
        for (parent, child), row in zip(tree.edges + tree.finger_edges, rows, strict=True):
            placed[child] = placed[parent] @ pinocchio.XYZQUATToSE3(row).homogeneous
            body = oracle.getFrameId(child, pinocchio.BODY)
            assert placed[child] == pytest.approx(data.oMf[body].homogeneous, abs=1e-12)
        for frame in ("flange", "tip"):
            assert placed[f"{name}/{frame}"] == pytest.approx(models[name].fk(q, frame), abs=1e-12)
        pad = placed[f"{name}/tip"] @ matrix(position=(width / 2, 0, 0))
        assert placed[f"{name}/finger1"] @ models[name].link_T_tip == pytest.approx(pad)


def test_each_visual_of_an_open_gripper_is_where_its_slide_and_swing_put_it():
    arm, width = equipped("a", load_model("fr3")), 0.07
    models, things = {"a": arm.model}, scenery(SimSpec(), [arm])
    urdf, tree = cell_urdf(models, things), frame_trees(models, things)["a"]
    oracle = pinocchio.buildModelFromXML(urdf)
    drawn = pinocchio.buildGeomFromUrdfString(oracle, urdf, pinocchio.VISUAL)
    q, data, placed = np.zeros(oracle.nq), oracle.createData(), drawn.createData()
    for finger in tree.fingers:
        q[oracle.joints[oracle.getJointId(finger.joint)].idx_q] = finger.ratio * width
    pinocchio.updateGeometryPlacements(oracle, data, drawn, placed, q)
    found = np.array([each.homogeneous for each in placed.oMg])
    for visual in arm.tool_shapes[1]:
        at = pose(np.multiply(visual.slide, width)) @ visual.link_T_visual
        at[:3, :3] = pinocchio.exp3(np.multiply(visual.swing, width)) @ at[:3, :3]
        expected = arm.model.link_poses(q[:7])[-1] @ at
        assert abs(found - expected).max(axis=(1, 2)).min() < 1e-9


def test_it_refers_to_mesh_files_only_when_asked_and_keeps_names_that_are_not_shared():
    models = {"arm": load_model(PANDA), "other": load_model("k1207")}
    assert frame_trees(models)["arm"].joints[0] == "panda_joint1"
    assert "<mesh" not in cell_urdf(models)
    meshes = ElementTree.fromstring(cell_urdf(models, mesh_files=True)).findall(".//mesh")
    assert meshes and all(Path(m.get("filename").removeprefix("file://")).exists() for m in meshes)
