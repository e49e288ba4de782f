"""Limits, singularities and targets out of reach."""

from dataclasses import replace

import numpy as np
import pytest
from support.solver import FR3, IIWA, K1207, ROWS, Rig, reversals, shifted, sway

import ulna

each_arm = pytest.mark.parametrize("model", [K1207, IIWA, FR3], ids=lambda model: model.name)
WAYS = {"down": [0, 0, -0.15], "x": [0.15, 0, -0.1], "y": [0, 0.15, -0.1], "back": [-0.1, 0, -0.1]}


def narrowed(model, joint, **limits):
    joints = list(model.joints)
    joints[joint] = replace(joints[joint], **limits)
    return replace(model, joints=tuple(joints))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("model", [K1207, IIWA], ids=lambda model: model.name)
def test_an_arm_is_jogged_out_of_all_zeros(model, way):
    rig = Rig(model, np.zeros(7))
    rig.move(shifted(rig.start, WAYS[way]), 3)
    assert sway(rig.hold(12)) < 1e-6
    assert max(rig.miss) < 1e-6


@pytest.mark.parametrize("axis", range(3))
def test_a_straight_wrist_turns_about_any_axis(axis):
    rig = Rig(IIWA, np.radians([0, 0, 0, -90, 0, 0, 0]))
    rig.move(shifted(rig.start, rpy=0.3 * np.eye(3)[axis]), 2)
    rig.hold(4)
    assert max(rig.miss) < 1e-6


@each_arm
@pytest.mark.parametrize("seconds", [2, 5, 12])
def test_an_arm_is_jogged_to_full_stretch_and_back(model, seconds):
    rig = Rig(model, model.home)
    outwards = rig.start[:3, 3] - model.fk(model.home, "shoulder")[:3, 3]
    rig.move(shifted(rig.start, 1.5 * outwards), seconds)
    assert sway(rig.hold(4)) < 1e-6
    assert rig.miss[0] > 0.1
    rig.move(rig.start, seconds)
    rig.hold(6)
    assert max(rig.miss) < 1e-6


def test_a_pose_at_exactly_full_stretch_is_reached():
    rig = Rig(IIWA, IIWA.home)
    rig.move(IIWA.fk([0, 0.5, 0, 0, 0, 1.5, 0]), 3)
    assert sway(rig.hold(3)) < 1e-6
    assert max(rig.miss) < 2e-5


@pytest.mark.parametrize("far", [0.9, 1.2, 5, 1e6])
def test_a_target_out_of_reach_ends_still_at_the_nearest_pose(far):
    rig = Rig(IIWA, IIWA.home)
    way = np.array([0.8, 0.36, 0.48])
    wrist = np.array([0, 0, 0.36]) + far * way  # the hand points down, 126 mm below the wrist
    path = rig.hold(6, shifted(rig.start, wrist - [0, 0, 0.126] - rig.start[:3, 3]))
    assert sway(path, 2) < 1e-6 and reversals(path, least=0.01) <= 3
    assert far - 0.82 - 0.2 < rig.miss[0] < far - 0.82 + 1e-3
    assert rig.resolver.out_of_reach and "out of reach" in rig.resolver.why_stuck()


@pytest.mark.parametrize("goal", [(0, 1.6, 0), (0.3, 1.5, 0.2), (-0.4, 2.5, -0.1)])
def test_the_elbow_does_not_roll_over_to_gain_a_little_reach(goal):
    rig = Rig(K1207, ROWS[0])
    rig.move(shifted(rig.start, goal - rig.start[:3, 3]), 5)
    assert sway(rig.hold(4), 2) < 1e-5
    assert np.degrees(np.ptp(rig.commands, axis=0)[2]) < 60
    assert rig.miss[0] < np.linalg.norm(goal) - 1.22


def test_a_goal_that_draws_the_arm_into_a_singularity_does_not_shake_it():
    goal = {"type": "joint_position", "target": [-3.39, 0.38, 0.47, -1.73, 1.48, -2.75, -1.1]}
    rig = Rig(FR3, FR3.home, 0.005, redundancy={"goals": [goal]})
    path = rig.hold(25, shifted(rig.start, [0.36, 0.08, 0.89] - rig.start[:3, 3]))
    assert reversals(path[-1000:], 0.005, least=0.005) <= 1


def test_a_joint_brakes_ahead_of_its_stop_and_comes_off_it():
    model = narrowed(K1207, 3, upper=np.radians(-80))
    rig = Rig(model, ROWS[0])
    path = rig.hold(3, shifted(rig.start, [0, 0.25, 0]))  # the Rig checks the braking
    assert path[-1, 3] == pytest.approx(model.upper[3], abs=1e-4)
    assert sway(rig.hold(8)) < 1e-5
    assert "joint 4" in rig.resolver.why_stuck() and not rig.resolver.out_of_reach
    assert rig.hold(0.3, rig.start)[-1, 3] < model.upper[3] - 0.01
    rig.hold(4)
    assert max(rig.miss) < 1e-7


def test_the_spare_joint_keeps_the_hand_on_its_path_while_another_is_at_its_stop():
    model = narrowed(K1207, 2, upper=ROWS[3][2] + 0.03)
    free, rig = Rig(K1207, ROWS[3]), Rig(model, ROWS[3])
    for each in (free, rig):
        each.move(shifted(rig.start, [0.05, -0.25, 0]), 3)
    assert free.q[2] > model.upper[2] + 0.03
    assert rig.worst < 1e-4  # clipping would leave centimetres


@each_arm
@pytest.mark.parametrize("side", [-1, 1])
def test_a_start_outside_a_limit_moves_back_in(model, side):
    start = np.array(model.home)
    start[5] = (model.upper if side > 0 else model.lower)[5] + side * 0.03
    resolver = ulna.Resolver(model, start)
    path = np.array([start, start] + [resolver.step(model.fk(start)) for _ in range(800)])
    assert model.lower[5] <= path[-1, 5] <= model.upper[5]
    assert (side * path[:, 5]).max() == side * start[5]
    assert (np.abs(np.diff(path, 2, axis=0)) * 400**2 <= model.max_acceleration * 1.000001).all()


def test_the_arm_angle_passes_half_a_turn():
    rig = Rig(K1207, ROWS[0])
    rig.hold(8, arm_angle=3.0)
    for angle in np.linspace(3.0, 3.6, 1200):
        rig.commands.append(rig.resolver.step(rig.start, (angle + np.pi) % (2 * np.pi) - np.pi))
    speeds = np.diff(rig.commands[-1100:], axis=0) * 400
    assert K1207.arm_angle(rig.q) == pytest.approx(3.6 - 2 * np.pi, abs=1e-5)
    assert np.abs(np.diff(speeds, axis=0)).max() < 1e-3


@pytest.mark.parametrize("aside", [0, 0.002, 0.03])
@pytest.mark.parametrize("given", [False, True])
def test_the_elbow_stays_on_its_side_as_the_wrist_passes_over_the_shoulder(aside, given):
    rig = Rig(IIWA, np.radians([0, -25, 0, -80, 0, 35, 0]))
    angle = rig.resolver.arm_angle if given else None
    rig.move(shifted(rig.start, [0, aside, 0]), 0.5, angle)
    before = IIWA.fk(rig.q, "elbow")[:3, 3]
    rig.move(shifted(rig.target, [-2 * IIWA.fk(rig.q, "wrist")[0, 3], 0, 0]), 4, angle)
    after = IIWA.fk(rig.hold(3, arm_angle=angle)[-1], "elbow")[:3, 3]
    assert before[0] < 0 and after[0] < before[0] and abs(after[1]) < 0.1
    assert rig.worst < 1e-4


def test_the_elbow_does_not_creep_while_the_hand_is_held():
    resolver = ulna.Resolver(K1207, ROWS[3])
    pose = resolver.pose.copy()
    for _ in range(100_000):
        resolver.step(pose)
    assert resolver.q == pytest.approx(ROWS[3], abs=1e-12)


def test_braking_keeps_the_direction_and_the_limits():
    rig = Rig(K1207, ROWS[3])
    step = np.diff(rig.hold(0.4, shifted(rig.start, [0.3, 0.3, 0]))[-2:], axis=0)[0]
    before = rig.q
    for _ in range(int(np.abs(step).max() * 400**2 / 5) + 2):
        rig.resolver.brake()
    way = rig.resolver.q - before
    assert not rig.resolver.qd.any()
    assert way / np.linalg.norm(way) == pytest.approx(step / np.linalg.norm(step))
