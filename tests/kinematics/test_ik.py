"""One-shot inverse kinematics, and the postures of a pose."""

import json
import math

import numpy as np
import pytest
from support.models import ROBOTS
from support.models import postures as random_postures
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


@pytest.mark.parametrize("model", [K1207, FR3, UR5])
def test_a_batch_of_reachable_poses_is_solved_whole(model):
    poses = model.fk(random_postures(model, 500))
    q = inverse_kinematics(model, poses)
    assert np.abs(model.fk(q) - poses).max() < 2e-9
    assert (model.lower <= q).all() and (q <= model.upper).all()
    assert np.array_equal(q[7], inverse_kinematics(model, poses[7]))


def test_a_batch_takes_a_seed_and_an_angle_for_each_pose():
    known = random_postures(IIWA, 4)
    poses, angles = IIWA.fk(known), [IIWA.arm_angle(q) for q in known]
    assert inverse_kinematics(IIWA, poses, angles, near=known + 0.02) == pytest.approx(known)
    with pytest.raises(ulna.InputError, match="3 entries for 4 poses"):
        inverse_kinematics(IIWA, poses, near=known[:3])
    with pytest.raises(ulna.InputError, match=r"pose\[1\].*transposed"):
        inverse_kinematics(IIWA, [poses[0], poses[1].T])


def test_a_batch_says_which_poses_it_missed_and_keeps_the_rest():
    poses = [IIWA.fk(IIWA.home), ulna.pose([0, 0, 1.5]), IIWA.fk(IIWA.home)]
    with pytest.raises(Unreachable, match=r"1 of 3 poses.*pose\[1\].* 194 mm") as raised:
        inverse_kinematics(IIWA, poses)
    assert raised.value.reached.tolist() == [True, False, True]
    assert raised.value.q[2] == pytest.approx(IIWA.home)


def test_the_nearest_solution_is_usually_the_one_returned():
    seeds, poses = random_postures(UR5, 100), UR5.fk(random_postures(UR5, 100, seed=1))
    found = np.linalg.norm(inverse_kinematics(UR5, poses, near=seeds) - seeds, axis=1)
    least = [
        np.linalg.norm(postures(UR5, pose, seed, 8) - seed, axis=1).min()
        for pose, seed in zip(poses, seeds, strict=True)
    ]
    assert (found < np.add(least, 1e-6)).mean() > 0.7  # one in eight, by chance


def test_a_five_joint_arm_reaches_a_point_with_its_orientation_free():
    file = ROBOTS / "so_arm_description/urdf/so101.urdf"
    model = ulna.load_model(file, tip="gripper_frame_link")
    goal = model.fk(model.home)
    goal[:3, 3] = 0.22, 0.10, 0.06
    with pytest.raises(Unreachable, match="Give free="):
        inverse_kinematics(model, goal)
    q = inverse_kinematics(model, goal, free=["rx", "ry", "rz"])
    assert model.fk(q)[:3, 3] == pytest.approx(goal[:3, 3], abs=1e-9)


@pytest.mark.parametrize(
    "free", [["z"], ["rz"], ["x", "rx"], ["rx", "ry"], ["y", "rx", "ry", "rz"]]
)
def test_free_axes_mean_what_they_do_to_a_resolver(free):
    for pose in UR5.fk(random_postures(UR5, 5)):
        q = inverse_kinematics(UR5, pose, free=free)
        resolver = ulna.Resolver(UR5, q, redundancy={"free": free})
        assert resolver.step(pose) == pytest.approx(q, abs=1e-7)
        assert np.abs(UR5.fk(q) - pose).max() > 1e-4


def test_a_pose_where_a_limit_meets_a_singularity_is_solved():
    pose = K1207.fk([4.432699, -3.14102, 3.097023, -0.532595, 3.462155, -1.737034, 0.218692])
    for near in (None, *random_postures(K1207, 5)):
        assert K1207.fk(inverse_kinematics(K1207, pose, near=near)) == pytest.approx(pose, abs=2e-9)
