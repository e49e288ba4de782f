"""The shipped examples do what they say, by contact in the simulated world."""

import numpy as np
import pytest
from support.behaviours import during, moved, pose_of, rate_at, run

from ulna import examples


def text_of(name):
    return examples.find(name).read_text()


@pytest.mark.parametrize("name", ["door-force", "door-spring", "door-shared"])
def test_the_door_opens_by_30_degrees_without_strain(name, tmp_path):
    _, capture = run(name, tmp_path, rate=50)
    angle = capture["door.door_angle"]
    assert np.degrees(angle[-1]) > 31
    assert np.nanmax(np.abs(capture["arm.wrench"][:, :3])) < 10
    if name == "door-force":  # a little under the free hinge's rate
        assert rate_at(capture, angle, 2.5, 0.5) == pytest.approx(0.97 * 18 / 80, rel=0.03)


def test_the_door_stays_shut_if_the_gripper_misses_its_handle(tmp_path):
    text = text_of("door-force").replace("[450, 1130, 0]\n", "[450, 1130, 200]\n")
    _, capture = run(text.replace(", expect_object = true", ""), tmp_path, rate=20)
    assert np.linalg.norm(moved(capture)[-1, :3]) > 0.2
    assert np.abs(capture["door.door_angle"]).max() < 1e-4


def test_a_guarded_move_ends_at_the_touch_and_the_run_goes_on(tmp_path):
    summary, capture = run("guarded-move", tmp_path)
    assert [step["status"] for step in summary.steps] == ["ended", "done", "done"]
    assert "the force bound 'touch' fired" in summary.reason
    force, pressing = capture["arm.wrench_fz"], summary.steps[1]["start"]
    assert 5 < np.nanmax(force[capture.t < pressing]) < 12
    assert force[during(capture, pressing + 1, pressing + 2)] == pytest.approx(20, abs=0.5)


def test_polishing_holds_the_force_on_a_slope_while_the_elbow_avoids_the_lamp(tmp_path):
    _, capture = run("polish", tmp_path)
    path = moved(capture)
    assert capture["arm.wrench_fz"][during(capture, 1, 9.4)] == pytest.approx(15, abs=3)
    assert path[:, 0].max() == pytest.approx(0.15, abs=0.005)
    assert path[-1, 1] == pytest.approx(-0.05, abs=0.005)
    assert np.ptp(path[during(capture, 1, 9.4), 2]) == pytest.approx(0.15 * 0.035, abs=0.001)
    assert np.degrees(capture["arm.arm_angle"][-1]) < -5
    assert np.nanmin(capture["arm.clearance"]) > 0.1


def test_a_compliant_grasp_moves_the_hand_and_a_stiff_one_the_block(tmp_path):
    text = text_of("compliant-grasp")
    _, compliant = run(text, tmp_path, rate=20)
    _, stiff = run(text.replace("\nbehaviours =", "\n#"), tmp_path, rate=20)
    assert moved(compliant, "block.pose")[-1, :3] == pytest.approx([0, 0, 0.1], abs=5e-4)
    assert moved(compliant)[-1, 0] == pytest.approx(0.008, abs=2e-4)
    assert moved(stiff, "block.pose")[-1, 0] == pytest.approx(-0.008, abs=0.001)


@pytest.mark.parametrize("error", ["2, 0, 0", "0, 1.414, 1.414"])
def test_the_squeeze_holds_within_2_newtons_with_a_mount_2_mm_off(error, tmp_path):
    text = text_of("dual-squeeze").replace("[2, 0, 0]", f"[{error}]")
    _, capture = run(text, tmp_path, rate=100)
    carrying = during(capture, 1)
    assert capture["bar.squeeze"][carrying] == pytest.approx(10, abs=2)
    assert np.linalg.norm(moved(capture, "bar.desired")[-1, :3]) > 0.3

    # The same from the sensors and the hands alone, shear included
    hands = [capture[f"{arm}.hand"][carrying] for arm in ("left", "right")]
    line = hands[0][:, :3] - hands[1][:, :3]
    line /= np.linalg.norm(line, axis=1, keepdims=True)
    left, right = (
        [pose_of(hand)[:3, :3] @ force[:3] for hand, force in zip(poses, forces, strict=True)]
        for poses, forces in zip(
            hands,
            (capture["left.sensor"][carrying], capture["right.sensor"][carrying]),
            strict=True,
        )
    )
    internal = (np.array(left) - right) / 2
    assert np.linalg.norm(internal - 10 * line, axis=1).max() < 2
