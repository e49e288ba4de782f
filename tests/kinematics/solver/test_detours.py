"""A distant goal that is given in one jump is reached, and nothing else swings the arm round."""

import numpy as np
import pytest
from support.solver import DT, FR3, Rig

import ulna
from benchmarks import jumps
from ulna.kinematics.parts import Joint

PANDA, UR5 = (ulna.load_model(jumps.FILES[name]) for name in ("panda", "ur5"))
START = np.radians([0, -30, 0, -130, 0, 100, -100])
TURNED = PANDA.fk(START) @ np.diag([-1.0, -1, 1, 1])


def test_a_tool_turns_the_way_round_that_its_joint_has_room_for():
    rig = Rig(PANDA, START)
    rig.hold(0.5, TURNED)
    assert "going round" in rig.resolver.why_stuck()
    rig.hold(3)
    assert np.degrees(rig.q[6]) == pytest.approx(80) and not rig.resolver.why_stuck()
    assert np.ptp(rig.commands, axis=0)[:6].max() < 1e-3
    local = Rig(PANDA, START, detours=False)
    local.hold(6, TURNED)
    assert local.miss[0] > 0.05


@pytest.mark.parametrize(
    "model", [PANDA, UR5, FR3.on_rail(Joint("rail", 0, 8, 2, 4, 100), (1, 0, 0))], ids=repr
)
def test_random_reachable_goals_are_reached(model):
    assert jumps.misses(model, 12) == 0


def test_a_detour_keeps_the_hands_speed_and_follows_a_goal_that_trembles():
    rig = Rig(PANDA, START, redundancy={"angular_speed": 1.0})
    for tick in range(1600):
        goal = TURNED @ ulna.pose([1e-5 * np.sin(tick), 0, 0])
        rig.commands.append(rig.resolver.step(goal))
    rig.hold(0.5, TURNED)
    assert max(rig.miss) < 1e-6
    assert 0.99 < np.diff(rig.commands, axis=0)[:, 6].max() / DT < 1.01


def test_a_target_that_comes_in_small_jumps_does_not_swing_the_arm_round():
    rig = Rig(PANDA, START)
    for turn in np.linspace(0, -2.6, 14):
        rig.hold(0.3, rig.start @ ulna.pose(rpy=[0, 0, turn]))
    rig.hold(4)
    assert max(rig.miss) > 0.01 and np.array(rig.commands)[:, 6].max() < START[6] + 1e-3


def test_a_detour_leaves_a_failed_joint_where_it_is():
    rig = Rig(PANDA, START)
    rig.resolver.fail(2)
    assert not rig.hold(4, TURNED)[:, 2].any() and max(rig.miss) < 1e-6


def test_a_detour_is_given_up_at_an_obstacle():
    start, end = jumps.random_postures(PANDA, 2, np.random.default_rng(5))
    way = Rig(PANDA, start).hold(1, PANDA.fk(end))
    ball = {"center": tuple(PANDA.fk(way[-1])[:3, 3]), "radius": 0.05}
    resolver, going, gaps = ulna.Resolver(PANDA, start, obstacles=[ball]), [], []
    for _ in range(800):
        resolver.step(PANDA.fk(end))
        going.append("going round" in resolver.why_stuck())
        gaps.append(resolver.status.clearance)
    assert going[0] and not any(going[400:]) and 0 < min(gaps) < gaps[0] / 2
