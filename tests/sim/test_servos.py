from dataclasses import replace

import numpy as np
import pytest
from support.sim import DOWN, DT, cycloid, on_rail, reach, simulated, world

from ulna.common.poses import distance, pose
from ulna.kinematics.loading import load_model
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Frame, Joint, Link
from ulna.shm import layouts
from ulna.shm.layouts import ServoMode


def cruise(rig, speed=1.0, ticks=200):
    """Bring joint 1 up to `speed` and keep it there."""
    for k in range(ticks):
        rig.send(rig.commanded["arm"] + np.eye(7)[0] * min(speed, 4 * DT * k) * DT)
        rig.tick()


def test_it_holds_itself_up_before_the_first_command():
    arm = simulated(tool={"mass": 3, "com": [0.05, 0, 0.1]})
    with world(arm) as rig:
        rig.tick(100)
        assert rig.q() == pytest.approx(DOWN, abs=1e-9)
        assert not rig.state()["braked"]
        expected = arm.arm.equipped.gravity_torque(DOWN)
        assert rig.state()["torque"][:7] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("mode", [ServoMode.POSITION, ServoMode.VELOCITY])
def test_the_hand_follows_a_fast_move_by_physics_and_not_by_echo(mode):
    with world(simulated()) as rig:
        model, errors = rig.arms["arm"].model, []
        for share in cycloid(1.5):
            q = DOWN + share * np.array([0.8, -0.5, 0.6, 0.4, -0.8, -0.5, 0.8])
            rig.send(q, mode=mode)
            rig.tick()
            errors.append(distance(rig.hand(), model.fk(q)))
        metres, radians = np.max(errors, axis=0)
        assert 1e-7 < metres < 1e-4
        assert radians < np.radians(0.01)


def test_lag_is_the_delay_on_a_ramp():
    with world(simulated(lag=0.02)) as rig:
        cruise(rig)
        assert rig.commanded["arm"][0] - rig.q()[0] == pytest.approx(0.02, rel=0.01)


def test_it_brakes_within_its_limits_when_commands_stop():
    with world(simulated()) as rig:
        cruise(rig)
        speeds, braked = [], []
        for _ in range(120):
            rig.tick()
            speeds.append(rig.state()["qd"][0])
            braked.append(bool(rig.state()["braked"]))
        assert braked.index(True) == 3
        assert np.abs(np.diff(speeds)).max() / DT <= 5.0
        assert abs(speeds[-1]) < 1e-3


def test_it_stops_short_of_a_joint_limit_when_commands_stop():
    start = DOWN.copy()
    start[0] = 2 * np.pi - 0.49
    with world(simulated(start=start)) as rig:
        cruise(rig)
        rig.tick(200)
        assert 2 * np.pi - 0.002 < rig.q()[0] <= 2 * np.pi + 1e-9


def test_it_resumes_smoothly_when_commands_return():
    with world(simulated()) as rig:
        cruise(rig)
        rig.tick(20)
        speeds = [rig.state()["qd"][0]]
        for _ in range(300):
            rig.send(rig.commanded["arm"] + np.eye(7)[0] * DT)
            rig.tick()
            speeds.append(rig.state()["qd"][0])
        assert np.abs(np.diff(speeds)).max() / DT < 10
        assert not rig.state()["braked"]
        assert rig.q() == pytest.approx(rig.commanded["arm"], abs=1e-4)


def test_a_pause_of_the_whole_machine_pauses_the_world():
    with world(simulated()) as rig:
        cruise(rig)
        rig.write(layouts.HEARTBEAT, "sim", late=0.05)
        rig.tick(20)
        rig.send(rig.commanded["arm"] + np.eye(7)[0] * DT)
        rig.tick()
        assert rig.q() == pytest.approx(rig.commanded["arm"], abs=1e-5)


def test_a_command_that_is_not_finite_counts_as_none():
    with world(simulated()) as rig:
        rig.hold(0.01)
        for _ in range(10):
            rig.send(np.full(7, np.nan))
            rig.tick()
        assert rig.state()["braked"]
        assert rig.q() == pytest.approx(DOWN)


def test_a_failed_joint_sticks_and_says_so():
    with world(simulated(failures=[{"joint": 3, "time": 0.5}])) as rig:
        for share in cycloid(1.0):
            rig.send(DOWN + 0.4 * share)
            rig.tick()
            assert rig.state()["failed_joints"] == (4 if rig.clock.now > 0.5e9 else 0)
        assert rig.q() - DOWN == pytest.approx([0.4, 0.4, 0.2, 0.4, 0.4, 0.4, 0.4], abs=1e-3)


def test_the_rail_follows_its_emulator_and_not_the_driver():
    model = load_model("k1207").on_rail(Joint("rail", 0, 2, 0.2, 1, 10), (0, 1, 0))
    with world(on_rail(simulated(model=model, start=[0.5, *DOWN]))) as rig:
        for share in cycloid(1.0):
            rig.send(np.array([1.5, *DOWN]))
            rig.write(layouts.SIM_RAIL, position=0.5 + 0.1 * share)
            rig.tick()
        assert rig.q() == pytest.approx([0.6, *DOWN], abs=1e-5)


def random_model(rng, n):
    joints, links = [], [Link("base", pose(rpy=rng.uniform(-1, 1, 3)))]
    for j in range(n):
        slides = rng.random() < 0.2
        limit = 0.5 if slides else np.inf
        joints.append(Joint(f"j{j}", -limit, limit, 2.0, 10.0, 100.0, prismatic=slides))
        mass = rng.choice([0.0, 0.01, 1.0, 200.0])
        inertia = np.diag(rng.choice([0.0, 0.001, 0.1], 3)) * mass  # some are impossible
        origin = pose(rng.uniform(-0.2, 0.2, 3), rng.uniform(-3, 3, 3))
        links.append(Link(f"l{j}", origin, j, slides, 1.0, 0.0, mass, (0.0, 0.1, 0.0), inertia))
    links.append(replace(links[-1], multiplier=-0.5, offset=0.1))  # a mimic joint
    return Model("random", tuple(joints), tuple(links), np.eye(4), Frame(1), Frame(3), Frame(n))


@pytest.mark.parametrize(("n", "period"), [(6, 2_500_000), (9, 1_000_000), (32, 10_000_000)])
def test_any_arm_is_stable_at_any_rate(n, period):
    rng = np.random.default_rng(n)
    model, start = random_model(rng, n), rng.uniform(-0.3, 0.3, n)
    with world(simulated(model=model, start=start), period=period) as rig:
        for share in cycloid(0.6 * 2_500_000 / period):
            rig.send(start + 0.1 * share)
            rig.tick()
            assert rig.q() == pytest.approx(rig.commanded["arm"], abs=1e-3)
        rig.hold(0.5)
        assert rig.q() == pytest.approx(start + 0.1, abs=1e-6)
        body = rig.clock.loops["sim"].data.body("tip0")
        assert body.xpos == pytest.approx(model.fk(start + 0.1)[:3, 3], abs=1e-5)


def test_two_arms_keep_their_grasp_on_a_bar():
    model = load_model("k1207")
    arms = simulated("a", model), simulated("b", model.mounted(pose((0, 0.6, 0))))
    target = pose((0.1, 0, 0.2)) @ model.fk(DOWN)
    end = reach(model, DOWN, target)
    with world(*arms, bar=[{"arms": ["a", "b"], "mass": 4}]) as rig:
        for share in cycloid(1.5):
            for name in "ab":
                rig.send(DOWN + share * (end - DOWN), name)
            rig.tick()
        rig.hold(0.1)
        assert distance(rig.hand("a"), target)[0] < 1e-5
        assert distance(pose((0, 0.6, 0)) @ rig.hand("a"), rig.hand("b"))[0] < 1e-5
        assert rig.load("a") + rig.load("b") == pytest.approx([0, 0, -4 * 9.81], abs=0.01)
