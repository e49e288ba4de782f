"""A robot's shapes: fingers, other limbs, the pairs that are watched, and where they are stored."""

import json
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from support.models import ROBOTS, bare_arm, joint, postures
from support.shapes import gaps_to_hulls, scattered, stand_off

from benchmarks import self_collision
from ulna import InputError, Scene, load_model
from ulna.cli.commands.describe import describe
from ulna.collision import meshes
from ulna.collision.geometry import nearest_pair, pair_gap, part_name, set_pairs
from ulna.common.poses import inverse
from ulna.kinematics.export import to_urdf
from ulna.kinematics.formats import link_hulls
from ulna.kinematics.loading import model_warnings
from ulna.kinematics.storage import model_from_dict, model_to_dict
from ulna.master.scenario.loading import load_scenario, parse_scenario

PANDA = ROBOTS / "panda_description/urdf/panda.urdf"
SRDF = '<robot name="bare"><disable_collisions link1="{}" link2="l3" reason="User"/></robot>'


def link(name, shape, xyz="0 0 0"):
    solid = f'<collision><origin xyz="{xyz}"/><geometry><{shape}/></geometry></collision>'
    return f'<link name="{name}">{solid}</link>'


@pytest.fixture
def load(tmp_path):
    def load(text, name="arm.urdf", **options):
        (tmp_path / name).write_text(text)
        return load_model(tmp_path / name, **options)

    return load


@pytest.fixture(scope="module")
def panda():
    return load_model(PANDA, tip="panda_hand_tcp")


def equipped(keys):
    return parse_scenario(f"[[arm]]\n{keys}", Path("s.toml")).arms["arm"].arm.equipped


def watched(model):
    geometry = model.geometry
    return {
        tuple(part_name(geometry, p) for p in pair[::-1])
        for pair in geometry["pair"][: geometry["pairs"]]
    }


def self_gap(model, q):
    return nearest_pair(model.geometry, model.placed(q)["link"], 1.0)[0]


def opened(model, width):
    """The last link's shapes, in the tip's frame."""
    hulls = [hull.transformed(inverse(model.link_T_tip)) for hull in model.links[-1].shapes]
    return [replace(hull, points=hull.points + np.multiply(hull.slide, width)) for hull in hulls]


@pytest.mark.parametrize("arm", ["panda", "panda+srdf"])
def test_no_self_collision_is_missed_and_few_are_imagined(arm):
    true, ours = self_collision.compare(arm, 500)
    assert true.any() and ours[true].all() and ours[~true].mean() < 0.02


def test_the_pandas_hand_is_covered_closely(panda):
    hand = meshes.triangles(ROBOTS / "panda_description/meshes/collision/hand.stl")
    hand_T_link = inverse(panda.frames["panda_hand"].link_T_frame)
    hulls = [h.transformed(hand_T_link) for h in panda.links[-1].hulls if h.part == "panda_hand"]
    assert gaps_to_hulls(scattered(hand, 400), hulls).max() <= 0
    assert stand_off(hulls, hand, 40) < 0.002


@pytest.mark.parametrize("i", range(8))
def test_the_fr3s_shapes_cover_and_hug_frankas_meshes(i):
    folder = Path(find_spec("franky_sim").origin).parent / "assets/meshes"
    model = load_model("fr3")
    poses, shapes = model.link_poses(model.home), model.links[i].shapes
    near = {
        j: meshes.triangles(folder / f"link{j}_coll.stl") @ at[:3, :3].T + at[:3, 3]
        for j, at in enumerate(inverse(poses[i]) @ poses)
        if abs(i - j) <= 1
    }
    assert gaps_to_hulls(scattered(near[i], 400), shapes).max() < 0.0001
    assert stand_off(shapes, np.vstack([*near.values()]), 20, 0.5) < (0.005 if i == 7 else 0.022)


@pytest.mark.parametrize("name", ["fr3", "iiwa14"])
def test_nothing_of_a_shipped_arm_is_beyond_its_flange_or_below_its_base(name):
    model = load_model(name)
    assert max(h.points[:, 2].max() + h.radius for h in opened(model, 0)) < 1e-9
    assert min(h.points[:, 2].min() - h.radius for h in model.links[0].shapes) > -1e-9
    assert self_gap(model, model.home) > 0.005


def test_a_urdfs_fingers_open(panda):
    for width in (0.02, 0.06):
        gap = gaps_to_hulls(np.zeros((1, 3)), opened(panda, width))[0]
        assert gap == pytest.approx(width / 2, abs=0.001)
    assert "open by 80 mm" in " ".join(panda.notes)
    held = load_model(PANDA, tip="panda_hand_tcp", locked={"panda_finger_joint1": 0.03})
    assert gaps_to_hulls(np.zeros((1, 3)), opened(held, 0.0))[0] == pytest.approx(0.03, abs=0.001)


def test_fingers_on_a_linkage_are_covered_at_every_width(load):
    """Two parallelograms, which stand open at zero and shut at 0.6 rad."""
    extra = ""
    for side, x, sign in (("a", 0.04, -1), ("b", -0.04, 1)):
        follows = '<mimic joint="a" multiplier="{}"/>'
        extra += link(f"{side}1", 'box size="0.01 0.02 0.06"', "0 0 0.03")
        extra += link(f"{side}2", 'box size="0.01 0.02 0.04"', "0 0 0.02")
        extra += joint(
            side,
            "l2",
            f"{side}1",
            xyz=f"{x} 0 0",
            axis=f"0 {sign} 0",
            extra=follows.format(1) * (side == "b"),
        )
        extra += joint(
            f"{side}p",
            f"{side}1",
            f"{side}2",
            xyz="0 0 0.06",
            axis=f"0 {sign} 0",
            extra=follows.format(-1),
        )
    text = bare_arm(2, extra.replace('lower="-2" upper="2"', 'lower="0" upper="0.6"'))
    model = load(text, tip="l2")
    for angle in (0.0, 0.1, 0.33, 0.6):
        true = opened(load(text, tip="l2", locked={"a": angle}), 0.0)
        ours = opened(model, 2 * 0.06 * (np.sin(0.6) - np.sin(angle)))
        assert gaps_to_hulls(np.vstack([hull.points for hull in true]), ours).max() <= 0
    assert max(hull.error for hull in model.links[2].hulls if hull.part == "a2") < 0.004


def test_a_gripper_device_has_room_between_its_fingers_and_ends_with_them():
    model = equipped('model = "fr3"\ngripper = {}\ntool = { position = [0, 0, 0.25] }')
    hulls = opened(model, 0.085)
    between = np.array([(0, 0, 0), (0.04, 0, 0.01), (0, 0, -0.03)])
    np.testing.assert_allclose(gaps_to_hulls(between, hulls)[:2], (0.0425, 0.0025), atol=1e-5)
    assert gaps_to_hulls(between, hulls)[2] > 0.02
    assert max(hull.points[:, 2].max() + hull.radius for hull in hulls) == pytest.approx(0.015)
    assert gaps_to_hulls(np.linspace((0, 0, -0.25), (0, 0, -0.08), 20), hulls).max() <= 0
    assert ("base", "left finger") in watched(model) and self_gap(model, model.home) > 0.005


def test_a_tool_adds_nothing_between_a_models_own_fingers():
    keys = f"model = '{PANDA}'\ntip = 'panda_hand'\ngripper = {{ stroke = 0.08 }}\n"
    for length, added in ((0.1034, set()), (0.2, {"tool"})):
        model = equipped(keys + f"tool = {{ position = [0, 0, {length}] }}")
        assert {h.part for h in model.links[-1].shapes if "panda" not in h.part} == added


def test_an_srdf_frees_neither_the_tool_nor_pairs_on_a_rail(panda):
    model = equipped(
        f"model = '{PANDA}'\ntool = {{ position = [0, 0, 0.3] }}\nrail = {{ travel = [0, 1] }}"
    )
    assert ("panda_link3", "panda_hand", "SRDF: never") in model.unwatched_pairs
    assert watched(panda) < watched(model) and ("panda_link1", "tool") in watched(model)


def test_an_upper_arm_is_watched_against_the_base(load):
    text = link("base", 'cylinder radius="0.09" length="0.1"', "0 0 0.05")
    text += link("shoulder", 'sphere radius="0.05"') + link(
        "upper", 'box size="0.45 0.1 0.1"', "0.2 0 0"
    )
    text += joint("pan", "base", "shoulder", xyz="0 0 0.17")
    text += joint("lift", "shoulder", "upper", xyz="0 0.11 0", axis="0 1 0")
    model = load(f"<robot>{text}</robot>")
    assert self_gap(model, [0, np.pi / 2]) == pytest.approx(-0.03, abs=0.001)


def test_another_limb_counts_where_it_is_held(load):
    other = link("other", 'box size="0.1 0.1 1"', "0 0 0.5") + joint(
        "s", "l0", "other", xyz="0.5 0 0", axis="0 1 0"
    )
    bent, text = [0, np.pi / 2, 0, 0, 0, 0], bare_arm(6, other)
    upright, lying = load(text, tip="l6"), load(text, tip="l6", locked={"s": 1.5})
    assert self_gap(upright, bent) < 0 < self_gap(lying, bent)
    assert "Held at zero, off the chain: s." in " ".join(upright.notes)
    assert "Held off the chain: s = 1.5." in lying.notes
    for locked, words in (({"j1": 0}, "not an independent joint off"), ({"s": 90}, "radians")):
        with pytest.raises(InputError, match=words):
            load(text, tip="l6", locked=locked)


@pytest.mark.parametrize("name", ["fr3", "iiwa14", "k1207"])
def test_pairs_that_never_touch_never_do(name):
    model = load_model(name)
    index = {part_name(model.geometry, p): p for p in range(model.geometry["parts"])}
    never = [(index[b], index[a]) for a, b, why in model.unwatched_pairs if why == "never touch"]
    set_pairs(model.geometry, never)
    extremes = np.where(postures(model, 200, 1) > model.home, model.upper, model.lower).clip(-7, 7)
    assert never and min(self_gap(model, q) for q in (*postures(model, 500), *extremes)) > 0


def test_a_pair_that_touches_in_one_posture_of_thousands_is_watched(load):
    text = link("l0", 'sphere radius="0.005"', "0.5 0 0.5") + link("l1", 'sphere radius="0.01"')
    text += link("l2", 'sphere radius="0.005"', f"0 0 {0.5**0.5}") + joint(
        "j1", "l0", "l1", xyz="0 0 0"
    )
    model = load(f"<robot>{text}{joint('j2', 'l1', 'l2', xyz='0 0 0', axis='0 1 0')}</robot>")
    assert pair_gap(model.geometry, model.placed([0, np.pi / 4])["link"], 0, 1.0) < 0
    assert watched(model) == {("l0", "l2")}


def test_an_srdf_is_found_or_named_or_declined(load, tmp_path):
    pair, text = ("l1", "l3", "SRDF: user"), bare_arm()
    (tmp_path / "own.srdf").write_text(SRDF.format("l1"), "utf-16")
    assert pair in load(text, srdf="own.srdf", folder=tmp_path).unwatched_pairs
    assert pair not in load(text).unwatched_pairs
    assert pair in load(text, "own.urdf").unwatched_pairs
    assert pair not in load(text, "own.urdf", srdf=False).unwatched_pairs
    scenario = parse_scenario('[[arm]]\nmodel = "arm.urdf"\nsrdf = "own.srdf"', tmp_path / "s.toml")
    assert pair in scenario.arms["arm"].arm.equipped.unwatched_pairs
    (tmp_path / "arm.srdf").write_text("<robot")
    assert "arm.srdf is not used" in model_warnings(load(text))[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (None, "srdf: there is no file"),
        (bare_arm(), "is not an SRDF"),
        (SRDF.format(""), "lacks a link"),
        (SRDF.format("x").replace("l3", "y"), "names no link of bare"),
    ],
    ids=["missing", "urdf", "blank", "foreign"],
)
def test_a_bad_srdf_is_refused(load, tmp_path, text, words):
    if text:
        (tmp_path / "x.srdf").write_text(text)
    with pytest.raises(InputError, match=words):
        load(bare_arm(), srdf=tmp_path / "x.srdf")


def test_describe_lists_the_pairs_left_out(capsys):
    describe("fr3")
    printed = capsys.readouterr().out
    assert "  neighbours\n    base with link1\n" in printed and "  never touch\n" in printed


def test_a_robot_with_too_many_shapes_is_still_covered(load):
    spots = np.random.default_rng(0).uniform(1, 2, (link_hulls.MAX_SHAPES + 20, 3))
    extra = "".join(
        link(f"s{k}", 'box size="0.02 0.02 0.02"')
        + joint(f"f{k}", "l0", f"s{k}", "fixed", f"{x} {y} {z}")
        for k, (x, y, z) in enumerate(spots)
    )
    model = load(bare_arm(extra=extra))
    assert model.geometry["parts"] == link_hulls.MAX_PARTS and "Fitted loosely" in model.notes[-1]
    assert gaps_to_hulls(spots + 0.01, model.links[0].hulls).max() <= 0


def test_a_stored_model_keeps_its_shapes_and_pairs(panda):
    again = model_from_dict(json.loads(text := json.dumps(model_to_dict(panda))))
    assert again.unwatched_pairs == panda.unwatched_pairs and len(text) < 60_000
    for ours, theirs in zip(opened(again, 0.05), opened(panda, 0.05), strict=True):
        np.testing.assert_allclose(ours.points, theirs.points, atol=2e-6)


@pytest.mark.parametrize(
    "change", [{"points": []}, {"points": [[0, 0, 0]] * 65}, {"radius": -1}, {"radius": np.nan}]
)
def test_an_impossible_stored_hull_is_refused(change):
    stored = model_to_dict(load_model("fr3"))
    stored["links"][0]["hulls"][0] |= change
    with pytest.raises(InputError, match="damaged"):
        model_from_dict(stored)


def test_an_export_covers_the_shapes(load, tmp_path):
    model = load_model("iiwa14")
    boxes = load(to_urdf(model), tip="tip").links[5].shapes
    to_urdf(model, meshes=tmp_path / "meshes")
    for k, hull in enumerate(model.links[5].shapes):
        triangles = meshes.triangles(tmp_path / f"meshes/link5-{k}.stl")
        assert 0 < gaps_to_hulls(triangles[:, 0], [hull]).max() < 0.002
        assert gaps_to_hulls(np.add(hull.points, (0, hull.radius, 0)), boxes).max() <= 0


def test_a_dh_table_takes_cylinders_and_hulls(load):
    table = 'convention = "standard"\n[units]\nlength = "mm"\n[[joint]]\na = 100\n'
    table += "cylinders = [{ end = [-100, 0, 0], radius = 20 }]\n"
    (_, arm) = load(table + "hulls = [{ points = [[0, 0, 90]], radius = 5 }]", "a.toml").links
    probes = np.array([(0.05, 0, 0.03), (-0.01, 0, 0), (0.1, 0, 0.1)])
    np.testing.assert_allclose(gaps_to_hulls(probes, arm.shapes), (0.01, 0.01, 0.005), atol=1e-3)
    assert arm.capsules and all(capsule.outline for capsule in arm.capsules)
    with pytest.raises(InputError, match=r"joint\[1\].hulls\[1\]: has 0 points"):
        load(table + "hulls = [{ radius = 5 }]", "a.toml")


def test_a_gripper_whose_flange_is_inside_the_wrist_does_not_meet_the_wrist():
    model = load_scenario("door-force").arms["arm"].arm.equipped
    q = np.tile(model.home, (13, 1))
    q[:, 5] = np.radians(np.linspace(0, -150, 13))
    assert Scene(model).self_clearance(q).min() > 0.01
    assert not any("finger" in a + b and "link4" in a + b for a, b, _ in model.unwatched_pairs)
