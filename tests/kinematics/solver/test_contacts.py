"""Hulls, boxes and cylinders that meet at full speed, or flat on flat. coal is the judge."""

from dataclasses import replace
from itertools import product

import coal
import numpy as np
import pytest
from support.solver import FR3, K1207, ROWS, Rig, reversals, shifted, sway

import ulna
from ulna.collision.obstacles import pack_obstacles
from ulna.collision.shapes import SHAPE, Hull, put_hull
from ulna.kinematics.solver.limits import MAX_COLLISIONS
from ulna.kinematics.solver.scene import MARGIN

DOWN = FR3.fk(FR3.home)


def box(size, center=(0, 0, 0)):
    return np.array([*product((-0.5, 0.5), repeat=3)]) * size + center


def blob(rng, size):
    points = rng.normal(size=(rng.integers(6, 65), 3))
    return points * size / 2 / np.linalg.norm(points, axis=1, keepdims=True)


def convex(points):
    listed = coal.StdVec_Vec3s()
    listed.extend(list(points))
    return coal.Convex.convexHull(listed, False, None)


def with_hand(model, *hulls):
    """The model with these points, in the tip's frame, as the shapes of a part named hand."""
    added = [Hull(points, 0.0, "hand").transformed(model.link_T_tip) for points in hulls]
    last = replace(model.links[-1], hulls=(*model.links[-1].hulls, *added))
    return replace(model, links=(*model.links[:-1], last))


def obstacle(kind, at, size, rng=None):
    """A packed obstacle at the pose `at`, and coal's shape."""
    keys = {"radius": size[0] / 2, "length": size[2]} if kind == "cylinder" else {"size": size}
    packed = pack_obstacles([{"center": at[:3, 3], "influence": keys.get("radius", 0.0), **keys}])
    packed["rotation"] = at[:3, :3]
    if kind == "hull":
        put_hull(packed[0], Hull(points := blob(rng, size)).transformed(at))
        return packed, convex(points)
    return packed, coal.Box(*size) if kind == "box" else coal.Cylinder(size[0] / 2, size[2])


def least_gap(model, path, hand, other, at):
    placed, hand = coal.Transform3s(at[:3, :3], at[:3, 3]), convex(hand)
    return min(
        coal.distance(
            hand, coal.Transform3s(tip[:3, :3], tip[:3, 3]), other, placed,
            coal.DistanceRequest(), coal.DistanceResult(),
        )
        for tip in model.fk(path[::3])
    )  # fmt: skip


def collide(seed):
    """A goal beyond an obstacle, in one jump. Returns the least gap, and whether it was met."""
    rng = np.random.default_rng(seed)
    model, q = ((FR3, FR3.home), (K1207, ROWS[0]))[seed % 2]
    size, square = rng.uniform(0.01, 0.25, 3), rng.random() < 0.5
    hand = (box(size) if rng.random() < 0.6 else blob(rng, size)) + (0, 0, size[2] / 2)
    model, start = with_hand(model, hand), model.fk(q)
    way = start[:3, rng.integers(3)] if square else start[:3, :3] @ rng.normal([0, 0, 1], 0.7)
    way, kind = way / np.linalg.norm(way), ("box", "cylinder", "hull")[seed % 3]
    at = shifted(start, 0.3 * way, rng.normal(size=3) * (0.003 if square else 2))
    at[:3, 3] += start[:3, 2] * size[2] / 2
    packed, other = obstacle(kind, at, rng.uniform(0.01, 0.3, 3), rng)
    rig = Rig(model, q, obstacles=packed)
    if least_gap(model, np.array([q]), hand, other, at) < MARGIN:
        return np.inf
    turn = rng.normal(size=3) * rng.choice([0.0, 0.1, 0.7])
    if seed % 4 < 2:
        path = rig.hold(2, shifted(start, 0.5 * way, turn))
    else:
        goal = q + np.linalg.pinv(model.jacobian(q)) @ np.r_[0.6 * way, turn]
        path = [rig.resolver.follow(goal) or rig.resolver.q.copy() for _ in range(800)]
    return least_gap(model, np.array(path), hand, other, at)


def test_nothing_is_touched_at_full_speed():
    gaps = np.array([collide(seed) for seed in range(36)])
    assert gaps.min() > 0
    assert (gaps < 2 * MARGIN).mean() > 0.5  # most did meet their obstacle


@pytest.mark.parametrize(
    ("kind", "size", "yaw"),
    [
        ("box", [0.5, 0.5, 0.02], 0.0),  # a table
        ("box", [0.03, 0.03, 0.02], 0.3),  # a small block
        ("box", [0.5, 0.02, 0.02], 0.6),  # a wall's top, which the hand overhangs askew
        ("cylinder", [0.1, 0.1, 0.02], 0.0),
    ],
)
def test_a_flat_hand_pressed_on_a_flat_face_neither_rocks_nor_creeps(kind, size, yaw):
    hand, at = box([0.2, 0.1, 0.02], [0, 0, 0.01]), shifted(DOWN, [0, 0, -0.1], [0, 0, yaw])
    packed, other = obstacle(kind, at, size)
    rig = Rig(model := with_hand(FR3, hand), FR3.home, obstacles=packed)
    path = rig.hold(6, shifted(DOWN, [0, 0, -0.15]))
    assert sway(path) < 1e-4
    assert least_gap(model, path, hand, other, at) > 0.8 * MARGIN
    assert rig.resolver.why_stuck() == "hand is stopping short of obstacle 1"


def test_many_contacts_do_not_crowd_out_the_one_that_matters():
    feet = [box([0.01] * 3, [x / 50, y / 50, 0.005]) for x, y in product(range(-3, 4), repeat=2)]
    table = {"center": DOWN[:3, 3] - [0, 0, 0.0629], "size": [2, 2, 0.1], "influence": 0}
    wall = shifted(DOWN, [0, 0.3, 0])
    packed, other = obstacle("box", wall, [0.5, 0.01, 0.03])
    model = with_hand(FR3, *feet)
    table["center"][0], table["size"][0] = DOWN[0, 3] + 0.1, 0.4
    rig = Rig(
        model, FR3.home, obstacles=np.concatenate([pack_obstacles([table]), packed], dtype=SHAPE)
    )
    path = rig.hold(1.5, shifted(DOWN, [0, 0.5, 0]))
    assert rig.resolver.memory["scene"]["contact_count"] == MAX_COLLISIONS
    assert 0 < least_gap(model, path, np.vstack(feet), other, wall) < 2 * MARGIN


def test_gaps_that_are_remembered_give_the_same_motion_as_fresh_ones():
    rng = np.random.default_rng(0)
    things = [
        {"center": c.tolist(), "size": [0.04] * 3, "velocity": v.tolist()}
        for c, v in zip(rng.uniform(-0.8, 0.8, (40, 3)), rng.normal(0, 0.1, (40, 3)), strict=True)
    ]
    pair = [ulna.Resolver(FR3, FR3.home, obstacles=things, self_collision=True) for _ in "ab"]
    for tick in range(1500):
        if tick % 300 == 0:
            goal = FR3.fk(rng.uniform(FR3.lower, FR3.upper))
        pair[1].memory["scene"]["horizon"] = -np.inf
        assert (pair[0].step(goal) == pair[1].step(goal)).all()
        assert pair[0].status.clearance == pair[1].status.clearance


def test_an_elbow_that_gives_way_to_a_box_comes_to_rest_without_chatter():
    q, rng = np.radians([0, -30, 0, -130, 0, 100, 45]), np.random.default_rng(1)
    spread = rng.normal(0, 1, (60, 3)) * [0.15, 0.25, 0.15]
    for center in FR3.fk(q, "elbow")[:3, 3] + spread:
        near = {"center": center, "size": rng.uniform(0.05, 0.3, 3), "rpy": rng.normal(0, 1, 3)}
        rig = Rig(FR3, q, obstacles=[near])
        rig.hold(0.0025)
        if 0.01 < rig.resolver.status.clearance < 0.13:
            path = rig.hold(5)
            assert sway(path) < 1e-5 and reversals(path) <= 3
