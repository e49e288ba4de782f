"""URDF and xacro: vendors' files against Pinocchio, and small files with one oddity each."""

import numpy as np
import pinocchio
import pytest
from support.models import ROBOTS, bare_arm, joint, postures
from support.runs import preview

from ulna import InputError, load_model
from ulna.common.poses import inverse, pose
from ulna.kinematics.export import to_urdf
from ulna.kinematics.formats import macros
from ulna.kinematics.loading import model_warnings
from ulna.master.scenario.loading import parse_scenario

PANDA = "panda_description/urdf/panda.urdf"
UR5 = "ur_description/urdf/ur5_robot.urdf"
BAXTER = "baxter_description/urdf/baxter.urdf"
XACRO = '<robot name="x" xmlns:xacro="http://www.ros.org/wiki/xacro">{}</robot>'


@pytest.fixture
def load(tmp_path):
    def load(text, name="arm.urdf", **options):
        (file := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_model(file, **options)

    return load


def assert_like_pinocchio(model, oracle, tip):
    data, frame = oracle.createData(), oracle.getFrameId(tip, pinocchio.BODY)
    theirs = [oracle.joints[oracle.getJointId(joint.name)] for joint in model.joints]
    columns = [joint.idx_v for joint in theirs]
    for q in postures(model, 10):
        full = np.zeros(oracle.nv)
        full[columns] = q
        full = pinocchio.integrate(oracle, pinocchio.neutral(oracle), full)
        pinocchio.framesForwardKinematics(oracle, data, full)
        np.testing.assert_allclose(model.fk(q), data.oMf[frame].homogeneous, atol=1e-9, rtol=0)
        aligned = pinocchio.LOCAL_WORLD_ALIGNED
        jacobian = pinocchio.computeFrameJacobian(oracle, data, full, frame, aligned)
        np.testing.assert_allclose(model.jacobian(q), jacobian[:, columns], atol=1e-9, rtol=0)
        torque = pinocchio.computeGeneralizedGravity(oracle, data, full)
        np.testing.assert_allclose(model.gravity_torque(q), torque[columns], atol=1e-9, rtol=0)
        masses = pinocchio.crba(oracle, data, full)[np.ix_(columns, columns)]
        np.testing.assert_allclose(model.mass_matrix(q), masses, atol=1e-9, rtol=0)
        rates = np.zeros((2, oracle.nv))
        rates[:, columns] = np.sin(7 * q), 5 * np.cos(11 * q)
        torque = pinocchio.rnea(oracle, data, full, *rates)[columns]
        ours = model.inverse_dynamics(q, *rates[:, columns])
        np.testing.assert_allclose(ours, torque, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("file", "tip", "joints"),
    [
        (PANDA, "panda_hand_tcp", 7),
        (UR5, "tool0", 6),
        (BAXTER, "left_gripper", 7),
        ("xarm_description/urdf/xarm7.urdf", "link_eef", 7),
        ("kinova_description/robots/kinova.urdf", "j2s6s200_end_effector", 6),
        ("tiago_description/robots/tiago_no_hand.urdf", "arm_tool_link", 8),
        ("z1_description/urdf/z1.urdf", "link06", 6),
    ],
)
def test_vendors_files_agree_with_pinocchio(file, tip, joints):
    model = load_model(ROBOTS / file, tip=tip)
    assert model.n == joints
    assert_like_pinocchio(model, pinocchio.buildModelFromUrdf(str(ROBOTS / file)), tip)
    assert (model.lower < model.home).all() and (model.home < model.upper).all()
    assert np.linalg.svd(model.jacobian(model.home))[1][5] > 0.03
    assert any(link.meshes for link in model.links)


def test_folded_inertias_agree_with_pinocchio():
    model, oracle = load_model(ROBOTS / PANDA), pinocchio.buildModelFromUrdf(str(ROBOTS / PANDA))
    oracle = pinocchio.buildReducedModel(oracle, [8, 9], pinocchio.neutral(oracle))
    for link, inertia in zip(model.links[1:], list(oracle.inertias)[1:], strict=True):
        np.testing.assert_allclose(link.inertia, inertia.inertia, atol=1e-12)
    fr3 = load_model("fr3")  # the same geometry, so the landmarks found must be the table's
    for q in postures(model, 3):
        np.testing.assert_allclose(model.fk(q, "panda_link8"), fr3.fk(q), atol=1e-9)
        assert model.arm_angle(q) == pytest.approx(fr3.arm_angle(q))


@pytest.mark.parametrize("name", ["k1207", "iiwa14", "fr3"])
def test_an_exported_model_is_the_same_arm(load, name):
    model = load_model(name).mounted(pose((1, 2, 3), (0.1, 0.2, 0.3)))
    assert_like_pinocchio(model, pinocchio.buildModelFromXML(to_urdf(model)), "tip")
    again = load(to_urdf(model), tip="tip", elbow="elbow")
    np.testing.assert_allclose(again.fk(model.home), model.fk(model.home), atol=1e-12)
    np.testing.assert_allclose(again.upper, model.upper)


def test_a_chain_may_run_up_the_tree(load):
    text = bare_arm(extra='<link name="foot"/>' + joint("f", "l0", "foot", "fixed", "1 2 3"))
    down, up = load(text, base="foot", tip="l7"), load(text, base="l7", tip="foot")
    assert load(text, base="foot").n == 7
    for q in postures(down, 3):
        np.testing.assert_allclose(up.fk(q[::-1]), inverse(down.fk(q)), atol=1e-12)


def test_two_arms_need_a_tip():
    with pytest.raises(InputError, match=r"tip: .*right_gripper_base_link, left_gripper_base_link"):
        load_model(ROBOTS / BAXTER)


@pytest.mark.parametrize(
    ("file", "ends"),
    [
        (
            "g1_description/urdf/g1_29dof_rev_1_0.urdf",
            "left_wrist_yaw_link, right_wrist_yaw_link, left_ankle.*, right_ankle_roll_link",
        ),
        ("tiago_description/robots/tiago_dual.urdf", "hand_left_palm_link, hand_right_palm_link"),
    ],
)
def test_every_limb_is_listed_and_no_finger(file, ends):
    with pytest.raises(InputError, match=rf"end at: {ends}\.$"):
        load_model(ROBOTS / file)


def test_a_frame_beyond_the_assumed_tip_is_named_in_a_warning(load, tmp_path):
    extra = '<link name="point"/><link name="jaw"/><link name="camera"/>'
    extra += joint("p", "l6", "point", "fixed") + joint("c", "l6", "camera", "fixed")
    text = bare_arm(6, extra + joint("gripper", "l6", "jaw"))
    assert not model_warnings(load(text, tip="l6"))
    (warning,) = model_warnings(load(text))
    assert "the tip is 'l6'" in warning and "further on, at point." in warning
    assert parse_scenario('[[arm]]\nmodel = "arm.urdf"', tmp_path / "s.toml").warnings == [warning]


def test_a_code_page_is_reported_unless_it_is_declared(load):
    text = bare_arm().replace('"bare"', '"Щит"')
    assert "not UTF-8" in model_warnings(load(text.encode("cp1251")))[0]
    declared = load(text.replace('"1.0"', '"1.0" encoding="windows-1251"').encode("cp1251"))
    assert declared.name == "Щит" and not model_warnings(declared)


@pytest.mark.parametrize(
    "use",
    [
        "<link name=\"${xacro.load_yaml('$(arg file)')}\"/>",
        '<xacro:include filename="$(arg file)"/>',
    ],
)
def test_a_missing_file_names_the_argument_that_led_to_it(load, tmp_path, use):
    for kind in ("small", "large"):
        (tmp_path / "config" / kind).mkdir(parents=True)
        (tmp_path / "config" / kind / "sizes").touch()
    (tmp_path / "config/other").mkdir()
    text = """<xacro:arg name="prefix" default=""/><xacro:arg name="kind" default="none"/>
        <xacro:arg name="file" default="config/$(arg kind)/sizes"/><link name="$(arg prefix)a"/>"""
    with pytest.raises(InputError, match=r"argument 'kind' is 'none'.*from: large, small\.$"):
        load(XACRO.format(text + use), "arm.xacro")


def test_mimic_continuous_and_prismatic_joints_on_slanted_axes(load):
    def arm(mimic):
        extra = '<link name="a"/><link name="b"/><link name="c"/>'
        extra += joint("spin", "l4", "a", "continuous", axis="1 2 -3")
        extra += joint("slide", "a", "b", "prismatic", axis="0 -0.6 0.8")
        return bare_arm(4, extra + joint("echo", "b", "c", axis="0 0 -1", extra=mimic))

    free, tied = load(arm("")), load(arm('<mimic joint="j2" multiplier="-2" offset="0.5"/>'))
    assert_like_pinocchio(free, pinocchio.buildModelFromXML(to_urdf(free)), "tip")
    assert tied.n == 6 and tied.upper[4] == np.inf and tied.prismatic[5]
    assert (tied.lower[1], tied.upper[1], tied.max_velocity[1]) == (-0.75, 1.25, 0.75)
    oracle = pinocchio.buildModelFromXML(arm(""))
    data, exported = oracle.createData(), load(to_urdf(tied), tip="tip")
    for q in postures(tied, 3):
        full = np.array([*q, 0.5 - 2 * q[1]])
        pinocchio.forwardKinematics(
            oracle, data, pinocchio.integrate(oracle, pinocchio.neutral(oracle), full)
        )
        np.testing.assert_allclose(tied.fk(q), data.oMi[7].homogeneous, atol=1e-12)
        np.testing.assert_allclose(exported.fk(q), tied.fk(q), atol=1e-12)
        columns = free.jacobian(full)
        columns[:, 1] -= 2 * columns[:, 6]
        np.testing.assert_allclose(tied.jacobian(q), columns[:, :6], atol=1e-12)
        tie, qd, qdd = np.vstack([np.eye(6), -2 * np.eye(6)[1]]), np.sin(7 * q), np.cos(11 * q)
        np.testing.assert_allclose(tied.mass_matrix(q), tie.T @ free.mass_matrix(full) @ tie)
        torque = free.inverse_dynamics(full, tie @ qd, tie @ qdd)
        np.testing.assert_allclose(tied.inverse_dynamics(q, qd, qdd), tie.T @ torque)


@pytest.mark.parametrize("joints", [6, 7, 16, 32])
def test_a_bare_skeleton_is_completed(load, joints):
    missing = '<collision><geometry><mesh filename="package://gone/a.stl"/></geometry></collision>'
    model = load(bare_arm(joints, last_link=missing))
    assert all(link.mass > 0 and link.capsules for link in model.links[1:])
    assert model.shoulder.link < model.elbow.link < model.wrist.link
    assert "a.stl" in " ".join(model.notes)
    assert np.linalg.matrix_rank(model.jacobian(model.home), 1e-3) == 6


def test_a_link_named_flange_does_not_move_the_tool(load):
    extra = '<link name="flange"/>' + joint("f", "l7", "flange", "fixed", "0.1 0 0")
    model, q = load(bare_arm(extra=extra), tip="l7"), np.zeros(7)
    np.testing.assert_allclose(model.with_tool(np.eye(4)).fk(q), model.fk(q))
    assert model.fk(q, "link:flange")[0, 3] == pytest.approx(0.1)


def test_xacro_with_packages_arguments_and_yaml(load, tmp_path):
    (other := tmp_path / "src/parts").mkdir(parents=True)
    (other / "sizes.yaml").write_text("step: 0.25\n")
    (other / "rod.obj").write_text("v 0 0 0\nv 10 0 0\nv 10 0 300\nv 0 10 300\nf 1/1 2/1 3/1 4/1\n")
    segment = joint("j${i}", "l${i-1}", "l${i}", xyz="0 0 ${sizes.step}", axis="0 ${i%2} ${1-i%2}")
    mesh = '<mesh filename="package://parts/rod.obj" scale="0.001 0.001 0.001"/>'
    macro = f"""<xacro:macro name="rod" params="i">{segment}
        <link name="l${{i}}"><collision><geometry>{mesh}</geometry></collision></link>
        <xacro:if value="${{i > 1}}"><xacro:rod i="${{i-1}}"/></xacro:if></xacro:macro>"""
    (other / "rod.xacro").write_text(XACRO.format(macro), "utf-16")
    text = XACRO.format("""<xacro:include filename="$(find parts)/rod.xacro"/>
        <xacro:arg name="joints" default="6"/><gazebo>$(find absent)/plugin.yaml</gazebo>
        <xacro:property name="sizes" value="${xacro.load_yaml('$(find parts)/sizes.yaml')}"/>
        <link name="l0"/><xacro:rod i="$(arg joints)"/>""")
    model = load(text, "src/cell/urdf/arm.urdf.xacro", args={"joints": 8})
    assert model.fk(np.zeros(8))[2, 3] == pytest.approx(2.0)
    assert model.links[3].meshes[0].path == str(other / "rod.obj")
    assert max(capsule.radius for capsule in model.links[3].capsules) < 0.012
    with pytest.raises(InputError, match=r"package 'nowhere' was not found.*ROS_PACKAGE_PATH"):
        load(text.replace("parts", "nowhere"), "arm.xacro")


def test_a_macro_without_end_is_refused(load, monkeypatch):
    endless = '<xacro:macro name="m"><xacro:m/></xacro:macro><xacro:m/>'
    with pytest.raises(InputError, match="without end"):
        load(XACRO.format(endless), "arm.xacro")
    monkeypatch.setattr(macros, "MAX_SECONDS", 1)
    with pytest.raises(InputError, match="did not expand"):
        load(XACRO.format('<xacro:if value="${python.sum(python.range(10**12))}"/>'), "arm.xacro")


@pytest.mark.parametrize(
    "data",
    [
        bare_arm().encode("utf-16"),
        ("\ufeff\r\n" + bare_arm().replace("\n", "\r\n")).encode(),
        bare_arm().replace('"1.0"', '"1.0" encoding="UTF-16"').encode(),
        bare_arm(extra="<!-- \xe9 --><sensor:camera/>").encode("latin-1"),
        bare_arm().replace("<robot ", '<robot xmlns="http://www.ros.org" ').encode(),
    ],
    ids=["utf-16", "blank line", "stale declaration", "code page", "namespace"],
)
def test_ordinary_files_just_work(load, data):
    assert load(data, "ARM.URDF").fk(np.zeros(7))[2, 3] == pytest.approx(1.4)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("<robot ", '<!DOCTYPE r [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><robot ', "DOCTYPE"),
        ("</robot>", "<a>" * 100, "nested more than 64"),
        ("</robot>", "<a/>" * 200_000, "more than 200000 elements"),
        ("</robot>", "", "not valid XML"),
        ('xyz="0 0 0.2"', 'xyz="0 0 0,2"', "joint 'j1'.origin.xyz: cannot read '0 0 0,2'"),
        ('xyz="0 0 0.2"', 'xyz="0 0 nan"', "finite"),
        ('xyz="0 0 1"', 'xyz="0 0 0"', "axis: has no direction"),
        ('lower="-2"', 'lower="3"', "limit: leaves no range"),
        ('parent link="l3"', 'parent link="l33"', "Did you mean 'l3'"),
        ('parent link="l3"', 'parent link="l6"', "loop"),
        ('name="j4"', 'name="j3"', "two joints named"),
        ("<limit", '<mimic joint="j1"/><limit', "leads back"),
        ('"j4" type="revolute"', '"j4" type="planar"', "joint 'j4' is planar"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_file_is_refused_with_its_cause(load, old, new, words):
    with pytest.raises(InputError, match=words) as caught:
        load(bare_arm().replace(old, new), base="l0", tip="l7")
    assert caught.value.file.endswith("arm.urdf")


def test_a_torso_is_not_taken_for_the_upper_arm_nor_a_jaw_for_a_wrist():
    model = load_model(ROBOTS / "g1_description/urdf/g1_29dof_rev_1_0.urdf", tip="left_rubber_hand")
    assert model.n == 10 and model.links[model.elbow.link].name == "left_elbow_link"
    assert load_model(ROBOTS / "z1_description/urdf/z1.urdf").n == 6


@pytest.mark.parametrize(
    ("file", "base", "tip"),
    [
        (UR5, "base_link", "tool0"),
        (PANDA, "panda_link0", "panda_hand_tcp"),
        ("pr2_description/urdf/pr2.urdf", "base_link", "r_wrist_roll_link"),
    ],
)
def test_a_vendors_arm_runs_from_model_base_tip_and_start(tmp_path, file, base, tip):
    model = load_model(ROBOTS / file, base, tip)
    scenario = f"""[[arm]]
    model = '{ROBOTS / file}'
    base = "{base}"
    tip = "{tip}"
    start = {list(model.home)}
    [[step]]
    move = {{ position = [0, 0.03, -0.03], relative = true }}
    duration = 1
    """
    summary, capture = preview(scenario, tmp_path, rate=20)
    moved = (model.fk(capture["arm.q"][-1]) - model.fk(model.home))[:3, 3]
    assert summary.status == "done" and np.allclose(moved, (0, 0.03, -0.03), atol=2e-4)
