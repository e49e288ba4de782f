"""The kinematics of a model, against published values and finite differences."""

import json
import math
import pickle

import numpy as np
import pytest
from support.models import postures

from ulna import InputError, load_model
from ulna.common import spatial
from ulna.common.poses import pose, rpy_of
from ulna.kinematics.arm import Arm, Tool
from ulna.kinematics.loading import shipped_models
from ulna.kinematics.parts import Joint
from ulna.kinematics.storage import model_from_dict, model_to_dict

RAIL = Joint("rail", -1.0, 1.0, 0.5, 1.0, 10.0)
MOUNT = pose((0.3, -0.2, 0.5), (0.4, -0.9, 2.0))
TOOL = pose((0.02, 0.03, 0.2), (0.1, 0.2, 0.3))


@pytest.fixture(scope="module", params=[*shipped_models(), "equipped"])
def model(request):
    if request.param == "equipped":
        return load_model("fr3").with_tool(TOOL).on_rail(RAIL, (1, 2, 0.5)).mounted(MOUNT)
    return load_model(request.param)


def differences(change, q, h=1e-6):
    return np.transpose([change(q - h * e, q + h * e) for e in np.eye(len(q))]) / (2 * h)


@pytest.mark.parametrize(
    ("joints", "position", "within", "roll"),
    [
        ((-90, -43.3, 0, -101, -180, -54.3, -90), (0, 0.9, 0), 0.7e-3, -90),
        ((-90, -44.7, 0, -89.4, 0, -135.8, 90), (0, 0.9, 0), 0.8e-3, 90.1),
        ((-89.1, -32.1, -45, -91.5, -47, -126.6, 29.7), (0.5, 0.7, 0.3), 0.7e-3, 90),
        ((-63, -61, 78, -88, 79, -85, 159), (-0.9, 0.297, 0.316), 4e-3, 43.2),
    ],
)
def test_the_k1207_reaches_the_patents_poses(joints, position, within, roll):
    hand = load_model("k1207").fk(np.radians(joints))
    assert math.dist(hand[:3, 3], position) < within
    assert math.degrees(rpy_of(hand)[0]) == pytest.approx(roll, abs=0.06)


@pytest.mark.parametrize(
    ("joints", "angle"),
    [
        ((-63, -61, 78, -88, 79, -85, 159), 61.4),
        ((-78.62, -74.42, -114.23, -113.85, -114.78, -75.34, 19.07), -90),
        ((27.04, -36.21, -96.32, -110.29, -143.01, -102.64, -99.86), -45),
    ],
)
def test_the_k1207s_arm_angles(joints, angle):
    found = load_model("k1207").arm_angle(np.radians(joints))
    assert math.degrees(found) == pytest.approx(angle, abs=0.06)


def test_the_iiwa_and_the_fr3_have_their_published_dimensions():
    iiwa, fr3 = load_model("iiwa14"), load_model("FR3")
    np.testing.assert_allclose(iiwa.fk(np.zeros(7)), pose((0, 0, 1.306)), atol=1e-12)
    bent = iiwa.fk(np.radians([0, 90, 0, 90, 0, 90, 0]))[:3, 3]  # A4 turns against A2 and A6
    np.testing.assert_allclose(bent, (0.42 + 0.126, 0, 0.36 + 0.4), atol=1e-12)
    np.testing.assert_allclose(fr3.fk(fr3.home)[:3, 3], (0.30689, 0, 0.59028), atol=1e-5)


def test_the_jacobian_is_the_derivative_of_the_pose(model):
    def twist(a, b):
        a, b = model.fk(a), model.fk(b)
        turn = spatial.turn_between(spatial.rotation_of(a), spatial.rotation_of(b))
        return (*(b - a)[:3, 3], *turn)

    for q in postures(model, 5):
        np.testing.assert_allclose(model.jacobian(q), differences(twist, q), atol=1e-8)


def test_the_arm_angles_jacobian_is_its_derivative(model):
    for q in postures(model, 5):
        row = differences(lambda a, b: spatial.wrap(model.arm_angle(b) - model.arm_angle(a)), q)
        np.testing.assert_allclose(model.arm_angle_jacobian(q), row, atol=1e-7)


def test_gravity_torque_is_the_slope_of_the_potential_energy(model):
    def energy(q):
        placed = zip(model.links, model.link_poses(q), strict=True)
        return sum(9.81 * link.mass * (at @ (*link.com, 1))[2] for link, at in placed)

    for q in postures(model, 3):
        slope = differences(lambda a, b: energy(b) - energy(a), q)
        np.testing.assert_allclose(model.gravity_torque(q), slope, atol=1e-6)


def test_a_tools_mass_adds_its_own_kinetic_energy(model):
    com, q = (0.05, -0.1, 0.15), postures(model, 1)[0]
    equipped = Arm("arm", model, q, Tool(mass=2.0, com=com)).equipped
    at_com = model.with_tool(pose(com)).jacobian(q)[:3]
    added = equipped.mass_matrix(q) - model.mass_matrix(q)
    np.testing.assert_allclose(added, 2.0 * at_com.T @ at_com, atol=1e-12)


def test_the_torques_power_is_the_rate_of_the_kinetic_energy(model):
    (q, qd, qdd), h = postures(model, 3), 1e-6
    before, after = (
        (qd + t * qdd) @ model.mass_matrix(q + t * qd) @ (qd + t * qdd) / 2 for t in (-h, h)
    )
    power = qd @ (model.inverse_dynamics(q, qd, qdd) - model.gravity_torque(q))
    assert power == pytest.approx((after - before) / (2 * h), rel=1e-6)


def test_a_batch_gives_what_each_of_its_postures_does(model):
    batch = np.asfortranarray(postures(model, 5))
    for method in (
        model.fk,
        lambda q: model.fk(q, "elbow"),
        model.jacobian,
        model.mass_matrix,
        lambda q: model.inverse_dynamics(q, 2 * q, -q),
    ):
        assert np.array_equal(method(batch), [method(q) for q in batch])
        assert method(batch[:0]).shape == (0, *method(batch[0]).shape)


def test_named_frames_have_poses_and_jacobians(model):
    q = postures(model, 1)[0]
    for name in (*model.frames, "Elbow", "flange"):
        frame = model.frame(name)
        expected = model.link_poses(q)[frame.link] @ frame.link_T_frame
        np.testing.assert_allclose(model.fk(q, name), expected, atol=1e-12)
    slope = differences(lambda a, b: (model.fk(b, "elbow") - model.fk(a, "elbow"))[:3, 3], q)
    np.testing.assert_allclose(model.jacobian(q, "elbow")[:3], slope, atol=1e-8)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).fk(q, "elbow"), model.fk(q, "elbow"))


@pytest.mark.parametrize(
    "q", [0.0, None, "q", np.zeros(6), np.full(7, np.nan), np.zeros((7, 2)), np.zeros((1, 1, 7))]
)
def test_what_is_no_joint_vector_is_refused(q):
    model = load_model("fr3")
    with pytest.raises(InputError, match="7 finite numbers"):
        model.fk(q)
    with pytest.raises(InputError, match="qdd"):
        model.inverse_dynamics(model.home, model.home, q)


def test_mounts_tools_and_rails_compose():
    arm, axis = load_model("k1207"), np.array([0.6, 0.0, 0.8])
    cell = arm.with_tool(TOOL).on_rail(RAIL, axis).mounted(MOUNT)
    for q in postures(arm, 3):
        carriage = MOUNT @ pose(0.4 * axis)
        np.testing.assert_allclose(cell.fk([0.4, *q]), carriage @ arm.fk(q) @ TOOL, atol=1e-12)
        for name in ("flange", "elbow", "base", "link3"):
            expected = carriage @ arm.fk(q, name)
            np.testing.assert_allclose(cell.fk([0.4, *q], name), expected, atol=1e-12)
        assert cell.arm_angle([0.4, *q]) == pytest.approx(arm.arm_angle(q))
    assert cell.floor is None
    assert arm.mounted(pose((0, 0, 1))).floor == pytest.approx(0.1)


def test_every_moving_link_can_be_simulated(model):
    assert (model.lower < model.home).all() and (model.home < model.upper).all()
    assert model.notes
    for link in model.links[1:]:
        least, middle, most = np.linalg.eigvalsh(link.inertia)
        assert link.mass > 0 and link.capsules and least > 0 and most <= least + middle


def test_a_model_survives_json(model):
    stored = json.loads(json.dumps(model_to_dict(model), allow_nan=False))
    again = model_from_dict(stored)
    assert model_to_dict(again) == stored
    assert again.joints == model.joints
    np.testing.assert_array_equal(again.fk(model.home), model.fk(model.home))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 3}, "Upgrade"),
        ({"links": None}, "damaged"),
        ({"elbow": {"link": 99, "link_T_frame": np.eye(4).tolist()}}, "damaged"),
    ],
)
def test_a_newer_or_damaged_stored_model_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        model_from_dict(model_to_dict(load_model("k1207")) | change)
