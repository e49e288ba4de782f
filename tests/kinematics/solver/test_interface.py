"""What a caller of `Resolver` and of the inverse kinematics sees."""

import math

import numpy as np
import pytest
from support.solver import K1207, ROWS, shifted

import ulna
from ulna.kinematics.ik import inverse_kinematics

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
