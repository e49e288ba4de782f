"""How the console draws an arm."""

import json
import os
from dataclasses import replace

import numpy as np
import pytest
import trimesh
from support.models import ROBOTS, bare_arm

import ulna
from ulna.common.poses import inverse
from ulna.common.schema import Units
from ulna.console.view import looks, shapes
from ulna.console.view.arms import arm_shapes
from ulna.console.view.materials import coloured_triangles
from ulna.kinematics import primitives
from ulna.kinematics.parts import Visual
from ulna.kinematics.primitives import WHITE
from ulna.master.scenario.arms import read_arm
from ulna.sim.scenery import scenery
from ulna.sim.spec import SimSpec

ROBOTIQ = {"gripper": {}, "tool": {"position": [0, 0, 0.16]}}
PANDA = ROBOTS / "panda_description/urdf/panda.urdf"
HAND = {"gripper": {"type": "franka_hand"}}


def arm_and_hand(folder=None, **keys):
    arm = read_arm(keys, Units(), folder, {}).arm
    return arm, json.loads(json.dumps(scenery(SimSpec(), [arm])[0]))


def link_mesh(drawn, link, width=0.0):
    parts = (s.moved(m.at(width)) for (m, _), s in drawn.items() if m.link == link)
    return trimesh.Trimesh(*shapes.merged(parts), process=False)


def test_an_arm_is_drawn_with_its_meshes(tmp_path):
    cone = trimesh.creation.cone(0.1, 0.3)
    cone.export(tmp_path / "cone.stl")
    mesh = '<origin xyz="0.5 0 0"/><geometry><mesh filename="cone.stl" scale="1 -2 1"/></geometry>'
    (tmp_path / "a.urdf").write_text(bare_arm(last_link=f"<visual>{mesh}</visual>"))
    model = ulna.load_model(tmp_path / "a.urdf")
    drawn = link_mesh(arm_shapes(model), model.n)
    assert len(drawn.faces) == len(cone.faces)
    assert np.allclose(drawn.bounds, [[0.4, -0.2, 0], [0.6, 0.2, 0.3]])
    assert drawn.volume == pytest.approx(2 * cone.volume)  # mirrored, it still faces outwards


@pytest.mark.parametrize(
    ("visual", "low", "high", "volume"),
    [
        (primitives.cylinder((0, 0, 1), (0, 0, 4), (2, 1), WHITE), 1, 4, 7 * np.pi),
        (primitives.capsule((0, 0, 0), (0, 0, 3), (1, 1), WHITE), -1, 4, 13 / 3 * np.pi),
        (primitives.capsule((0, 0, 3), (0, 0, 0), (2, 1), WHITE), -1, 5, 13 * np.pi),
        (primitives.capsule((0, 0, 1), (0, 0, 1), (1, 1), WHITE), 0, 2, 4 / 3 * np.pi),
        (primitives.box(np.eye(4), (1, 2, 3), WHITE, 0.05), -1.5, 1.5, 6),
    ],
)
def test_a_primitive_has_its_true_size(visual, low, high, volume):
    mesh = trimesh.Trimesh(*shapes.primitive(visual).moved(visual.link_T_visual))
    assert mesh.bounds[:, 2] == pytest.approx([low, high])
    assert mesh.volume == pytest.approx(volume, rel=0.02)


@pytest.mark.parametrize("name", ["fr3", "iiwa14", "k1207"])
def test_a_shipped_arm_looks_the_size_of_its_collision_shapes(name):
    model = ulna.load_model(name)
    drawn = arm_shapes(model)
    for i, link in enumerate(model.links):
        solid = shapes.merged(map(shapes.convex, link.shapes)).vertices
        low, high = link_mesh(drawn, i).bounds
        assert (low > solid.min(axis=0) - 0.02).all() and (high < solid.max(axis=0) + 0.02).all()
        # A capsule's cap lies inside the next link, so the drawing is the shorter.
        assert link.visuals and (high - low > 0.7 * np.ptp(solid, axis=0)).all()


def test_a_table_with_no_shapes_stands_on_its_base(tmp_path):
    (tmp_path / "a.toml").write_text('convention = "modified"\njoint = [{ d = 0.4 }, { a = 0.5 }]')
    base = link_mesh(arm_shapes(ulna.load_model(tmp_path / "a.toml")), 0)
    assert base.bounds[:, 2] == pytest.approx([0, 0.4])


@pytest.mark.parametrize(("keys", "axis"), [(ROBOTIQ, 0), (HAND, 1)])
@pytest.mark.parametrize("width", [0.0, 0.07])
def test_the_pads_stand_as_far_apart_as_the_gripper_says(keys, axis, width, tmp_path):
    arm, hand = arm_and_hand(tmp_path, model="fr3", **keys)
    points = link_mesh(arm_shapes(arm.model, hand), 7, width).vertices
    points = trimesh.transform_points(points, inverse(arm.model.link_T_tip))
    pads = points[points[:, 2] > -0.01, axis]
    assert abs(pads).min() == pytest.approx(width / 2, abs=1e-4)
    assert pads.min() == pytest.approx(-pads.max())


def test_a_capture_without_visuals_is_drawn_as_its_hulls(tmp_path):
    arm, hand = arm_and_hand(tmp_path, model="fr3", **ROBOTIQ)
    del hand["visuals"]
    model = replace(arm.model, links=tuple(replace(link, visuals=()) for link in arm.model.links))
    drawn = arm_shapes(model, hand)
    hulls = [hull for hull in arm.equipped.links[-1].hulls if hull.part == "left finger"]
    points = np.concatenate([hull.points for hull in hulls])
    (finger,) = (shape for (motion, _), shape in drawn.items() if motion.slide == hulls[0].slide)
    bounds = np.array([points.min(axis=0), points.max(axis=0)])
    assert trimesh.Trimesh(*finger).bounds == pytest.approx(bounds, abs=1e-4)
    assert all(link_mesh(drawn, i).volume > 0 for i in range(8))


def test_a_mesh_file_keeps_its_materials_colours(tmp_path):
    data = (ROBOTS / "panda_description/meshes/visual/finger.dae").read_bytes()
    (tmp_path / "a.dae").write_bytes(data + b"\0\0stray")  # like ROS-Industrial's iiwa
    finger = coloured_triangles(tmp_path / "a.dae")
    colours = sorted(colour for _, colour in finger)
    assert np.allclose(colours, [(0.25, 0.25, 0.25, 1), (0.9, 0.92, 0.93, 1)], atol=0.01)
    faces = "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\nusemtl a\nf 1 2 3\nusemtl b\nf 1 2 4\n"
    (tmp_path / "a.obj").write_text("mtllib b.mtl\n" + faces)
    assert [colour for _, colour in coloured_triangles(tmp_path / "a.obj")] == [None]
    (tmp_path / "b.mtl").write_text("newmtl a\nKd 1 0 0\nnewmtl b\nKd 0 0 1\n")
    assert [c for _, c in coloured_triangles(tmp_path / "a.obj")] == [(1, 0, 0, 1), (0, 0, 1, 1)]


def test_meshes_that_are_not_on_this_machine_give_way_to_the_default(tmp_path):
    keys = {"model": "fr3", "rail": {"travel": [0, 1]}, "mount": {"rpy": [0, 0, 1]}, **HAND}
    (plain, hand), (arm, _) = (
        arm_and_hand(tmp_path, **keys, **k) for k in ({}, {"visuals": str(PANDA)})
    )
    links = [
        replace(link, visuals=tuple(replace(v, path="/gone" + v.path) for v in link.visuals))
        for link in arm.model.links
    ]
    models, (remark,) = looks.chosen({"arm": replace(arm.model, links=tuple(links))}, ())
    assert "link0.dae" in remark and "/gone" in remark
    drawn, default = arm_shapes(models["arm"], hand), arm_shapes(plain.model, hand)
    for i in range(9):
        assert np.allclose(link_mesh(drawn, i).vertices, link_mesh(default, i).vertices)


def test_a_stored_path_that_is_no_mesh_puts_nothing_of_its_file_on_the_page(tmp_path):
    texts = [tmp_path / f"notes.{suffix}" for suffix in ("txt", "stl", "obj", "dae")]
    for path in texts:
        path.write_text("private words")
    trimesh.creation.box().export(tmp_path / "box.bin", "stl")
    os.mkfifo(tmp_path / "pipe.stl")
    plain = ulna.load_model("fr3")
    for path in (*texts, tmp_path / "box.bin", tmp_path / "pipe.stl", tmp_path):
        base = replace(
            plain.links[0], visuals=(Visual("mesh", np.eye(4), (1, 1, 1), None, str(path)),)
        )
        models, (remark,) = looks.chosen(
            {"arm": replace(plain, links=(base, *plain.links[1:]))}, ()
        )
        assert "Cannot read" in remark and "private" not in remark
        assert not models["arm"].links[0].meshes


def test_a_file_goes_to_the_arms_that_it_describes():
    models = {name: ulna.load_model(name) for name in ("fr3", "iiwa14")}
    drawn = looks.restyled(models, [PANDA])
    assert drawn["fr3"].links[1].meshes and drawn["iiwa14"] is models["iiwa14"]
    _, (remark,) = looks.chosen({"arm": models["iiwa14"]}, [PANDA])
    assert "is not the arm iiwa14" in remark
