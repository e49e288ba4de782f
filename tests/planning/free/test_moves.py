"""Planning from place to place, judged by `Scene.clearance` at close spacing, and by coal."""

from functools import cache
from itertools import pairwise

import coal
import numpy as np
import pinocchio
import pytest
from support.models import ROBOTS, postures

import ulna
from ulna.collision.obstacles import pack_obstacles
from ulna.kinematics.parts import Joint
from ulna.master.scenario.loading import parse_scenario
from ulna.planning.free.lines import is_free
from ulna.planning.free.planner import MovePlanner, Robot
from ulna.planning.free.space import pack_space

PANDA = ROBOTS / "panda_description/urdf/panda.urdf"
LEFT, RIGHT = (np.radians([turn, 10, 0, -120, 0, 130, 45]) for turn in (-55, 55))
WALL = {"name": "wall", "center": [0.6, 0, 0.25], "size": [0.6, 0.02, 0.5]}


@cache
def arm(name):
    if name == "rail":
        return arm("fr3").on_rail(Joint("rail", -0.5, 0.5, 1, 2, 50, prismatic=True), (0, 1, 0))
    return ulna.load_model(PANDA if name == "panda" else name)


def dense(way, spacing=0.002):
    return np.vstack(
        [np.linspace(a, b, 2 + int(np.linalg.norm(b - a) / spacing)) for a, b in pairwise(way)]
    )


def clutter(rng, count=8):
    def one(kind):
        center = (rng.uniform(0.3, 0.8, 3) * [*rng.choice([-1, 1], 2), 1]).tolist()
        placed, size = {"center": center, "rpy": rng.uniform(-3, 3, 3)}, rng.uniform(0.002, 0.4, 3)
        return (
            {**placed, "size": size},
            {**placed, "radius": size[0] / 4, "length": size[1]},
            {"center": center, "radius": size[0] / 4},
            {"start": center, "end": center + size, "radius": 0.001},
        )[kind]

    return [one(i % 4) for i in range(count)]


@pytest.mark.parametrize("name", ["panda", "k1207", "rail"])
def test_a_line_is_free_exactly_if_every_posture_on_it_is(name):
    rng, model, verdicts = np.random.default_rng(1), arm(name), []
    for a, b in zip(postures(model, 120, 2), postures(model, 120, 3), strict=True):
        obstacles = [*clutter(rng), {"center": [0, 0, -0.4], "normal": [0.1, 0, 1]}]
        b, scene = a + rng.uniform(0.05, 0.6) * (b - a), ulna.Scene(model, obstacles)
        space, along = (
            pack_space([(model, model.geometry)], pack_obstacles(obstacles), False),
            dense([a, b], 0.004),
        )
        gaps = scene.clearance(along).min(), scene.self_clearance(along).min()
        if 0.002 < min(gaps) < scene._base_clearance - 0.001:
            for kind, gap in zip(("margin", "self_margin"), gaps, strict=True):
                for beyond, free in ((-0.0015, True), (1e-4, False)):
                    space["margin"] = space["self_margin"] = 0.0
                    space[kind] = gap + beyond
                    verdicts.append(is_free(space, a, b) == free or gap == scene._base_clearance)
    assert len(verdicts) > 80 and all(verdicts)


@pytest.mark.parametrize("name", ["panda", "fr3", "rail"])
def test_moves_through_clutter_are_free_smooth_and_repeatable(name):
    rng, model, bent = np.random.default_rng(4), arm(name), 0
    for seed in range(12):
        scene, q = ulna.Scene(model, clutter(rng, 24)), postures(model, 80, seed)
        start, goal = q[np.minimum(scene.clearance(q), scene.self_clearance(q)) > 0.01][:2]
        move = scene.plan_move(start, goal, margin=0.005)
        assert np.array_equal(move.q, scene.plan_move(start, goal, margin=0.005).q)
        assert np.array_equal(move.q[[0, -1]], [start, goal])
        for q in (dense(move.q, 0.005), move.curve):
            assert scene.clearance(q).min() >= 0.005 and scene.self_clearance(q).min() >= 0.002
            assert (q >= model.lower - 1e-9).all() and (q <= model.upper + 1e-9).all()
        bent += len(move.q) > 2
    assert bent >= 4


def test_a_move_round_a_wall_misses_the_meshes_and_never_stops():
    model = arm("panda")
    t, q, qd = ulna.Scene(model, [WALL]).plan_move(LEFT, RIGHT).timed()
    assert np.allclose(q[[0, -1]], [LEFT, RIGHT]) and not qd[[0, -1]].any()
    speed = (np.abs(qd) / model.max_velocity).max(axis=1)
    acceleration = np.abs(np.diff(qd, axis=0)) / np.diff(t)[:, None] / model.max_acceleration
    assert speed.max() <= 1 and 0.6 < acceleration.max() <= 1
    assert speed[(t > 0.2 * t[-1]) & (t < 0.8 * t[-1])].min() > 0.1

    robot = pinocchio.buildModelFromUrdf(str(PANDA))
    kind, folders = pinocchio.GeometryType.COLLISION, [str(ROBOTS.parents[1])]
    meshes = pinocchio.buildGeomFromUrdf(robot, str(PANDA), kind, package_dirs=folders)
    at = pinocchio.SE3(np.eye(3), np.array(WALL["center"], float))
    wall = meshes.addGeometryObject(pinocchio.GeometryObject("w", 0, at, coal.Box(*WALL["size"])))
    for link in range(wall):
        meshes.addCollisionPair(pinocchio.CollisionPair(link, wall))
    given = robot, robot.createData(), meshes, meshes.createData()
    assert not any(pinocchio.computeCollisions(*given, np.append(row, [0, 0])) for row in q)
    assert pinocchio.computeCollisions(*given, np.append((LEFT + RIGHT) / 2, [0, 0]))


def test_a_pose_goal_takes_a_near_posture_that_is_free():
    model = arm("fr3")
    goal, elbow = model.fk(RIGHT), model.fk(RIGHT, "elbow")[:3, 3]
    assert ulna.Scene(model).plan_move(LEFT, goal).length <= np.linalg.norm(RIGHT - LEFT)
    scene = ulna.Scene(model, [WALL, {"center": elbow, "radius": 0.02}])
    move = scene.plan_move(LEFT, goal)
    assert np.allclose(model.fk(move.q[-1]), goal, atol=1e-7)
    assert scene.clearance(RIGHT) < 0 < scene.clearance(dense(move.q)).min()


def test_an_upright_tool_only_turns_about_the_vertical():
    model = arm("fr3")
    scene = ulna.Scene(model, [WALL], held=[{"center": [0, 0, 0.1], "size": [0.1, 0.1, 0.1]}])
    move = scene.plan_move(LEFT, model.fk(RIGHT), upright=True)
    for q, most in ((dense(move.q), 3e-3), (move.timed()[1], 1e-4)):
        assert np.abs(model.fk(q)[:, 2, :3] - model.fk(LEFT)[2, :3]).max() < most
        assert scene.clearance(q).min() > 0.0015
    with pytest.raises(ulna.PlanError, match=r"tilts the tool by 17\.2 deg"):
        scene.plan_move(LEFT, RIGHT + 0.3 * np.eye(7)[5], upright=True)


def test_a_packed_array_of_held_shapes_is_left_as_it_was():
    held = pack_obstacles([{"center": [0, 0, 0.1], "radius": 0.05}] * 2)
    ulna.Scene(arm("fr3"), held=held)
    assert held["name"].tolist() == [b"", b""]


def test_a_start_inside_the_margin_is_left_without_coming_nearer():
    model = arm("fr3")
    table = {"name": "table", "center": [0.3, -0.5, -0.05], "size": [0.4, 0.4, 0.1]}
    for _ in range(3):
        table["center"][2] += ulna.Scene(model, [table]).clearance(LEFT) - 0.001
    scene = ulna.Scene(model, [table, WALL])
    move = scene.plan_move(LEFT, RIGHT, margin=0.01)
    assert "mm from obstacle 'table'" in move.notes[0]
    assert scene.clearance(move.timed()[1]).min() > scene.clearance(LEFT) - 1e-4
    assert scene.clearance(dense(move.q[1:])).min() >= 0.01


def test_a_failure_says_why():
    model = arm("fr3")
    hand = model.fk(RIGHT)[:3, 3]
    ball = ulna.Scene(model, [{"name": "ball", "center": hand, "radius": 0.03}])
    with pytest.raises(ulna.PlanError, match=r"at the goal, .* touches obstacle 'ball', .* deep"):
        ball.plan_move(LEFT, model.fk(RIGHT))
    with pytest.raises(ulna.PlanError, match=r"at the start, .*Move it out first"):
        ball.plan_move(RIGHT, LEFT)
    with pytest.raises(ulna.PlanError, match="out of reach"):
        ball.plan_move(LEFT, ulna.pose([3, 0, 0]))
    with pytest.raises(ulna.InputError, match=r"goal: has \S+ at 9"):
        ball.plan_move(LEFT, [9] * 7)
    walls = [
        {"name": "fence", "center": [x, 0, 1.0], "size": [2, 0.02, 4]} for x in (-1.16, 1.16)
    ] + [{"name": "fence", "center": [0, 0, 1.5], "size": [1, 0.02, 2]}]
    with pytest.raises(ulna.PlanError, match="no collision-free way was found round obstacle"):
        ulna.Scene(model, walls).plan_move(
            *(np.radians([s, 70, 0, -40, 0, 130, 45]) for s in (-90, 90))
        )


def test_the_base_counts_except_against_what_it_stands_on():
    model = arm("panda")
    table = {"center": [0, 0, -0.05], "size": [2, 2, 0.1]}
    assert ulna.Scene(model, [table]).clearance(LEFT) > 0.05
    assert ulna.Scene(model, [{"center": [-0.13, 0, 0.04], "radius": 0.03}]).clearance(LEFT) < 0
    assert ulna.Scene(model).clearance([LEFT, RIGHT]).tolist() == [np.inf] * 2


def two_arms(obstacles, carrying):
    models = [arm("fr3").mounted(ulna.pose([0, y, 0])) for y in (-0.35, 0.35)]
    robots = [Robot(name, m, m.geometry) for name, m in zip("ab", models, strict=True)]
    return models, MovePlanner(robots, pack_obstacles(obstacles), carrying=carrying)


def test_two_arms_that_move_at_once_keep_off_each_other():
    (a, b), planner = two_arms([], carrying=False)
    start, goals = np.append(RIGHT, LEFT * [2.5, 1, 1, 1, 1, 1, 1]), [LEFT, RIGHT]
    move = planner.plan(start, goals, 0.005)
    assert len(move.q) > 2
    for q in dense(move.q, 0.05):
        shapes = [
            {"center": (pose @ np.append(point, 1))[:3], "radius": hull.radius}
            for link, pose in zip(b.links, b.link_poses(q[7:]), strict=True)
            for hull in link.shapes
            for point in hull.points[::4]
        ]
        assert ulna.Scene(a, shapes).clearance(q[:7]) > 0.0019


def test_two_hands_that_carry_keep_their_relative_pose():
    post = {"center": [0.5, -0.2, 0.1], "radius": 0.03, "length": 0.5}
    (a, b), planner = two_arms([post], carrying=True)
    down = [np.pi, 0, 0]
    start = [
        ulna.inverse_kinematics(m, ulna.pose([0.33, y, 0.2], down))
        for m, y in ((a, -0.2), (b, 0.2))
    ]
    goals = [ulna.pose([0.7, y, 0.2], down) for y in (-0.2, 0.2)]
    q = planner.plan(np.concatenate(start), goals, 0.005, upright=True).curve
    relative = np.linalg.inv(a.fk(q[:, :7])) @ b.fk(q[:, 7:])
    assert np.abs(relative - relative[0]).max() < 1e-6
    assert np.allclose(a.fk(q[-1, :7]), goals[0], atol=1e-6)
    assert ulna.Scene(a, [post]).clearance(q[:, :7]).min() >= 0.005


def test_what_the_hand_holds_is_lifted_off_the_floor_and_set_down_on_it():
    model, down = arm("fr3"), [np.pi, 0, 0]
    scene = ulna.Scene(model, floor=0.0, held=[{"center": [0, 0, 0.1], "size": [0.04] * 3}])
    start = ulna.inverse_kinematics(model, ulna.pose([0.5, -0.2, 0.12], down))
    move = scene.plan_move(start, ulna.pose([0.5, 0.2, 0.12], down), upright=True, tries=3)
    heights = model.fk(move.curve)[:, 2, 3] - 0.12
    assert not move.notes and heights.min() > -1e-4 and np.median(heights) > 0.012
    with pytest.raises(ulna.PlanError, match="touches the floor"):
        scene.plan_move(start, ulna.pose([0.5, 0.2, 0.115], down))


@pytest.mark.parametrize(("width", "words"), [(0.04, "no fingers"), (40, "in metres")])
def test_an_opening_that_could_not_count_is_refused(width, words):
    with pytest.raises(ulna.InputError, match=words):
        ulna.Scene(arm("fr3"), gripper=width)


def test_the_2f_85_covers_its_palm_between_open_fingers():
    """The palm's face is 73 mm from the fingers' ends, which stand 15 mm beyond the tip."""
    text = '[[arm]]\nmodel = "fr3"\ntool = { position = [0, 0, 0.15] }\ngripper = {}'
    model = parse_scenario(text).arms["arm"].arm.equipped
    speck = {"center": (model.fk(model.home) @ (0, 0, -0.058, 1))[:3], "radius": 0}
    assert -0.003 < ulna.Scene(model, [speck], gripper=0.085).clearance(model.home) <= 0
