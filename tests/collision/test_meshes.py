import numpy as np
import pytest
from support.models import ROBOTS

from ulna.collision import meshes, outlines

TRIANGLE = [[0, 0, 0], [1, 0, 0], [0, 2, 0]]
BINARY_STL = bytes(80) + b"\1\0\0\0" + np.float32([[0, 0, 1], *TRIANGLE]).tobytes() + bytes(2)
TEXT_STL = "solid a\nfacet normal 0 0 1\nouter loop\n{}endloop\nendfacet\nendsolid a\n".format(
    "".join(f"vertex {x} {y} {z}\n" for x, y, z in TRIANGLE)
)
INSTANCE = '<instance_geometry url="#g"/>'
COLLADA = f"""<COLLADA xmlns="http://www.collada.org/2005/11/COLLADASchema" version="1.4.1">
<asset><unit meter="0.001"/><up_axis>Y_UP</up_axis></asset>
<library_materials><material id="m"><instance_effect url="#gone"/></material></library_materials>
<library_geometries><geometry id="g"><mesh>
<source id="p"><float_array id="f" count="9">0 0 -5 1000 0 -5 0 2000 -5</float_array>
<technique_common><accessor source="#f" count="3" stride="3"><param name="X" type="float"/>
<param name="Y" type="float"/><param name="Z" type="float"/></accessor></technique_common></source>
<vertices id="v"><input semantic="POSITION" source="#p"/></vertices>
<triangles count="1"><input semantic="VERTEX" source="#v" offset="0"/><p>0 1 2</p></triangles>
</mesh></geometry></library_geometries>
<library_visual_scenes><visual_scene id="s"><node id="n"><translate>0 0 5</translate>{INSTANCE}
</node></visual_scene></library_visual_scenes>
<scene><instance_visual_scene url="#s"/></scene></COLLADA>"""
READABLE = {
    "binary.STL": BINARY_STL,
    "padded.stl": BINARY_STL + b"\r\n",
    "text.stl": TEXT_STL.replace("\n", "\r\n"),
    "no_materials.obj": "mtllib gone.mtl\nusemtl m\nv 0 0 0\nv 1 0 0\nv 0 2 0\nf 1 2 3\n",
    "millimetres.dae": COLLADA,
    "utf16.dae": COLLADA.encode("utf-16"),
    "no_scene.dae": COLLADA.replace('<scene><instance_visual_scene url="#s"/></scene>', ""),
}
UNUSABLE = {
    "empty.stl": b"",
    "cut.stl": BINARY_STL[:-9],
    "nan.stl": TEXT_STL.replace("vertex 1", "vertex nan"),
    "index.obj": "v 0 0 0\nf 1 2 3\n",
    "points.obj": "v 0 0 0\n",
    "part_missing.dae": COLLADA.replace(INSTANCE, INSTANCE + INSTANCE.replace("#g", "#gone")),
    "repeated.dae": COLLADA.replace(INSTANCE, INSTANCE * 257),
    "entity.dae": '<!DOCTYPE c [<!ENTITY a "a">]>' + COLLADA,
    "other.ply": "ply",
}


def read(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return meshes.triangles(path)


@pytest.mark.parametrize("name", READABLE)
def test_each_format_gives_its_triangles_in_metres(tmp_path, name):
    np.testing.assert_allclose(read(tmp_path / name, READABLE[name]), [TRIANGLE], atol=1e-9)


@pytest.mark.parametrize("name", UNUSABLE)
def test_a_damaged_mesh_is_not_read_in_part(tmp_path, name):
    assert read(tmp_path / name, UNUSABLE[name]) is None


def test_a_mesh_over_the_size_limit_is_not_read(tmp_path, monkeypatch):
    monkeypatch.setattr(meshes, "MAX_BYTES", len(BINARY_STL) - 1)
    assert read(tmp_path / "a.stl", BINARY_STL) is None


@pytest.mark.parametrize(
    "file",
    ["panda_description/meshes/collision/link3.stl", "ur_description/meshes/ur5/visual/wrist3.dae"],
)
def test_capsules_cover_a_mesh(file):
    import coal

    corners = meshes.triangles(ROBOTS / file)
    points = corners.reshape(-1, 3)
    theirs = coal.MeshLoader().load(str(ROBOTS / file)).vertices()
    np.testing.assert_allclose(np.ptp(points, axis=0), np.ptp(theirs, axis=0), atol=1e-6)
    gaps = []
    for capsule in outlines.capsules(outlines.from_triangles(corners)):
        offsets, span = points - capsule.start, np.subtract(capsule.end, capsule.start)
        share = np.clip(offsets @ span / max(span @ span, 1e-18), 0, 1)
        gaps.append(np.linalg.norm(offsets - share[:, None] * span, axis=1) - capsule.radius)
        assert capsule.radius < 0.6 * np.ptp(points, axis=0).max() * 1.25
    assert np.min(gaps, axis=0).max() < 1e-9
