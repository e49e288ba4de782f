"""Obstacles, the floor and self-collision, measured by sampling the links."""

import numpy as np
import pytest
from support.solver import (
    K1207,
    ROWS,
    Rig,
    axis_points,
    clearance,
    distance_to,
    reversals,
    shifted,
    sway,
)

from ulna import Obstacle

CENTRE = (-0.4, 0.3, 0.4)
IN_THE_ELBOWS_WAY = {
    "sphere": Obstacle(center=CENTRE, radius=0.085, influence=0.375),
    "capsule": Obstacle(start=CENTRE, end=(-0.5, 0.4, 0.9), radius=0.05),
    "box": Obstacle(center=(-0.4, 0.3, 0.5), size=(0.2, 0.1, 0.3), rpy=(0.2, 0.1, 0.5)),
    "plane": Obstacle(center=(0, 0, 0.6), normal=(0.6, 0, -1)),
}
IN_THE_HANDS_WAY = {
    "sphere": Obstacle(center=(0.35, 0.9, 0.01), radius=0.1),
    "capsule": Obstacle(start=(0.3, 0.9, -0.5), end=(0.3, 0.9, 0.5), radius=0.02),
    "box": Obstacle(center=(0.3, 0.9, 0), size=(0.01, 0.4, 0.4)),
    "plane": Obstacle(center=(0.3, 0, 0), normal=(-1, 0, 0)),
}


def least_clearance(model, path, obstacle):
    return min(clearance(model, q, obstacle) for q in path[::25])


@pytest.mark.parametrize("shape", IN_THE_ELBOWS_WAY)
def test_the_elbow_gives_way_and_the_hand_keeps_its_path(shape):
    obstacle = IN_THE_ELBOWS_WAY[shape]
    blind, rig = Rig(K1207, ROWS[1]), Rig(K1207, ROWS[1], obstacles=[obstacle])
    goal = shifted(rig.start, [-0.9, 0.3, -0.3] - rig.start[:3, 3])
    assert least_clearance(K1207, blind.move(goal, 8.75), obstacle) < 0
    path = rig.move(goal, 8.75)
    assert least_clearance(K1207, path, obstacle) > 0.01
    assert rig.worst < 1e-4
    assert reversals(path) <= 5
    assert sway(rig.hold(3)) < 1e-5
    assert rig.resolver.status.clearance == pytest.approx(clearance(K1207, rig.q, obstacle), 0.01)


@pytest.mark.parametrize("shape", IN_THE_HANDS_WAY)
@pytest.mark.parametrize("seconds", [0.0025, 3])
def test_the_arm_stops_short_of_an_obstacle_and_backs_off(shape, seconds):
    obstacle = IN_THE_HANDS_WAY[shape]
    rig = Rig(K1207, ROWS[0], obstacles=[obstacle])
    rig.move(shifted(rig.start, [0.28, 0, 0]), seconds)
    assert sway(rig.hold(10)) < 1e-3
    assert least_clearance(K1207, rig.commands, obstacle) > 0
    assert "obstacle 1" in rig.resolver.why_stuck()
    rig.hold(5, rig.start)
    assert max(rig.miss) < 1e-6


def test_the_elbow_dodges_a_moving_obstacle_that_is_added_later():
    rig = Rig(K1207, ROWS[0])
    rig.hold(0.1)
    elbow = K1207.fk(rig.q, "elbow")[:3, 3]
    ball = Obstacle(center=(elbow[0] + 0.5, *elbow[1:]), radius=0.05, velocity=(-0.15, 0, 0))
    rig.resolver.set_obstacles([ball])
    path = rig.hold(4)
    assert min(clearance(K1207, path[i], ball.after(i / 400)) for i in range(0, 1600, 20)) > 0.01
    assert max(rig.miss) < 1e-4
    rig.resolver.set_obstacles([])
    assert rig.hold(3)[-1] == pytest.approx(ROWS[0], abs=1e-5)


def test_the_one_obstacle_that_matters_is_found_among_a_thousand():
    rng, ball = np.random.default_rng(0), IN_THE_ELBOWS_WAY["sphere"]
    far = [{"center": c.tolist(), "radius": 0.01} for c in rng.uniform(2, 4, (999, 3))]
    ends = []
    for obstacles in ([ball], [*far, ball]):
        rig = Rig(K1207, ROWS[1], obstacles=obstacles)
        ends.append(rig.move(shifted(rig.start, [-0.5, -0.3, -0.1]), 3)[-1])
    assert ends[0] == pytest.approx(ends[1], abs=1e-9)


def test_an_arm_that_starts_inside_an_obstacle_may_leave():
    rig = Rig(K1207, ROWS[0], obstacles=[{"center": [0.05, 0.9, 0], "radius": 0.05}])
    rig.hold(3, shifted(rig.start, [-0.2, 0, 0]))
    assert max(rig.miss) < 1e-6


def test_no_link_goes_through_the_floor():
    rig = Rig(K1207, ROWS[0], floor=-0.2)
    path = rig.hold(3, shifted(rig.start, [0, -0.1, -0.6]))
    assert 0 < least_clearance(K1207, path, Obstacle(center=(0, 0, -0.2), normal=(0, 0, 1))) < 0.02
    assert "floor" in rig.resolver.why_stuck()


@pytest.mark.parametrize("watching", [False, True])
def test_self_collision(watching):
    pedestal = Obstacle(start=(0, 0, -0.45), end=(0, 0, -0.15), radius=0.08)

    def gap(q):
        parts = axis_points(K1207, q)
        return min(distance_to(pedestal, p).min() - radius for p, radius, i in parts if i > 3)

    rig = Rig(K1207, ROWS[1], self_collision=watching)
    path = rig.hold(
        4, shifted(rig.start, [0, 0.05, -0.4] - rig.start[:3, 3])
    )  # inside its pedestal
    assert (min(map(gap, path[::40])) > 0) == watching
    assert ("self-collision" in rig.resolver.why_stuck()) == watching
