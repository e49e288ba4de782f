"""Each goal and setting, from `Resolver`. Optima are checked by walking the self-motion."""

import numpy as np
import pytest
from support.solver import (
    IIWA,
    K1207,
    ROWS,
    Rig,
    assert_least,
    null_space,
    random_arm,
    random_posture,
    shifted,
    sway,
    twist,
)

import ulna

START = ROWS[3]
BENT = np.radians([10, 40, 20, -80, 15, 50, 0])  # of the iiwa


def settled(model, start, *goals, seconds=8, functions=(), **settings):
    rig = Rig(model, start, redundancy={"goals": goals, **settings}, functions=functions)
    assert sway(rig.hold(seconds)) < 1e-5
    assert max(rig.miss) < 1e-7
    return rig.q


def elbow(model, q):
    return model.fk(q, "elbow")[:3, 3]


def test_an_arm_angle_as_a_goal():
    q = settled(K1207, START, {"type": "arm_angle", "value": 0.3})
    assert K1207.arm_angle(q) == pytest.approx(0.3, abs=1e-6)


def test_the_elbow_keeps_its_height_while_the_hand_moves():
    rig = Rig(K1207, START, redundancy={"goals": [{"type": "point"}]})
    path = rig.move(shifted(rig.start, [0.15, 0.2, -0.1]), 3)
    heights = [elbow(K1207, q)[2] for q in path[::20]]
    assert heights == pytest.approx([elbow(K1207, START)[2]] * len(heights), abs=1e-4)


def test_a_coordinate_of_a_point_on_a_link():
    name, offset, axis = IIWA.links[3].name, [0.05, 0, -0.1], np.array([0, 0.6, 0.8])
    goal = {"type": "point", "frame": name, "offset": offset, "axis": axis.tolist(), "value": 0.4}
    point = IIWA.fk(settled(IIWA, BENT, goal), name) @ [*offset, 1]
    assert point[:3] @ axis == pytest.approx(0.4, abs=1e-6)


def test_a_goal_that_cannot_be_met_rests_at_its_best():
    q = settled(K1207, START, {"type": "point", "value": 5.0})
    assert_least(lambda q: -elbow(K1207, q)[2], K1207, q)


@pytest.mark.parametrize("weight", [0.2, 1, 5])
def test_rival_goals_meet_by_their_weights(weight):
    goals = {"type": "arm_angle", "value": 0.2}, {"type": "point", "value": 0.1, "weight": weight}

    def cost(q):
        return (K1207.arm_angle(q) - 0.2) ** 2 + weight * (elbow(K1207, q)[2] - 0.1) ** 2

    assert_least(cost, K1207, settled(K1207, START, *goals))


def test_joint_position_error():
    weights, target = np.arange(1.0, 8), START + 0.4
    goal = {"type": "joint_position", "target": target.tolist(), "weights": weights.tolist()}
    assert_least(lambda q: weights @ (q - target) ** 2, K1207, settled(K1207, START, goal))


def test_joint_velocity_error():
    rates = np.array([0.2, 0, 0, 0, 0, 0, 0.1])
    goal = {"type": "joint_velocity", "target": rates.tolist()}
    before, after = Rig(K1207, START, redundancy={"goals": [goal]}).hold(0.5)[-2:]
    null = null_space(K1207, before)
    assert (after - before) * 400 == pytest.approx(null.T @ null @ rates, abs=1e-4)


@pytest.mark.parametrize("scheme", ["configuration", "resolved_rate", "pseudoinverse"])
@pytest.mark.parametrize("kind", ["gravity", "manipulability"])
def test_objectives_descend_to_a_minimum(kind, scheme):
    def cost(q):
        if kind == "gravity":
            return np.sum(K1207.gravity_torque(q) ** 2)
        return -np.linalg.svd(K1207.jacobian(q))[1].prod()

    q = settled(K1207, START, {"type": kind}, seconds=25, scheme=scheme, gain=20)
    assert cost(q) < cost(START)
    assert_least(cost, K1207, q)


def test_an_objective_leaves_a_maximum():
    def height(arm):
        return arm.elbow[2]

    goal = {"type": "objective", "name": "height"}
    q = settled(K1207, ROWS[0], goal, seconds=20, functions=[height])  # from its highest
    assert_least(lambda q: elbow(K1207, q)[2], K1207, q)


def test_a_users_function_is_met_or_maximised():
    @ulna.kinematic_function
    def drop(arm):
        return arm.elbow[2] - arm.links[7][2, 3]

    def value(q):
        return elbow(K1207, q)[2] - K1207.fk(q)[2, 3]

    q = settled(K1207, START, {"type": "function", "name": "drop", "value": 0.15}, functions=[drop])
    assert value(q) == pytest.approx(0.15, abs=1e-6)
    most = {"type": "objective", "name": "drop", "maximize": True}
    assert_least(lambda q: -value(q), K1207, settled(K1207, START, most, functions=[drop]))


def test_joint_limit_avoidance():
    start = np.radians([0, 40, 160, 80, 15, 50, 0])
    q = settled(IIWA, start, {"type": "joint_limits"}, seconds=15)
    assert np.degrees(q[2]) < 145
    assert settled(K1207, START, {"type": "joint_limits"}, seconds=1) == pytest.approx(START)


@pytest.mark.parametrize("failed", [False, True])
def test_the_other_joints_take_over_from_a_locked_or_failed_one(failed):
    rig = Rig(K1207, START)
    rig.move(shifted(rig.start, [0.05, 0.05, 0]), 1)
    if failed:
        rig.resolver.fail(2)
    else:
        rig.resolver.configure(goals=[{"type": "lock", "joint": 3}, {"type": "arm_angle"}])
    rig.hold(0.6)
    path = rig.move(shifted(rig.start, [0.2, 0.2, -0.1]), 3)
    assert np.ptp(path[:, 2]) <= (0 if failed else 1e-4)
    assert rig.worst < 1e-5


@pytest.mark.parametrize(
    "after",
    [
        {"goals": [{"type": "springs", "stiffness": [1, 1, 50, 1, 1, 1, 1]}]},
        {"goals": [{"type": "springs", "weight": 0.1}, {"type": "gravity"}]},
        {"goals": [{"type": "lock", "joint": 1}]},
        {"scheme": "resolved_rate", "joint_weights": [1, 1, 100, 1, 1, 1, 1]},
    ],
)
def test_settings_blend_in_mid_move(after):
    def speeds(change):
        resolver = ulna.Resolver(K1207, START, redundancy={"goals": [{"type": "springs"}]})
        start, path = resolver.pose.copy(), []
        for i in range(1000):
            if i == 400 and change:
                resolver.configure(**after, blend=1)
            path.append(resolver.step(shifted(start, np.array([2e-4, 2e-4, -1e-4]) * i)))
            assert i < 200 or resolver.status.position_error < 2e-5
        return np.diff(path, axis=0)[390:] * 400

    plain, changed = speeds(False), speeds(True)
    assert np.abs(changed - plain).max() > 0.01
    assert np.abs(changed - plain)[:14].max() < 0.01  # the first 10 ms
    assert np.abs(np.diff(changed, axis=0)).max() * 400 < 0.8 * 5


def test_a_freed_axis_serves_the_goals():
    goals = [{"type": "lock", "joint": 7}, {"type": "arm_angle"}]
    rig = Rig(IIWA, BENT, redundancy={"free": ["rz"], "hand_axes": "tool", "goals": goals})
    rig.move(shifted(rig.start, [0, 0.2, 0.05], [0.2, 0, 0]), 2)
    rig.hold(1)
    assert IIWA.fk(rig.q)[:3, 2:] == pytest.approx(rig.target[:3, 2:], abs=1e-6)
    assert rig.miss[1] > 0.1
    assert (rig.q[6], IIWA.arm_angle(rig.q)) == pytest.approx((0, IIWA.arm_angle(BENT)), abs=1e-5)


def test_freed_position_axes_are_ignored():
    rig = Rig(IIWA, BENT, redundancy={"free": ["z", "rx", "ry", "rz"]})
    rig.hold(3, shifted(rig.start, [0.05, 0.1, 9], [1, 1, 1]))
    assert IIWA.fk(rig.q)[:2, 3] == pytest.approx(rig.target[:2, 3], abs=1e-6)


def test_without_priority_the_hand_gives_way_by_weight():
    goal = {"type": "joint_position", "target": (START + 0.2).tolist(), "weight": 0.05}
    rig = Rig(K1207, START, redundancy={"goals": [goal], "hand_priority": False})
    assert sway(rig.hold(6)) < 1e-6
    error = twist(K1207.fk(rig.q), rig.start)
    assert rig.miss[0] > 1e-3
    assert K1207.jacobian(rig.q).T @ error == pytest.approx(0.05 * (rig.q - START - 0.2), abs=1e-5)


def test_the_hand_turns_about_the_point_of_resolution():
    point = {"position": [0.1, 0, 0.3]}
    rig = Rig(K1207, START, redundancy={"scheme": "resolved_rate", "point": point})
    path = rig.hold(2.5, shifted(rig.start, rpy=[0, 0.2, 0.3]))
    places = np.array([K1207.fk(q) @ [0.1, 0, 0.3, 1] for q in path[::10]])
    assert np.ptp(places, axis=0).max() < 1e-4
    assert np.abs(twist(rig.resolver.pose, rig.target)).max() < 1e-7


@pytest.mark.parametrize("dt", [0.0025, 0.08])
def test_a_far_goal_is_approached_at_the_given_speed(dt):
    rig = Rig(K1207, START, dt, redundancy={"scheme": "resolved_rate", "speed": 0.05})
    rig.hold(4, shifted(rig.start, [0.1, 0.1, 0]))
    hand = np.array([K1207.fk(q)[:3, 3] for q in rig.commands])
    assert np.linalg.norm(np.diff(hand, axis=0), axis=1).max() / dt == pytest.approx(0.05, 0.02)
    assert rig.miss[0] < 1e-6


def test_the_chart_is_re_anchored_without_a_jump():
    resolver = ulna.Resolver(K1207, ROWS[3], redundancy={"scheme": "self_motion"})
    pose, seen = resolver.pose.copy(), []
    for _ in range(4000):
        resolver.step(pose, self_motion=5)
        seen.append((resolver.self_motion[0], resolver.status.cos_mu))
    p, cos_mu = np.transpose(seen)
    assert p[-1] == pytest.approx(5, abs=1e-6)
    assert np.diff(p).min() > -1e-6 and np.diff(p).max() < 0.01
    assert cos_mu.min() > 0.29 and np.diff(cos_mu).max() > 0.5


def test_an_arm_angle_and_self_motion_take_turns():
    rig = Rig(K1207, START)
    rig.hold(2, self_motion=0.4)
    rig.hold(2, arm_angle=0.9)
    assert K1207.arm_angle(rig.hold(1)[-1]) == pytest.approx(0.9, abs=1e-6)
    assert rig.hold(2, self_motion=0)[-1] == pytest.approx(START, abs=1e-6)


def test_self_motion_with_three_spare_joints():
    rng = np.random.default_rng(3)
    model = random_arm(rng, 9)
    start = random_posture(rng, model, 0.3)
    rig = Rig(model, start, redundancy={"scheme": "self_motion"})
    rig.hold(3, self_motion=[0.1, -0.1, 0.05])
    assert rig.resolver.self_motion == pytest.approx([0.1, -0.1, 0.05], abs=1e-7)
    assert np.linalg.norm(null_space(model, start) @ (rig.q - start)) == pytest.approx(0.15)
    assert max(rig.miss) < 1e-7
    rig.hold(3, self_motion=[0, 0, 0])
    assert rig.q == pytest.approx(start, abs=1e-6)
