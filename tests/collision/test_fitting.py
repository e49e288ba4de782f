"""Hulls that cover meshes: measured with coal and trimesh, which share no code with the fitting."""

import numpy as np
import pytest
import trimesh
from support import solids
from support.shapes import gaps_to_hulls, outside, scattered, stand_off

from ulna import InputError
from ulna.collision import fitting, polytopes
from ulna.common.poses import pose

TURN = pose(rpy=(0.3, 0.5, 0.7))[:3, :3]


@pytest.mark.parametrize("turn", [np.eye(3), TURN], ids=["upright", "turned"])
@pytest.mark.parametrize(
    ("mesh", "most"),
    [(solids.bracket, 2), (solids.bin_, 5), (solids.lidless_box, 5), (solids.shelf, 16)],
)
def test_flat_walls_get_a_hull_each(mesh, most, turn):
    triangles = mesh() @ turn.T
    hulls = fitting.hulls(triangles)
    assert len(hulls) <= most and max(hull.error for hull in hulls) < 0.001
    assert gaps_to_hulls(scattered(triangles, 300), hulls).max() <= 0
    assert stand_off(hulls, triangles, 60) < 0.001


def test_a_tube_keeps_its_bore():
    hulls = fitting.hulls(tube := solids.tube(), tolerance=0.004)
    axis = np.linspace((0, 0, -0.15), (0, 0, 0.15), 9)
    assert len(hulls) < 20 and gaps_to_hulls(axis, hulls).min() > 0.04 - 0.0042
    assert gaps_to_hulls(scattered(tube, 300), hulls).max() <= 0


def test_too_few_hulls_still_cover_and_say_how_loosely():
    hulls = fitting.hulls(bowl := solids.bowl(), most=8)
    assert len(hulls) <= 8 and gaps_to_hulls(scattered(bowl, 300), hulls).max() <= 0
    worst = max(hulls, key=lambda hull: hull.error)
    sides = polytopes.faces(worst.points)
    large = sides[np.argsort(trimesh.triangles.area(sides))[-8:]]
    measured = outside(scattered(large, 60), bowl, 0.5).max()
    assert measured == pytest.approx(worst.error, rel=0.1)


@pytest.mark.parametrize("fault", ["none", "inside out", "a triangle missing"])
def test_the_inside_of_a_solid_is_covered(fault):
    """Cuts meet deep inside this block, which has notches at its corners."""
    filled = np.ones((3, 3, 3), bool)
    filled[0, 0, 0] = filled[2, 2, 2] = filled[0, 2, 2] = False
    block = solids.blocks(filled, *[(0, 0.02, 0.18, 0.2)] * 3) @ TURN.T
    smallest = trimesh.triangles.area(block).argmin()
    block = {"none": block, "inside out": block[:, ::-1]}.get(fault, np.delete(block, smallest, 0))
    hulls = fitting.hulls(block)
    inside = np.random.default_rng(0).uniform(0.021, 0.179, (300, 3)) @ TURN.T
    assert gaps_to_hulls(inside, hulls).max() <= 0 and max(h.error for h in hulls) < 0.001


def test_a_solid_ring_is_not_left_hollow():
    hulls = fitting.hulls(trimesh.creation.torus(0.1, 0.06, 16, 8).triangles, 0.002, most=16)
    angle, out, up = np.random.default_rng(0).uniform(-1, 1, (3, 400)) * [[np.pi], [0.035], [0.035]]
    inside = np.column_stack([(0.1 + out) * np.cos(angle), (0.1 + out) * np.sin(angle), up])
    assert gaps_to_hulls(inside, hulls).max() <= 0


def test_a_convex_mesh_is_one_hull():
    ball = trimesh.creation.icosphere(3, 0.03).triangles
    (hull,) = fitting.hulls(ball, 0.002, hollow=0.004)
    assert hull.radius <= 0.002 and gaps_to_hulls(scattered(ball, 300), [hull]).max() <= 0


@pytest.mark.parametrize("corners", [np.zeros((3, 3)), np.outer([0, 1, 2], [1, 1, 0]), np.eye(3)])
def test_a_mesh_without_volume_is_covered(corners):
    (hull,) = fitting.hulls(np.array([corners] * 2))
    assert hull.error < 1e-5 and {*map(tuple, hull.points)} >= {
        tuple(corners[0]),
        tuple(corners[2]),
    }


def test_faces_enclose_a_grid_whose_points_share_planes():
    grid = np.random.default_rng(0).permutation(np.argwhere(np.ones((4, 4, 4)))) * (1.0, 2.0, 0.5)
    assert polytopes.volume(polytopes.faces(grid)) == pytest.approx(27)


def test_a_fit_is_kept_on_disk_and_survives_damage_there(tmp_path, monkeypatch):
    def fit():
        return [(h.points.tolist(), h.radius, h.error) for h in fitting.hulls(solids.bracket())]

    fitting.warm()
    first = fit()
    monkeypatch.setattr(fitting, "_WORTH_KEEPING", -1.0)
    monkeypatch.setenv("ULNA_CACHE", str(tmp_path))
    assert fit() == first
    (kept,) = tmp_path.glob("*.decompose-*")
    with monkeypatch.context() as without:
        without.setattr(fitting, "decompose", None)
        assert fit() == first
    kept.write_bytes(kept.read_bytes()[:-8])
    assert fit() == first
    monkeypatch.setenv("ULNA_CACHE", str(kept / "under a file"))
    assert fit() == first


def test_too_many_triangles_are_refused():
    with pytest.raises(InputError, match="more than 1,000,000 triangles"):
        fitting.hulls(np.broadcast_to(np.eye(3), (fitting.MAX_TRIANGLES + 1, 3, 3)))
