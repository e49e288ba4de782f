import json

import numpy as np
import pytest
from support.models import ROBOTS
from support.planning import assert_follows, shifted, sphere_gaps, wandering
from support.runs import distance_from_line, hand_path

import ulna
from ulna.kinematics.parts import Joint
from ulna.planning.maps.data import FREE, Map
from ulna.planning.maps.drawing import map_figure

K1207, FR3, IIWA = ARMS = [ulna.load_model(name) for name in ("k1207", "fr3", "iiwa14")]
RAIL = K1207.on_rail(Joint("rail", -0.1, 2.0, 0.3, 1.0, 10.0), (1, 0, 0))


def each(*models):
    return pytest.mark.parametrize("model", models, ids=lambda model: f"{model.name}-{model.n}")


def from_home(model, *shifts):
    return np.array([shifted(model.fk(model.home), by) for by in ((0, 0, 0), *shifts)])


def spinning(model, angle):
    hand = model.fk(model.home)
    return np.array([hand @ ulna.pose(rpy=(0, 0, a)) for a in np.linspace(0, angle, 25)])


@each(*ARMS)
@pytest.mark.parametrize("seed", range(3))
def test_a_feasible_path_is_solved_from_its_poses_alone(model, seed):
    poses = hand_path(model, wandering(model, seed, 120))
    path = ulna.plan(model, poses)
    assert path.q.shape == (120, 7) and not path.reconfigurations
    assert_follows(path, poses)


def test_planning_repeats_exactly():
    poses = from_home(FR3, (0, 0.3, 0))
    assert (ulna.plan(FR3, poses).q == ulna.plan(FR3, poses.tolist()).q).all()


def test_a_six_joint_arm_is_planned_too():
    model = ulna.load_model(ROBOTS / "ur_description/urdf/ur5_robot.urdf")
    poses = hand_path(model, wandering(model, 0, 60, swing=0.3))
    assert_follows(ulna.plan(model, poses), poses)


def test_two_poses_are_a_straight_line_and_one_is_a_standstill():
    poses = from_home(IIWA, (0, 0.4, 0.1))
    path = ulna.plan(IIWA, poses[[0, 0, 1, 1]], start=IIWA.home)
    assert_follows(path, poses[[0, 0, 1, 1]])
    points = hand_path(IIWA, path.timed()[1])[:, :3, 3]
    assert distance_from_line(points, *poses[:, :3, 3]).max() < 1e-4
    assert path.timed(20)[0][-1] == pytest.approx(20) and path.timed(0.1)[0][-1] == path.duration
    assert np.allclose(ulna.plan(IIWA, poses[:1], start=IIWA.home).q, [IIWA.home])


def test_a_singular_start_can_be_left():
    poses = np.array([IIWA.fk(np.zeros(7)), shifted(IIWA.fk(np.zeros(7)), (0.1, 0, -0.2))])
    path = ulna.plan(IIWA, poses, start=np.zeros(7))
    assert_follows(path, poses)
    assert np.abs(path.q[0]).max() < 1e-6


def test_the_start_is_given_or_free():
    q = wandering(FR3, 1, 40)
    poses = hand_path(FR3, q)
    given, free = (ulna.plan(FR3, poses, start=q[0], free_start=f) for f in (None, True))
    assert np.allclose(given.q[0], q[0]) and given.approach is None
    assert free.cost < given.cost and np.allclose(free.approach[[0, -1]], [q[0], free.q[0]])
    assert np.allclose(free.timed()[1][0], q[0])
    assert_follows(free, poses)


@each(K1207, FR3, RAIL)
@pytest.mark.parametrize("start", [True, False])
def test_a_closed_path_closes_in_joint_space(model, start):
    poses = from_home(model, (0, 0.25, 0), (0, 0.25, 0.15), (0, 0, 0.15), (0, 0, 0))
    path = ulna.plan(model, poses, start=model.home if start else None, closed=True)
    assert np.abs(path.q[-1] - path.q[0]).max() < 1e-9 and not path.reconfigurations
    assert_follows(path, poses)


def test_a_loop_that_winds_a_joint_cannot_be_closed_without_unwinding_it():
    poses = spinning(K1207, 2 * np.pi)
    assert np.abs(np.diff(ulna.plan(K1207, poses, start=K1207.home).q[[0, -1]], axis=0)).max() > 1
    with pytest.raises(ulna.PlanError, match="no route ends at the joints"):
        ulna.plan(K1207, poses, start=K1207.home, closed=True)
    path = ulna.plan(K1207, poses, start=K1207.home, closed=True, allow_reconfiguration=True)
    assert len(path.reconfigurations) == 1 and np.allclose(path.timed()[1][-1], K1207.home)


BALL = {"center": K1207.fk(K1207.home, "elbow")[:3, 3] + (0, 0.3, 0), "radius": 0.05}


@pytest.mark.parametrize(
    ("weight", "measure"),
    [
        ("travel", lambda q: (np.diff(q, axis=0) ** 2).sum()),
        ("limits", lambda q: (((q - K1207.lower) / (K1207.upper - K1207.lower) - 0.5) ** 4).sum()),
        ("clearance", lambda q: -sphere_gaps(K1207, q, **BALL).clip(max=0.15).sum()),
        ("manipulability", lambda q: -sum(np.linalg.svd(K1207.jacobian(r))[1].prod() for r in q)),
        ("gravity", lambda q: sum((K1207.gravity_torque(row) ** 2).sum() for row in q)),
    ],
)
def test_each_weight_improves_its_own_measure(weight, measure):
    q = wandering(K1207, 2, 30, swing=0.6)
    poses = hand_path(K1207, q)
    low, high = (
        ulna.plan(K1207, poses, start=q[0], obstacles=[BALL], weights={weight: value}).q
        for value in (0.01, 300)
    )
    assert measure(high) < measure(low) - 1e-3 * abs(measure(low))


def test_the_whole_route_keeps_the_margin_and_the_floor():
    poses = from_home(K1207, (0, 0.6, 0))
    ball = {"center": K1207.fk(K1207.home, "elbow")[:3, 3] + (0, 0.25, 0), "radius": 0.06}
    assert (
        sphere_gaps(K1207, ulna.plan(K1207, poses, start=K1207.home).timed()[1], **ball).min() < 0
    )
    path = ulna.plan(K1207, poses, start=K1207.home, obstacles=[ball], margin=0.03, floor=-0.2)
    assert sphere_gaps(K1207, path.timed()[1], **ball).min() > 0.0299
    with pytest.raises(ulna.PlanError, match="the floor"):
        ulna.plan(K1207, from_home(K1207, (0.3, 0, -0.5)), start=K1207.home, floor=-0.2)


def test_the_fewest_reconfigurations_are_found_and_need_leave():
    poses, ball = spinning(FR3, 12.0), {"center": np.array([0.3, 0.35, 0.6]), "radius": 0.1}
    with pytest.raises(ulna.PlanError, match=r"limit of joint7.*2 reconfigurations") as caught:
        ulna.plan(FR3, poses, start=FR3.home, obstacles=[ball])
    assert caught.value.reconfigurations == 2 and 3 < caught.value.index < 12
    path = ulna.plan(FR3, poses, start=FR3.home, obstacles=[ball], allow_reconfiguration=True)
    assert len(path.reconfigurations) == 2 and len(path.map.legs) == 3
    assert_follows(path, poses)
    assert sphere_gaps(FR3, path.timed()[1], **ball).min() > 0.0049
    for move in path.reconfigurations:
        assert np.allclose(FR3.fk(move.q[0]), FR3.fk(move.q[-1]), atol=1e-5)


@pytest.mark.parametrize("closed", [False, True])
def test_the_hand_goes_straight_to_a_path_that_begins_elsewhere(closed):
    here, *poses = from_home(K1207, (0, 0, -0.05), (0, 0.2, -0.05), (0, 0, -0.05))
    path = ulna.plan(K1207, poses, start=K1207.home, closed=closed)
    assert_follows(path, poses)
    points = hand_path(K1207, path.timed()[1])[:, :3, 3]
    off = [distance_from_line(points, poses[0][:3, 3], end[:3, 3]) for end in (here, poses[1])]
    assert np.min(off, axis=0).max() < 1e-4 and np.allclose(points[0], here[:3, 3])
    assert not closed or np.allclose(path.q[0], path.q[-1])


def test_an_approach_goes_round_an_obstacle():
    home, there = np.array(IIWA.home), np.array(IIWA.home) + np.eye(7)[0] * 1.6
    ball = {"center": IIWA.fk((home + there) / 2)[:3, 3], "radius": 0.12}
    path = ulna.plan(IIWA, [IIWA.fk(there)], start=home, obstacles=[ball], free_start=True)
    assert "joint move" in path.notes[0]
    assert len(path.approach) > 2 and sphere_gaps(IIWA, path.timed()[1], **ball).min() > 0.005


def test_a_failure_says_where_and_why():
    poses = from_home(IIWA, (0, 0.1, 0), (0, 0.5, 0))
    post = {"center": poses[0, :3, 3] + (0, 0.4, 0), "radius": 0.05, "name": "$post"}
    with pytest.raises(
        ulna.PlanError, match=r"between poses 2 and 3.*'\$post'.*not help"
    ) as caught:
        ulna.plan(IIWA, poses, start=IIWA.home, obstacles=[post])
    assert 1.3 < caught.value.index < 1.7 and caught.value.reconfigurations is None
    chart = caught.value.map
    assert chart.failure == caught.value.progress and "$post" in chart.local.stop
    assert not (chart.cells[int(0.8 * len(chart.cells))] == FREE).any()
    with pytest.raises(ulna.PlanError, match=r"at pose 1 of 1.*out of reach"):
        ulna.plan(IIWA, [ulna.pose((3, 0, 0))])


def test_a_route_that_needs_a_self_collision_is_never_timed():
    poses = [ulna.pose((0.15, 0.0, 0.25), (0, np.pi, 0))]
    with pytest.warns(UserWarning, match="links touch"):
        path = ulna.plan(FR3, poses)
    with pytest.raises(ulna.PlanError, match="self-collision"):
        path.timed()


def test_a_rail_is_searched_coarsely_and_says_so():
    poses = from_home(RAIL, (0, 0.7, 0), (2.6, 0.7, 0))
    path = ulna.plan(RAIL, poses, start=RAIL.home)
    assert path.q[-1, 0] > 0.8 and "2 spare joints the search is coarse" in path.notes[0]
    assert_follows(path, poses)
    assert (path.map.cells == FREE).any()


def test_rounded_poses_are_evened_out_on_request():
    turn = np.linspace(0, 2 * np.pi, 400)[1:]
    exact = from_home(IIWA, *np.transpose([0 * turn, np.sin(turn), 1 - np.cos(turn)]) / 10)
    poses = exact.copy()
    poses[:, :3, 3] = poses[:, :3, 3].round(4)
    best, rough = (ulna.plan(IIWA, given, start=IIWA.home) for given in (exact, poses))
    assert not best.notes and "smoothing" in rough.notes[0] and rough.duration > 2 * best.duration
    smooth = ulna.plan(IIWA, poses, start=IIWA.home, smoothing=2e-4)
    assert smooth.duration < 1.3 * best.duration
    assert np.linalg.norm((hand_path(IIWA, smooth.q) - poses)[:, :3, 3], axis=1).max() < 2.01e-4


def test_the_map_has_the_route_in_free_space_and_survives_json(tmp_path):
    poses, local = from_home(K1207, (0, 0.6, 0)), {"scheme": "pseudoinverse"}
    path = ulna.plan(K1207, poses, start=K1207.home, obstacles=[BALL], local=local, margin=0.02)
    chart = Map.from_dict(json.loads(json.dumps(path.map.to_dict())))
    (route,), (columns, rows) = chart.legs, chart.cells.shape
    assert "obstacle 1" in chart.causes and chart.local.scheme == "pseudoinverse"
    assert route.arm_angle[-1] == pytest.approx(K1207.arm_angle(path.q[-1]), abs=1e-3)
    angles = np.interp((np.arange(columns) + 0.5) / columns, route.progress, route.arm_angle)
    under = chart.cells[np.arange(columns), ((angles / (2 * np.pi) + 0.5) * rows).astype(int)]
    assert (under == FREE).mean() > 0.95
    q = path.timed()[1]
    run = chart.followed(hand_path(K1207, q)[:, :3, 3], [*map(K1207.arm_angle, q)])
    expected = np.interp(run.progress, route.progress, route.arm_angle)
    assert run.progress[-1] > 0.999 and np.abs(run.arm_angle - expected).max() < 0.02
    map_figure(chart, run, "$x^$").savefig(tmp_path / "map.png")
    with pytest.raises(ulna.InputError, match="Upgrade"):
        Map.from_dict(chart.to_dict() | {"version": 99})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"poses": []}, "poses: has the shape"),
        ({"poses": [np.diag([2, 1, 1, 1])]}, r"poses\[0\]: has no rotation"),
        ({"poses": [FR3.fk(FR3.home).T]}, "transposed"),
        ({"poses": [np.eye(4), ulna.pose((900, 0, 0))]}, "Check its units"),
        ({"closed": True}, "the last pose is not the first"),
        ({"start": [0, 0]}, "start: is not a joint vector"),
        ({"free_start": False}, "there is no start"),
        ({"weights": {"limit": 1}}, "Did you mean 'limits'"),
        ({"obstacles": [{"center": (1, 1, 1), "radius": 0.1, "velocity": (1, 0, 0)}]}, "moves"),
        ({"local": {"scheme": "best"}}, "local.scheme"),
    ],
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises(ulna.InputError, match=words):
        ulna.plan(FR3, **{"poses": from_home(FR3, (0, 0.1, 0))} | arguments)
