"""What a caller of `Resolver` and of the inverse kinematics sees."""

import json
import math

import numpy as np
import pytest
from support.runs import cli
from support.solver import FR3, IIWA, K1207, ROWS, random_arm, random_posture, shifted

import ulna
from ulna.kinematics.ik import Unreachable, inverse_kinematics

POSE = K1207.fk(ROWS[3])


@pytest.mark.parametrize(
    "arguments",
    [
        {"pose": np.full((4, 4), np.nan)},
        {"pose": shifted(POSE, [np.inf, 0, 0])},
        {"pose": np.eye(3)},
        {"pose": 2 * POSE},
        {"pose": POSE.T},
        {"pose": POSE @ np.diag([1, 1, -1, 1])},
        {"pose": "up"},
        {"pose": None},
        {"pose": POSE, "arm_angle": math.nan},
        {"pose": POSE, "arm_angle": math.inf},
        {"pose": POSE, "arm_angle": "left"},
        {"pose": POSE, "arm_angle": 0.3, "self_motion": 1},
        {"pose": POSE, "self_motion": [1, 2]},
        {"pose": POSE, "posture": [0] * 6},
    ],
)
def test_a_bad_target_is_refused_and_changes_nothing(arguments):
    troubled, calm = (ulna.Resolver(K1207, ROWS[3]) for _ in range(2))
    goal = shifted(POSE, [0.1, 0, 0])
    for _ in range(3):
        assert np.array_equal(troubled.step(goal), calm.step(goal.tolist()))
        with pytest.raises(ulna.InputError):
            troubled.step(**arguments)


def test_a_step_can_be_taken_back_and_redone_for_another_target():
    resolver = ulna.Resolver(K1207, ROWS[3])
    resolver.save()
    first = resolver.step(shifted(POSE, [0.1, 0, 0]))
    resolver.restore()
    assert np.array_equal(resolver.step(shifted(POSE, [0.1, 0, 0])), first)
    resolver.forget_target()
    resolver.step(shifted(resolver.pose, [2e-5, 0, 0]))
    assert resolver.status.position_error < 1e-8


def test_a_posture_places_the_spare_joints():
    resolver, posture = (
        ulna.Resolver(K1207, ROWS[3]),
        inverse_kinematics(K1207, POSE, 0.5, near=ROWS[3]),
    )
    for _ in range(1000):
        q = resolver.step(POSE, posture=posture)
    assert q == pytest.approx(posture, abs=1e-7)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda arm: np.zeros(3).sum(), "cannot be compiled"),
        (lambda arm: arm.q[9], "7 joints"),
        (lambda arm: arm.elbow, "one number"),
    ],
)
def test_a_function_that_the_tick_cannot_run_is_refused(function, words):
    with pytest.raises(ulna.InputError, match=words):
        ulna.Resolver(K1207, ROWS[3], functions={"f": function})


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
