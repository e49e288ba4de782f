"""The behaviours that watch the arm's own posture."""

import numpy as np
import pytest
from support.behaviours import DOWN, moved, rate_at, run

import ulna
from ulna.trajectory.behaviours.singularity import stretch

STEP = "[[step]]\nduration = %g\nbehaviours = [%s]\n"
TELEOPERATION = '{ type = "teleoperation", speed = 0.2 }'


def test_a_joint_near_its_limit_is_freed_by_the_elbow(tmp_path):
    cell = "limits = { upper = [360, 0, 4, 0, 360, 0, 360] }\n"
    _, capture = run(DOWN + cell + STEP % (2, '{ type = "joint_limits" }'), tmp_path)
    assert np.degrees(capture["arm.q3"][-1]) == pytest.approx(4 - 15, abs=2)
    assert np.linalg.norm(moved(capture)[-1, :3]) < 0.01


def test_a_limit_holds_the_stick_back_where_the_two_balance(tmp_path):
    cell = """
    limits = { upper = [360, 0, 360, 0, 360, 0, 110] }
    joystick = { script = [{ at = 0, rz = -1 }] }
    """
    both = f'{TELEOPERATION}, {{ type = "joint_limits", gain = 17.19, axes = ["rz"] }}'
    _, capture = run(DOWN + cell + STEP % (2, both), tmp_path)
    assert np.degrees(capture["arm.q7"][-1]) == pytest.approx(110 - 15 / 2, abs=0.2)


def test_the_singular_regions_are_the_patents_and_nothing_acts_between_them(tmp_path):
    assert stretch(ulna.load_model("k1207")) == pytest.approx(1.3107, abs=0.002)
    cell = "joystick = { script = [{ at = 0, y = 1 }] }\n"
    both = TELEOPERATION + ', { type = "singularity" }'
    _, capture = run(DOWN + cell + STEP % (2.5, both), tmp_path)
    reach = np.linalg.norm(capture["arm.hand"][:, :3], axis=1)
    assert rate_at(capture, capture["arm.hand_y"], 0.8) == pytest.approx(0.2, rel=1e-3)
    assert reach[-1] == pytest.approx(1.1 + 0.2 / 5, abs=0.003)


def test_a_wrist_too_near_the_shoulder_is_pushed_out(tmp_path):
    behaviour = '{ type = "singularity", inner = 0.9 }'
    _, capture = run(DOWN + STEP % (1.2, behaviour), tmp_path)
    assert np.linalg.norm(capture["arm.hand"][-1, :3]) == pytest.approx(0.9, abs=3e-4)


@pytest.mark.parametrize(
    ("centre", "elbow"), [("0.2, 0.3, 0.55", True), ("0, 1.03, 0.16", False)], ids=["elbow", "hand"]
)
def test_an_obstacle_moves_the_elbow_if_that_helps_and_else_the_hand(centre, elbow, tmp_path):
    cell = f"[[obstacle]]\ncenter = [{centre}]\nradius = 0.05\ninfluence = 0.2\n"
    _, capture = run(DOWN + cell + STEP % (2, '{ type = "obstacles" }'), tmp_path)
    clearance = capture["arm.clearance"]
    assert clearance[-1] > clearance[5] + 0.03
    assert (abs(capture["arm.arm_angle"][-1]) > 0.05) == elbow
    assert (np.linalg.norm(moved(capture)[-1, :3]) < 0.01) == elbow


def test_manipulability_climbs_to_its_maximum_with_the_hand_still(tmp_path):
    swing = "[[step]]\nmove = { arm_angle = 40 }\n"
    behaviour = '{ type = "manipulability", gain = 6, speed = 40 }'
    summary, capture = run(DOWN + swing + STEP % (3, behaviour), tmp_path)
    model = capture.models["arm"]

    def measure(q):
        return np.sqrt(np.linalg.det(model.jacobian(q) @ model.jacobian(q).T))

    q = capture["arm.cmd"][capture.t >= summary.steps[1]["start"]]
    values = np.array([*map(measure, q[::20])])
    assert np.diff(values).min() > -1e-6 and values[-1] > 1.01 * values[0]
    null = np.linalg.svd(model.jacobian(q[-1]))[2][-1]
    assert max(measure(q[-1] + 0.05 * null), measure(q[-1] - 0.05 * null)) < values[-1]
    assert np.abs(moved(capture)).max() < 5e-4
