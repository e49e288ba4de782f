"""The meshes that the console draws."""

import json

import numpy as np
import pytest
import trimesh
from support.models import bare_arm
from support.sim import simulated

import ulna
from ulna.collision.obstacles import Obstacle
from ulna.console.view import nodes, shapes
from ulna.sim.scenery import scenery
from ulna.sim.spec import SimSpec


def test_an_arm_is_drawn_with_its_meshes(tmp_path):
    cone = trimesh.creation.cone(0.1, 0.3)
    cone.export(tmp_path / "cone.stl")
    mesh = '<origin xyz="0.5 0 0"/><geometry><mesh filename="cone.stl" scale="1 2 1"/></geometry>'
    (tmp_path / "a.urdf").write_text(bare_arm(last_link=f"<visual>{mesh}</visual>"))
    drawn = nodes.arm_shapes(ulna.load_model(tmp_path / "a.urdf")).links[-1]
    assert len(drawn.faces) == len(cone.faces)
    assert np.allclose(trimesh.Trimesh(*drawn).bounds, [[0.4, -0.2, 0], [0.6, 0.2, 0.3]])


@pytest.mark.parametrize(
    ("keys", "extents"),
    [
        ({"center": (1, 2, 3)}, (0, 0, 0)),
        ({"start": (0, 0, 0), "end": (0, 1, 0)}, (0, 1, 0)),
        ({"center": (0, 0, 0), "size": (1, 2, 3), "rpy": (np.pi / 2, 0, np.pi / 2)}, (3, 1, 2)),
        ({"center": (0, 0, 0), "size": (1, 2, 3), "thickness": 0.1}, (1, 2, 3)),
        ({"center": (0, 0, 0), "length": 1, "rpy": (np.pi / 2, 0, 0)}, (0, 0.8, 0)),
    ],
)
def test_an_obstacle_and_its_influence_have_their_true_sizes(keys, extents):
    obstacle = Obstacle(**keys, radius=0.1, influence=0.3)
    drawn = [
        f(obstacle).moved(obstacle.frame()) for f in (shapes.obstacle_shape, shapes.influence_shape)
    ]
    for shape, reach in zip(drawn, (0.1, 0.3), strict=True):
        assert np.ptp(shape.vertices, axis=0) == pytest.approx(np.add(extents, 2 * reach), abs=0.01)
        assert trimesh.Trimesh(*shape).volume > 0  # its faces point outwards


def test_a_link_with_no_mesh_is_drawn_as_its_hulls_and_fingers_apart():
    arm = simulated(tool={"position": [0, 0, 0.15]}, stroke=0.085).arm
    (hand,) = scenery(SimSpec(), [arm])
    drawn = nodes.arm_shapes(arm.model, json.loads(json.dumps(hand)))
    hulls = [hull for hull in arm.equipped.links[-1].hulls if hull.part == "left finger"]
    points = np.concatenate([hull.points for hull in hulls])
    bounds = trimesh.Trimesh(*drawn.hand[hulls[0].slide]).bounds
    assert bounds == pytest.approx(np.array([points.min(axis=0), points.max(axis=0)]), abs=1e-4)
    assert all(trimesh.Trimesh(*shape).volume > 0 for shape in drawn.links)
