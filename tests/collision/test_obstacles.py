"""Declaring obstacles and objects: bins, meshes, their limits, and packing."""

import numpy as np
import pytest
import trimesh
from support.runs import K1207, lockstep

import ulna
from ulna.collision import pieces
from ulna.collision.convex import shape_gap
from ulna.collision.obstacles import Obstacle, pack_obstacles
from ulna.common.poses import pose
from ulna.common.schema import decode
from ulna.common.spatial import rotation_of, vec
from ulna.master.scenario.loading import load_scenario, parse_scenario

FAR = [0, -2, 0]
SHAPES = [
    {"center": [1, 2, 3], "radius": 0.1, "influence": 0.3},
    {"start": [0, 0, 0], "end": [1, 2, 2], "radius": 0.1},
    {"center": [1, 2, 3], "size": [0.1, 0.2, 0.3], "rpy": [0.1, 0.2, 0.3], "name": "box"},
    {"center": [0, 0, 1], "normal": [0, 3, 4], "velocity": [1, 0, 0]},
    {"center": [1, 0, 0], "radius": 0.1, "length": 0.4, "quaternion_wxyz": [0.6, 0.8, 0, 0]},
    {"type": "bin", "center": [0, 1, 0], "size": [0.4, 0.2, 0.1], "rpy": [0, 0, 1]},
]


def gap(shapes, point):
    (probe,) = pack_obstacles([{"center": point, "radius": 0}])
    at = [(rotation_of(s["rotation"].copy()), vec(s["center"])) for s in (probe, *shapes)]
    return min(shape_gap(probe, at[0], s, at[i], np.inf)[0] for i, s in enumerate(shapes, 1))


@pytest.fixture
def corner(tmp_path):
    """An L, in millimetres: 100 along x and y, 20 thick and 40 high."""
    legs = [trimesh.creation.box(bounds=[(0, 0, 0), end]) for end in ((100, 20, 40), (20, 100, 40))]
    trimesh.util.concatenate(legs).export(tmp_path / "corner.stl")
    return tmp_path / "corner.stl"


def test_other_spellings_pack_the_same_and_a_packed_array_passes_through():
    packed = pack_obstacles(SHAPES)
    respelled = [{key.upper(): value for key, value in each.items()} for each in SHAPES]
    assert pack_obstacles(respelled).tobytes() == packed.tobytes()
    assert packed["rotation"][2] == pytest.approx(pose(rpy=[0.1, 0.2, 0.3])[:3, :3])
    assert pack_obstacles(packed) is packed


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300, True, "1", None])
@pytest.mark.parametrize("key", ["center", "size", "rpy"])
def test_quick_packing_refuses_what_careful_packing_does(key, bad):
    with pytest.raises(ulna.InputError, match=rf"obstacle\[1\].{key}"):
        pack_obstacles([{**SHAPES[2], key: [1, bad, 1]}])


@pytest.mark.parametrize("table", SHAPES)
def test_an_obstacle_moves_rigidly(table):
    obstacle, motion = decode(table, Obstacle), pose((0.3, -0.2, 0.1), (0.4, 0.5, -2))
    before, after = (
        pack_obstacles([o]) for o in (obstacle, obstacle.at(motion @ obstacle.frame()))
    )
    for point in np.random.default_rng(0).normal(size=(5, 3)):
        assert gap(after, (motion @ (*point, 1))[:3]) == pytest.approx(gap(before, point), abs=1e-6)


def test_a_bin_is_hollow_and_open_above():
    walls = pack_obstacles([{"center": [0, 0, 0], "size": [0.4, 0.2, 0.1], "thickness": 0.02}])
    points = (0, 0, 0), (0.17, 0, 0.04), (0, 0, 0.05), (0, 0.15, 0), (0, 0, -0.04)
    assert [gap(walls, p) for p in points] == pytest.approx(
        [0.03, 0.01, 0.08, 0.05, -0.01], abs=1e-6
    )


def test_a_mesh_is_read_beside_its_scenario_and_then_needs_no_file(corner):
    mesh = 'file = "corner.stl"\nscale = 0.001\ncenter = [0, -2, 0]\nrpy = [0, 0, 90]\n'
    (file := corner.with_name("cell.toml")).write_text(K1207 + "[[object]]\n" + mesh)
    (fixture,) = load_scenario(file).obstacles
    corner.unlink()
    assert (fixture.name, fixture.solid) == ("object1", True)
    assert gap(pack_obstacles([fixture]), (-0.06, -1.94, 0.02)) == pytest.approx(0.04, abs=0.002)


def test_a_client_sends_a_meshs_pieces_and_the_cell_reads_no_file(corner):
    mesh = {"file": str(corner), "scale": 0.001, "center": FAR}
    with lockstep(K1207) as cell:
        for send in (cell.set, cell.step):
            with pytest.raises(ulna.UlnaError, match="file: is not read for a client"):
                send(obstacle={"name": "part", **mesh})
        cell.set_obstacle("part", **mesh)
        (part,) = cell.obstacles()
        cell.set_obstacle(**{**part, "pieces": part["pieces"][:1] * pieces.MAX_PIECES})
        with pytest.raises(ulna.UlnaError, match="pieces: are damaged"):
            cell.set_obstacle(**{**part, "pieces": ["AAAA"]})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('file = "corner.stl"', "corner.stl: is 100 m wide.*scale = 0.001"),
        ('file = "absent.stl"', r"object\[1\].file: absent.stl: cannot be read"),
        ('file = "cell.toml"', "holds no triangles"),
        ('file = "huge.stl"', "larger than 10 MiB. Simplify"),
        ('type = "mesh"', "file: is missing"),
        ("size = [0.1, 0.1, 0.1]\nthickness = 0.05", "no room inside"),
        ("normal = [0, 0, 1]\nmass = 1", "would make a plane loose"),
        ("radius = 1\nscale = 2", "does not belong to a sphere"),
    ],
)
def test_bad_objects_are_refused(corner, keys, words):
    with corner.with_name("huge.stl").open("wb") as huge:
        huge.truncate(pieces.MAX_BYTES + 1)
    (file := corner.with_name("cell.toml")).write_text(f"{K1207}[[object]]\ncenter = {FAR}\n{keys}")
    with pytest.raises(ulna.InputError, match=words):
        load_scenario(file)


def test_limits_count_pieces():
    bins = '[[object]]\ntype = "bin"\ncenter = [0, 9, 0]\nsize = [1, 1, 1]\n' * 205
    with pytest.raises(ulna.InputError, match="205 obstacles, in 1025 convex pieces"):
        parse_scenario(K1207 + bins)


def test_a_mesh_that_is_fitted_loosely_is_said(corner, monkeypatch):
    monkeypatch.setattr(pieces, "MAX_PIECES", 1)
    with pytest.warns(UserWarning, match=r"corner.stl is fitted loosely: .* up to (39|40)\.\d mm"):
        pack_obstacles([{"file": corner, "scale": 0.001, "center": FAR}])
    mesh = 'file = "corner.stl"\nscale = 0.001\ncenter = [0, -2, 0]\n'
    (file := corner.with_name("cell.toml")).write_text(K1207 + "[[object]]\n" + mesh)
    assert "fitted loosely" in load_scenario(file).warnings[0]
    monkeypatch.undo()
    assert not load_scenario(file).warnings
