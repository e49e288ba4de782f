"""The default settings make no large motion that nobody asked for."""

import numpy as np
import pytest
from support.runs import hand_path, preview
from support.solver import FR3, IIWA, K1207, ROWS, Rig, shifted, sway

import ulna
from benchmarks import calm

MODELS = {name: ulna.load_model(file) for name, (file, *_) in calm.ARMS.items()}


def travel(path):
    return np.abs(np.diff(path, axis=0)).sum()


def test_a_held_angle_yields_as_the_upper_arm_passes_upright_and_does_not_swing_back():
    rigs = Rig(FR3, FR3.home), Rig(FR3, FR3.home)
    for rig in rigs:
        rig.move(rig.start, 1, np.radians(3))
    goal = shifted(rigs[0].start, [0.6, 0, 0.4] - rigs[0].start[:3, 3])
    held, given = rigs[0].move(goal, 5), rigs[1].move(goal, 5, np.radians(3))
    assert np.degrees(np.ptp(held, axis=0))[[0, 2]].max() < 5
    assert sway(rigs[0].hold(3), 3) < 1e-6 and max(rigs[0].miss) < 1e-8
    assert np.degrees(np.ptp(given, axis=0))[[0, 2]].min() > 60


@pytest.mark.parametrize("aside", [0.01, 0.05])
def test_passing_upright_asks_no_more_acceleration_of_joints_1_and_3_than_of_the_others(aside):
    """A twitch of a degree in those two would set the duration of the whole move."""
    rig = Rig(FR3, FR3.home)
    path = rig.move(shifted(rig.start, [0.3, aside, -0.1]), 3)
    peaks = np.abs(np.diff(path, 2, axis=0)).max(axis=0)
    assert path[0, 1] < 0 < path[-1, 1] and peaks[[0, 2]].max() < peaks[[1, 3]].max()


def test_a_move_sideways_with_the_upper_arm_upright_leaves_joint_3_alone():
    rig = Rig(FR3, np.radians([0, -8, 0, -130, 0, 122, 45]))
    rig.move(shifted(rig.start, [-0.01, 0.1, 0]), 2)
    assert abs(np.degrees(rig.q[2])) < 0.5


@pytest.mark.parametrize(("model", "q"), [(IIWA, IIWA.home), (K1207, ROWS[1])])
def test_a_held_angle_stays_exact_where_that_is_cheap(model, q):
    rig = Rig(model, q)
    rig.move(shifted(rig.start, [0.05, 0.15, -0.15]), 3)
    assert model.arm_angle(rig.q) == pytest.approx(model.arm_angle(rig.commands[0]), abs=1e-6)


def test_an_elbow_that_yields_still_returns_once_an_obstacle_has_passed():
    elbow = FR3.fk(FR3.home, "elbow")[:3, 3]
    rig = Rig(
        FR3, FR3.home, obstacles=[{"center": tuple(np.add(elbow, [0, 0.2, 0])), "radius": 0.05}]
    )
    assert np.abs(rig.hold(3)[-1] - FR3.home).max() > 0.05
    rig.resolver.set_obstacles([])
    assert rig.hold(3)[-1] == pytest.approx(FR3.home, abs=0.01)


def test_a_cycle_in_which_the_angle_yields_does_not_roll_the_elbow_over():
    rig, ends = Rig(FR3, FR3.home, 0.01), []
    for _ in range(12):
        for corner in ([0.2, 0.2, -0.3], [0.2, -0.2, -0.3], [0, 0, 0]):
            rig.move(shifted(rig.start, corner), 2)
        ends.append(rig.q)
    assert abs(np.degrees(FR3.arm_angle(rig.q))) < 10  # the pseudoinverse gets to 116 deg
    assert ends[-1] == pytest.approx(ends[-2], abs=1e-3)


@pytest.mark.parametrize("name", ["fr3", "iiwa14", "k1207", "xarm7"])
def test_a_table_top_move_costs_little_more_than_the_pseudoinverse(name):
    for seed in range(6):
        (spent, done), (needed, possible) = calm.table_move(name, MODELS[name], seed)
        assert spent <= 1.5 * needed + 0.2 and done >= possible


@pytest.mark.parametrize("name", MODELS)
def test_an_arm_comes_back_from_past_its_reach_in_the_posture_that_it_left(name):
    assert max(calm.push(name, MODELS[name], seed) for seed in range(10, 13)) < 0.03


@pytest.mark.parametrize("name", MODELS)
def test_a_jump_past_reach_and_back_keeps_the_branch(name):
    model = MODELS[name]
    for seed in range(3):
        q, way = calm.outwards(name, model, seed)
        rig = Rig(model, q)
        rig.hold(2.5, shifted(rig.start, 0.7 * way))
        assert rig.miss[0] > 0.1 and rig.resolver.out_of_reach != (
            "limit" in rig.resolver.why_stuck()
        )
        rig.hold(4, rig.start)
        assert max(rig.miss) < 1e-6 and np.abs(rig.q - q).max() < 0.25


def test_a_straight_arm_is_left_and_a_joint_move_passes_through_straight():
    rig = Rig(MODELS["ur5"], np.radians([0, -40, 0, -50, -90, 0]))
    rig.move(shifted(rig.start, [-0.1, 0, -0.1]), 2)
    bent = rig.hold(2)[-1]
    assert max(rig.miss) < 1e-6 and abs(bent[2]) > 0.5
    other = bent * [1, 1, -1, 1, 1, 1]
    for _ in range(1200):
        rig.resolver.follow(other)
    assert rig.resolver.q == pytest.approx(other)


@pytest.mark.parametrize(
    ("name", "behaviours"),
    [("fr3", ""), ("fr3", '{ type = "singularity" }'), ("ur5", ""), ("k1207", "")],
)
def test_a_jog_past_reach_stops_on_its_line_and_comes_back(name, behaviours):
    stray, out, back = calm.jog(name, MODELS[name], 5, behaviours)
    assert stray < 1e-3 and 0.1 < out < 0.6 and back > 0.05


def test_turning_the_tool_about_its_own_axis_moves_only_the_last_joint():
    rig = Rig(FR3, FR3.home)
    rig.move(rig.start @ ulna.pose(rpy=[0, 0, 1.5]), 2)
    assert rig.q - FR3.home == pytest.approx([0, 0, 0, 0, 0, 0, 1.5], abs=1e-4)


def jogged(model, script, seconds, tmp_path, keys="", start=""):
    """The commands of a jog, and the hand's shifts."""
    text = f"""
        [[arm]]
        model = "{model}"
        driver = {{ backend = "ideal" }}
        joystick.script = [{script}]
        {start}
        [[step]]
        duration = {seconds}
        behaviours = [{{ type = "teleoperation", {keys} }}]
    """
    summary, capture = preview(text, tmp_path, rate=50)
    assert summary.ok
    hand = hand_path(capture.models["arm"], capture["arm.cmd"])[:, :3, 3]
    return capture["arm.cmd"], hand - hand[0]


def test_a_quick_turn_into_a_joint_limit_leaves_the_tip_where_it_is(tmp_path):
    tool = "tool = { position = [0, 0, 0.2] }"
    cmd, hand = jogged("k1207", "{ at = 0.1, ry = -1 }", 4, tmp_path, "angular_speed = 0.9", tool)
    assert cmd[-1, 5] == pytest.approx(-np.pi, abs=0.01) and np.abs(hand).max() < 2e-3


def test_a_jog_that_is_held_against_a_joint_limit_does_not_creep(tmp_path):
    cmd, hand = jogged("fr3", "{ at = 0.1, x = -1, y = 0.06 }", 8, tmp_path, "speed = 0.2")
    assert hand[-1, 0] < -0.1 and np.ptp(cmd[-100:], axis=0).max() < 0.01


def test_a_jog_passes_slowly_by_a_wrist_singularity_and_leaves_a_straight_elbow(tmp_path):
    ur5 = calm.ARMS["ur5"][0]
    start = f"start = {np.radians([-16.2, -64.9, 90.9, -19.9, -16.3, -35.9]).tolist()}"
    hand = jogged(ur5, "{ at = 0.1, y = 1 }", 6, tmp_path, "speed = 0.1", start)[1]
    assert hand[-1, 1] > 0.2 and np.abs(hand[:, [0, 2]]).max() < 2e-3
    hand = jogged(ur5, "{ at = 0.1, x = -1 }", 2, tmp_path, "speed = 0.1", f"start = {[0] * 6}")[1]
    assert hand[-1, 0] < -0.04


def test_a_cell_frees_the_elbow_for_a_move_that_only_a_free_elbow_completes():
    """With the angle held in part, joint 2 meets its limit a millimetre from this move's goal."""
    (_, done), (_, possible) = calm.table_move("k1207", MODELS["k1207"], 871)
    assert done and possible
