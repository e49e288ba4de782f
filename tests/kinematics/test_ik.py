"""One-shot inverse kinematics, and the postures of a pose."""

import json
import math

import numpy as np
import pytest
from support.models import ROBOTS
from support.runs import cli
from support.solver import FR3, IIWA, K1207, ROWS, random_arm, random_posture

import ulna
from ulna.kinematics.ik import Unreachable, inverse_kinematics, postures

UR5 = ulna.load_model(ROBOTS / "ur_description/urdf/ur5_robot.urdf")


def test_inverse_kinematics_finds_the_triangles_corner():
    q = inverse_kinematics(K1207, ulna.pose([0.5, 0.5, 0.5]), -math.pi / 2, near=ROWS[0])
    corner = (-78.62, -74.42, -114.23, -113.85, -114.78, -75.34, 19.07)
    assert np.degrees(q) == pytest.approx(corner, abs=0.006)


@pytest.mark.parametrize("model", [K1207, IIWA, FR3, 6, 12])
def test_inverse_kinematics_solves_random_poses(model):
    rng = np.random.default_rng(0)
    model = random_arm(rng, model) if isinstance(model, int) else model
    for _ in range(10):
        known = random_posture(rng, model)
        angle = model.arm_angle(known) if model.n > 6 else None
        q = inverse_kinematics(model, model.fk(known), angle)
        assert model.fk(q) == pytest.approx(model.fk(known), abs=2e-9)
        assert angle is None or model.arm_angle(q) == pytest.approx(angle, abs=2e-9)
        assert (model.lower <= q).all() and (q <= model.upper).all()
        again = inverse_kinematics(model, model.fk(known), angle, near=known)
        assert again == pytest.approx(known)


def test_inverse_kinematics_says_how_far_out_of_reach_a_pose_is():
    with pytest.raises(Unreachable) as raised:
        inverse_kinematics(IIWA, ulna.pose([0, 0, 1.5]))
    assert raised.value.position_error == pytest.approx(1.5 - 1.306, abs=2e-3)


def test_the_ik_command():
    asked = ["--position", -0.5, 0.5, 0.5, "--rpy", 0, 0, 0, "--arm-angle", -45, "--degrees"]
    done = cli("ik", "k1207", *asked, "--near", "20,-40,-90,-100,-140,-100,-90", "--json")
    corner = (27.04, -36.21, -96.32, -110.29, -143.01, -102.64, -99.86)
    assert json.loads(done.stdout)["q"] == pytest.approx(corner, abs=0.006)
    assert cli("ik", "k1207", *asked, "--near", "1,2").returncode == 2
    far = cli("ik", "iiwa14", "--position", 3, 0, 0)
    assert far.returncode == 3 and " mm " in far.stderr


def test_a_six_joint_arm_has_eight_postures():
    known = np.array([0.3, -1.3, 1.7, -0.9, 1.2, 0.4])
    seed = known + np.array([0.1, 0, 0, -0.1, 0, -2 * np.pi])
    found = postures(UR5, UR5.fk(known), seed, 20)
    assert len(found) == 8
    assert found[0] == pytest.approx(known - [0, 0, 0, 0, 0, 2 * np.pi])
    assert all(UR5.fk(q) == pytest.approx(UR5.fk(known), abs=2e-9) for q in found)
    assert (UR5.lower <= found).all() and (found <= UR5.upper).all()
    assert np.abs(found - seed)[:, [0, 1, 3, 4]].max() <= np.pi
    assert np.array_equal(postures(UR5, UR5.fk(known), seed, 3), found[:3])


def test_a_pose_out_of_reach_has_no_postures():
    assert postures(FR3, ulna.pose([2, 0, 0]), FR3.home, 4).shape == (0, 7)
