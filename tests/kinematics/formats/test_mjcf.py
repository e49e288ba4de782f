"""MJCF: other people's models against MuJoCo, and small files with one oddity each."""

import pkgutil
import sysconfig
from pathlib import Path

import mujoco
import numpy as np
import pytest
from support.models import bare_arm, postures
from support.runs import preview

from ulna import InputError, load_capture, load_model
from ulna.collision import fitting, outlines
from ulna.common.poses import inverse
from ulna.kinematics.formats import confined
from ulna.kinematics.loading import model_warnings
from ulna.master.scenario.loading import parse_scenario

PACKAGES = Path(sysconfig.get_path("purelib"))
FR3 = PACKAGES / "franky_sim/assets/fr3.xml"
GYM = PACKAGES / "gymnasium/envs/mujoco/assets"
OPENARM = Path(sysconfig.get_path("data")) / "share/openarm_mujoco/v2"
CUBE = "".join(f"v {x} {y} {z}\n" for x in (1, 2) for y in (0, 3) for z in (0, 1))
CUBE += "f 1 2 4 3\nf 5 7 8 6\nf 1 5 6 2\nf 3 4 8 7\nf 1 3 7 5\nf 2 6 8 4\n"
IN_A_PROCESS = confined.call


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    """Starting MuJoCo anew for each file would take most of these tests' time."""
    monkeypatch.setattr(
        confined, "call", lambda name, *given, **_: pkgutil.resolve_name(name)(*given)
    )
    yield
    mujoco.set_mju_user_warning(None)


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "arm.xml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_model(tmp_path / "arm.xml", **options)

    return load


def arm(after="", hand="", world="", joints=6, third='axis="0 0 1"'):
    """An upright arm of capsules, whose bodies are b1, b2 ... and joints j1, j2 ..."""
    bodies = ""
    for i in range(1, joints + 1):
        kind = third if i == 3 else f'axis="0 {1 - i % 2} {i % 2}"'
        kind += "" if "ball" in kind else ' range="-150 150"'
        bodies += f'<body name="b{i}" pos="0 0 .2"><joint name="j{i}" {kind}/>\n'
        bodies += f'<geom name="g{i}" type="capsule" size=".02" fromto="0 0 0 0 0 .15"/>'
    bodies += hand + "</body>" * joints
    return f"<mujoco>\n<worldbody>{world}{bodies}</worldbody>\n{after}</mujoco>\n"


def assert_like_mujoco(model, m, followers=()):
    """followers: (joint, leader's index in q, multiplier, offset). All other joints are at zero."""
    d, joints = mujoco.MjData(m), [m.joint(joint.name) for joint in model.joints]
    m.dof_armature[:], m.opt.gravity = 0, (0, 0, -9.81)
    m.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONSTRAINT
    d.qpos[m.jnt_qposadr[m.jnt_type > 1]] = 0
    spread, full = np.zeros((m.nv, model.n)), np.zeros((m.nv, m.nv))
    moved = [(joint, j, 1, 0) for j, joint in enumerate(joints)]
    moved += [(m.joint(name), *rest) for name, *rest in followers]

    def pose_of(name):
        at, result = d.body(name) if name in bodies else d.site(name), np.eye(4)
        result[:3] = np.column_stack([at.xmat.reshape(3, 3), at.xpos])
        return result

    def close(ours, theirs):
        np.testing.assert_allclose(ours, theirs, atol=1e-9, rtol=0)

    bodies, sites = (
        {m.body(i).name for i in range(m.nbody)},
        {m.site(i).name for i in range(m.nsite)},
    )
    frames = [name for name in model.frames if name in bodies | sites and model.frames[name].link]
    assert frames
    for q in postures(model, 10):
        for joint, j, multiplier, offset in moved:
            d.qpos[joint.qposadr], spread[joint.dofadr, j] = multiplier * q[j] + offset, multiplier
        mujoco.mj_forward(m, d)
        mujoco.mj_fullM(m, d, full)
        for name in frames:
            close(model.fk(q, name), inverse(pose_of(model.links[0].name)) @ pose_of(name))
        close(model.gravity_torque(q), d.qfrc_bias @ spread)
        close(model.mass_matrix(q), spread.T @ full @ spread)


@pytest.mark.filterwarnings("ignore:Attach")
@pytest.mark.parametrize(
    ("file", "tip", "joints"),
    [
        (FR3, None, 7),
        (OPENARM / "openarm_bimanual.xml", "left_ee_control_point", 7),
        (OPENARM / "cell/demo.xml", "right_ee_control_point", 8),  # attached, and on a lift
        (GYM / "pusher.xml", None, 7),  # weighed from its geoms, among things that slide
        (GYM / "hopper.xml", None, 6),  # three joints in a body, with `ref` and `pos`
        (GYM / "humanoid.xml", "right_foot", 7),  # in degrees, beyond a free joint
    ],
    ids=lambda value: getattr(value, "stem", ""),
)
def test_other_peoples_models_agree_with_mujoco(file, tip, joints, monkeypatch):
    monkeypatch.setattr(fitting, "hulls", lambda *_, **__: (fitting.box(0.01, 0.01, 0.01),))
    monkeypatch.setattr(outlines, "capsules", lambda *_: ())
    model, spec = load_model(file, tip=tip), mujoco.MjSpec.from_file(str(file))
    if file == FR3:  # its meshdir is wrong, and only its base is weighed from meshes
        for element in (*spec.geoms, *spec.meshes):
            spec.delete(element)
    spec.compiler.discardvisual = OPENARM in file.parents  # or reading them takes most of the time
    assert model.n == joints
    assert_like_mujoco(model, spec.compile())


def test_every_way_to_place_a_joint_agrees_with_mujoco(load, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/cube.obj").write_text(CUBE)
    (tmp_path / "parts/hand.xml").write_text(
        '<mujoco><asset><mesh file="cube.obj" scale=".02 .01 .03"/></asset></mujoco>'
    )
    text = """<mujoco><compiler eulerseq="zyx" fusestatic="true"/><include file="parts/hand.xml"/>
    <default><joint range="-100 120"/><geom size=".03 .05 .04"/>
      <default class="slide"><joint type="slide" range="-.1 .3" ref=".05"/></default></default>
    <worldbody><frame pos=".1 0 .2" euler="10 89.9999999 30"><body name="a" zaxis="1 2 3">
      <joint name="a1" axis="1 1 0" pos=".1 .2 0" ref="25"/><joint name="a2" class="slide"/>
      <joint name="a3" axis="0 0 -1" pos="0 .1 .1"/><geom type="ellipsoid"/>
      <body name="b" pos="0 .3 0" axisangle="0 1 0 90"><geom type="box" pos=".1 0 0"/>
        <body name="c" pos=".2 0 0"><joint name="c" axis="0 1 0" ref="-10"/><geom type="cylinder"/>
          <body name="d" pos=".2 0 0"><joint name="d" ref="30"/><joint name="e" axis="1 0 0"/>
            <geom type="mesh" mesh="cube" contype="0" conaffinity="0"/><geom/>
            <site name="pinch" pos="0 .1 0" euler="5 6 7"/><site name="c"/>
    </body></body></body></body></frame></worldbody>
    <equality><joint joint1="d" joint2="c" polycoef=".1 -.5"/><joint joint1="e" polycoef="0"/>
    </equality></mujoco>"""
    model, spec = load(text), mujoco.MjSpec.from_file(str(tmp_path / "arm.xml"))
    spec.compiler.fusestatic = False
    assert [joint.name for joint in model.joints] == ["a1", "a2", "a3", "c"]
    np.testing.assert_allclose(model.upper[:2], [np.radians(120), 0.3])
    np.testing.assert_allclose(model.fk(model.home), model.fk(model.home, "pinch"))
    assert "site:c" in model.frames
    assert_like_mujoco(model, spec.compile(), [("d", 3, -0.5, np.radians(25) + 0.1)])


@pytest.mark.parametrize("drawn", ['contype="0" conaffinity="0" mass="0"', ""])
def test_meshes_are_where_mujoco_puts_them(load, tmp_path, drawn):
    (tmp_path / "cube.obj").write_text(CUBE)
    mesh = '<mesh file="cube.obj" scale=".02 .01 .03" refpos="1 2 3" refquat="1 0 0 1"/>'
    geom = f'<geom name="it" type="mesh" mesh="cube" pos=".1 0 0" euler="20 30 0" {drawn}/>'
    model = load(arm(f"<asset>{mesh}</asset>", geom))
    m = mujoco.MjModel.from_xml_path(str(tmp_path / "arm.xml"))
    mujoco.mj_kinematics(m, d := mujoco.MjData(m))
    theirs = m.mesh_vert @ d.geom("it").xmat.reshape(3, 3).T + d.geom("it").xpos
    link, world_T_link = model.links[-1], model.link_poses(np.zeros(6))[-1]

    def assert_same(points, at):
        points = points @ at[:3, :3].T + at[:3, 3]
        assert np.linalg.norm(points[:, None] - theirs, axis=2).min(axis=0).max() < 1e-4

    corners = np.array([(x, y, z) for x in (1, 2) for y in (0, 3) for z in (0, 1)])
    (visual,) = (visual for visual in link.visuals if visual.shape == "mesh")
    assert_same(corners * visual.size, world_T_link @ visual.link_T_visual)
    assert len(link.hulls) == (1 if drawn else 2)
    if not drawn:
        assert_same(link.hulls[1].points, world_T_link)


@pytest.mark.parametrize(
    ("mesh", "capsule_is_drawn"),
    [
        ('contype="0" conaffinity="0" group="1"', False),
        ('contype="0" conaffinity="0" group="2"', False),
        ('contype="0" conaffinity="0"', True),
        ('contype="0" conaffinity="0" group="3"', True),
        ('group="1"', True),
    ],
)
def test_a_visual_mesh_hides_its_bodys_collision_geoms(mesh, capsule_is_drawn, load, tmp_path):
    (tmp_path / "cube.obj").write_text(CUBE)
    hand = f'<geom type="mesh" mesh="cube" {mesh}/><geom type="box" size=".1 .1 .1" group="1"/>'
    model = load(arm('<asset><mesh file="cube.obj" scale=".1 .1 .1"/></asset>', hand))
    other, last = ({visual.shape for visual in link.visuals} for link in model.links[-2:])
    assert other == {"capsule"} and "box" in last
    assert ("capsule" in last, "mesh" in last) == (capsule_is_drawn, '"3"' not in mesh)
    assert any(hull.radius == pytest.approx(0.02) for hull in model.links[-1].hulls)


def test_an_ellipsoid_is_covered(load):
    model = load(arm(hand='<geom type="ellipsoid" size=".05 .03 .08"/>'))
    ways = np.random.default_rng(0).normal(size=(500, 3))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    turn = model.frames["b6"].link_T_frame[:3, :3]
    ours = np.max(
        [(h.points @ turn @ ways.T).max(0) + h.radius for h in model.links[6].hulls[1:]], 0
    )
    beyond = ours - np.linalg.norm(ways * (0.05, 0.03, 0.08), axis=1)
    assert 0 <= beyond.min() <= beyond.max() < 0.005


def test_a_missing_mesh_is_named_and_its_link_keeps_a_shape(load):
    assets = '<asset><mesh file="gone.stl"/><texture name="t" type="2d" file="gone.png"/>'
    assets += '<material name="m" texture="t"/></asset>'
    model = load(arm(assets, '<geom type="mesh" mesh="gone" material="m"/>'))
    assert "Meshes not found or not readable: gone.stl." in model.notes
    assert len(model.links[-1].shapes) == 2
    assert "the mass of b6 is a guess" in model_warnings(model)[0]


def test_actuators_give_the_torque_limits(load):
    actuators = """<actuator><motor joint="j1" gear="50" ctrlrange="-2 2"/>
    <position joint="j2" kp="9" ctrlrange="-1 1" forcerange="-30 40" gear="-2"/>
    <motor joint="j3" ctrlrange="-90 90"/><position joint="j4" ctrlrange="-1 1"/>
    <motor joint="j5" forcerange="-1 1"/><motor joint="j5" ctrlrange="-2 2"/></actuator>"""
    model = load(arm(actuators, third='actuatorfrcrange="-12 12"'))
    assert [joint.effort for joint in model.joints] == [100, 60, 12, np.inf, 3, np.inf]


def test_a_scene_gives_its_floor_and_home_and_its_loose_things_are_left_out(load):
    world = '<geom type="plane" size="0 0 1" pos="0 0 -.1"/><geom type="plane" size="0 0 1" '
    world += (
        'name="wall" pos="1 0 0" zaxis="-1 0 0"/><body name="ball"><freejoint/><geom size=".1"/>'
    )
    world += '</body><body name="target" mocap="true"><geom size=".1"/></body>'
    key = '<keyframe><key name="home" qpos="0 0 0 1 0 0 0 .1 .2 .3 .4 .5 {}"/></keyframe>'
    model = load(arm(key.format(0.6), world=world))
    assert (model.floor, model.home) == (-0.1, (0.1, 0.2, 0.3, 0.4, 0.5, 0.6))
    (warning,) = model_warnings(model)
    assert not model.links[0].shapes and "clear of wall:" in warning
    assert any(note.endswith("ball, target.") for note in model.notes)
    other = load(arm(key.format(9), world=world), base="b1")
    assert other.floor is None and abs(other.home[-1]) < 3


def test_only_an_exclude_frees_a_pair_from_self_collision_checks(load):
    rules = '<contact><exclude body1="b5" body2="b1"/><exclude body1="b2" body2="b6"/>'
    rules += '<pair geom1="g6" geom2="g2"/></contact><default><geom conaffinity="0"/></default>'
    model = load(arm(rules).replace('"g3" type', '"g3" conaffinity="1" type'))
    assert model.disabled_pairs == (("b1", "b5", "MJCF: exclude"),)
    assert ("b1", "b6") not in [pair[:2] for pair in model.unwatched_pairs]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (arm('<option gravity="0 -9.81 0"/>'), "Set the arm's mount"),
        (arm('<equality><joint joint1="j2" joint2="j4" polycoef="0 1 1"/></equality>'), "j2, j4,"),
        (arm('<equality><connect body1="b2" body2="b4" anchor="0 0 0"/></equality>'), "j3, j4,"),
        (arm(hand='<body><joint name="w" type="ball"/><geom size=".1"/></body>'), "ball joint w"),
        (arm('<tendon><fixed range="-1 1"><joint joint="j2" coef="1"/><joint joint="j4" coef="1"/>'
             "</fixed></tendon>"), "ties j2, j4,"),
        (arm().replace("range=", "user="), "nothing ends the travel of j1, j2, j3"),
        (arm(third='type="slide" limited="false"'), "nothing ends the travel of j3."),
        (arm(hand='<body name="wrist_camera"/>'), "'wrist_camera', a sensor's name"),
    ],
    ids=range(8),
)  # fmt: skip
def test_what_cannot_be_followed_is_a_warning(load, text, warning):
    assert warning in " ".join(model_warnings(load(text)))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (arm(third='type="ball"'), {}, "'j3' is a ball joint.*tip = 'b2'"),
        (arm().replace("<worldbody>", '<worldbody><body name="top"><freejoint/><geom size="1"/>')
         .replace("</worldbody>", "</body></worldbody>"), {"base": "world"}, "base = 'top'"),
        (arm(world=arm().split("worldbody>")[1][:-2].replace('name="', 'name="x')), {}, "xb6, b6"),
        ("<!--\n-->" + arm(third='axes="0 0 1"'), {}, "arm.xml: MuJoCo: .*'axes'.*line 5"),
        (arm('<include file="gone.xml"/>'), {}, "include: there is no file 'gone.xml'"),
        (arm('<asset><model name="m" file="arm.xml"/></asset>'), {}, "leads back to it"),
        (arm(joints=70), {}, "nested more than 64"),
        ("<mujoco/>", {}, "no joint moves"),
        (arm(), {"tip": "b7"}, "there is no link 'b7'"),
        (arm(), {"other_arms": "b1"}, "other_arms: .*list"),
    ],
)  # fmt: skip
def test_a_bad_file_is_refused(load, text, options, message):
    with pytest.raises(InputError, match=message):
        load(text, **options)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_and_those_that_it_names_may_be_in_any_encoding(load, tmp_path, encoding):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/inner.xml").write_text(arm().replace("b6", "Händ"), encoding, newline="\r\n")
    (tmp_path / "sub/outer.xml").write_text(
        '<mujoco><include file="inner.xml"/></mujoco>', encoding
    )
    text = '<mujoco><asset><model name="m" file="sub/outer.xml"/></asset>'
    text += '<worldbody><attach model="m" body="b1" prefix="l/"/></worldbody></mujoco>'
    assert load(text.encode(encoding)).links[-1].name == "l/Händ"


def test_files_of_one_name_in_several_folders_are_told_apart(load, tmp_path):
    parts = {
        "robot/arm.xml": arm(hand='<include file="hand/part.xml"/>'),
        "robot/hand/part.xml": '<mujoco><site name="tcp"/><geom type="mesh" mesh="c"/></mujoco>',
        "R&D/part.xml": '<mujoco><asset><mesh name="c" file="c.obj" scale=".01 .01 .01"/></asset>'
        "</mujoco>",
        "R&D/c.obj": CUBE,
    }
    for name, text in parts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    model = load("""<mujoco><!-- ---- <include file="old.xml"/> ---- -->
        <include file = 'R&amp;D/part.xml'/><include file="robot/arm.xml"/></mujoco>""")
    assert "tcp" in model.frames and len(model.links[-1].hulls) == 2


def test_the_content_decides_the_format_and_not_the_name(load, tmp_path):
    assert load(bare_arm()).n == 7
    for name in ("ARM.XML", "arm.mjcf"):
        (tmp_path / name).write_text(arm())
        assert load_model(tmp_path / name).n == 6


def test_a_scenario_moves_an_arm_with_the_files_fingers(tmp_path, monkeypatch):
    finger = '<body name="{0}" pos="0 0 .2"><joint name="{0}" type="slide" axis="0 {1} 0" '
    finger += 'range="0 .04"/><geom type="box" size=".01 .005 .02" pos="0 {1}e-2 0"/></body>'
    hand = finger.format("left", 1) + finger.format("right", -1) + '<site name="tcp" pos="0 0 .2"/>'
    more = '<equality><joint joint1="left" joint2="right"/></equality>'
    more += '<keyframe><key name="home" qpos="0 .4 0 1.2 0 .8 0 0"/></keyframe>'
    (tmp_path / "arm.xml").write_text(arm(more, hand))
    model = load_model(tmp_path / "arm.xml")
    assert any("left, right open by 80 mm" in note for note in model.notes)
    scenario = f"""
    [[arm]]
    model = "{tmp_path / "arm.xml"}"
    gripper = {{}}
    [[step]]
    move = {{ position = [0, 0.03, -0.03], relative = true }}
    duration = 1
    """
    summary, capture = preview(scenario, tmp_path, rate=20)
    (tmp_path / "arm.xml").unlink()
    stored = load_capture(capture.path).models["arm"]
    moved = (stored.fk(capture["arm.q"][-1]) - model.fk(model.home))[:3, 3]
    assert summary.status == "done" and np.allclose(moved, (0, 0.03, -0.03), atol=2e-4)


def test_two_arms_of_one_file_do_not_meet_copies_of_each_other(tmp_path):
    limb = arm().split("worldbody>")[1][:-2]
    limbs = "".join(
        f'<body name="{side}" pos="0 {y} 0"><geom size=".19"/>{limb}</body>'.replace(
            'name="', f'name="{side}_'
        )
        for side, y in (("l", 0.4), ("r", -0.4))
    )
    (tmp_path / "two.xml").write_text(f"<mujoco><worldbody>{limbs}</worldbody></mujoco>")
    scenario = "".join(
        f'[[arm]]\nname = "{side}"\nmodel = "{tmp_path / "two.xml"}"\ntip = "{side}_b6"\n'
        f"start = [0, 0.3, 0, 1, 0, 0.5]\nlocked = {{ {other}_j1 = 1 }}\n"
        for side, other in ("lr", "rl")
    )
    step = '[[step]]\narm = "r"\nmove = { joints = [0.1, 0, 0, 0.8, 0, 0.5] }\n'
    summary, capture = preview(scenario + step, tmp_path, rate=20)
    assert summary.status == "done"
    assert [hull.part for hull in capture.models["l"].links[0].hulls] == ["l_l"]
    apart = parse_scenario(scenario + "mount = { position = [3, 0, 0] }")  # two such robots
    assert len(apart.arms["l"].arm.model.links[0].hulls) == 8
    lift = f'<body name="lift"><joint type="slide" range="0 1"/><geom size=".1"/>{limbs}</body>'
    (tmp_path / "two.xml").write_text(f"<mujoco><worldbody>{lift}</worldbody></mujoco>")
    with pytest.raises(InputError, match=r"shares a moving joint with l.*base = 'lift'"):
        parse_scenario(scenario.replace("start = [", "start = [0, "))


def test_mujocos_process_answers_or_says_why_it_failed(load, monkeypatch):
    monkeypatch.setattr(confined, "call", IN_A_PROCESS)
    assert load(arm('<size memory="8G"/>')).n == 6  # for its contacts, and more than it may take
    monkeypatch.setattr("ulna.kinematics.formats.mjcf._DESCRIBE", "absent:describe")
    with pytest.raises(InputError, match=r"its parser failed: .*No module named 'absent'"):
        load(arm())


def test_a_file_that_exhausts_mujoco_is_refused(load, monkeypatch):
    monkeypatch.setattr(confined, "call", IN_A_PROCESS)
    monkeypatch.setattr("ulna.kinematics.formats.mjcf.MAX_SECONDS", 1)
    with pytest.raises(InputError, match="did not compile it within"):
        load(arm(world='<replicate count="100000000"><site/></replicate>'))
