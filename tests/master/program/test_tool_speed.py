"""Moves and paths at a tool speed, arcs, and joint moves through via points."""

import re

import numpy as np
import pytest
from support.models import ROBOTS
from support.runs import K1207, assert_within_limits, cell_of, lockstep, preview

import ulna
from ulna.common.errors import InputError
from ulna.master.scenario.arcs import Arc
from ulna.master.scenario.loading import parse_scenario

K = K1207.replace("[units]", '[units]\nlength = "mm"')
RAIL = K.replace("[-90,", "[0, -90,") + "rail = { travel = [-100, 900], speed = 150 }\n"


def run(cell, step, folder):
    summary, capture = preview(f"{cell}[[step]]\n{step}", folder)
    for name, model in capture.models.items():
        assert_within_limits(capture[f"{name}.cmd"], model)
    return summary, capture


def travel(capture, arm="arm"):
    """The commanded tool's positions, and its distance and speed along them, in mm."""
    points = 1e3 * capture.models[arm].fk(capture[f"{arm}.cmd"][::4])[:, :3, 3]
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    return points - points[0], steps.cumsum(), steps * 100


def test_the_seam_is_followed_at_20_mm_a_second_with_5_newtons(tmp_path):
    summary, capture = preview("seam", tmp_path, rate=20)
    assert summary.status == "done" and not summary.warnings
    on = capture["arm.step"] == 3
    hand = 1e3 * capture["arm.hand"][on, :3]
    speed = np.linalg.norm(np.diff(hand, axis=0), axis=1) / np.diff(capture.t[on])
    assert speed[3:-3] == pytest.approx(20, rel=0.01)
    assert on.sum() / 20 == pytest.approx((100 + 40 * np.pi) / 20, abs=0.2)
    assert capture["arm.wrench_fz"][on] == pytest.approx(5, abs=0.6)
    x, y = (hand - 1e3 * capture["arm.hand"][0, :3])[:, :2].T
    assert np.hypot(x - 20, y - y.clip(0, 50)) == pytest.approx(20, abs=0.1)  # a slot's outline


@pytest.mark.parametrize(
    ("cell", "step"),
    [
        (K, "move = { position = [60, 0, 80], arm_angle = 10, relative = true }"),
        (K, "move = { position = [60, 0, 80], relative = true }\nplan = true"),
        (K, "move = { arc = { center = [20, 0, 0], angle = 360 }, relative = true }\nplan = true"),
        (K, "path = { poses = [{ position = [100, 800, 0] }] }"),
        (K, "path = { poses = [{ position = [100, 800, 0] }] }\nplan = false"),
        (K, "move = { joints = [8, 3, 0, 0, 0, 0, 0], relative = true }"),
        (cell_of("dual-bar"), 'arm = "bar"\nmove = { position = [0, -80, 60], relative = true }'),
    ],
)
def test_the_speed_is_held_between_the_ramps(cell, step, tmp_path):
    summary, capture = run(cell, step + "\nspeed = 80", tmp_path)
    assert summary.status == "done" and not summary.warnings
    _, along, speed = travel(capture, capture.arms[-1])
    assert speed[(along > 8) & (along < along[-1] - 8)] == pytest.approx(80, rel=0.01)
    assert speed.max() < 80.8


def test_the_arm_makes_up_for_a_rail_that_is_slower_than_the_tool(tmp_path):
    summary, capture = run(
        RAIL, "move = { position = [400, 0, 0], relative = true }\nspeed = 220", tmp_path
    )
    assert summary.status == "done" and not summary.warnings
    x = 1e3 * capture["arm.hand_x"][::40]
    along = x[1:] - x[0]
    assert 10 * np.diff(x)[(along > 160) & (along < 320)] == pytest.approx(220, rel=0.01)


def test_it_slows_just_at_a_tight_corner_and_says_so(tmp_path):
    move = "via = [{ position = [200, 0, 0] }], position = [0, -200, 0], blend = 0.05"
    summary, capture = run(K, f"move = {{ {move}, relative = true }}\nspeed = 200", tmp_path)
    said = (
        r"from 200 mm/s to (\S+) mm/s from (\d+) to (\d+) mm along by the \w+ limit of arm's joint"
    )
    least, first, last = map(float, re.search(said, summary.steps[0]["reason"]).groups())
    _, along, speed = travel(capture)
    inner = (along > 40) & (along < 360)
    assert 170 < first < 200 < last < 230 and speed[inner].min() == pytest.approx(least, rel=0.1)
    assert speed[inner & ((along < first - 3) | (along > last + 3))] == pytest.approx(200, rel=0.01)


@pytest.mark.parametrize(
    ("step", "said"),
    [
        ("move = { position = [0, 0, 10], relative = true }\nspeed = 900", "too short"),
        (
            "move = { position = [0, 0, 9], rpy = [0, 0, 50], relative = true }\nspeed = 90",
            "by ang",
        ),
        (
            "path = { poses = [{ position = [0, 800, 0] }, { position = [50, 800, 0] }] }\n"
            "speed = 99",
            "to a stop at the corner",
        ),
    ],
)
def test_other_slowing_is_said(step, said, tmp_path):
    summary, _ = run(K, step, tmp_path)
    assert summary.status == "done" and said in summary.warnings[0]


def test_it_slows_for_a_wrist_singularity_and_keeps_to_its_line(tmp_path):
    urdf = ROBOTS / "ur_description/urdf/ur5_robot.urdf"
    cell = f"[[arm]]\nmodel = '{urdf}'\nstart = [0, -1.2, 1.5, -0.45, 0.3, 0]\n"
    move = "move = { position = [0, 0.1, 0], rpy = [0, 0, 0.6], relative = true }"
    summary, capture = run(cell, move + "\nspeed = 0.1", tmp_path)
    assert summary.status == "done" and "limit of arm's joint 4" in summary.reason
    points, along, speed = travel(capture)
    assert speed[(along > 10) & (along < 20)] == pytest.approx(100, rel=0.01)
    assert 5 < speed[(along > 40) & (along < 80)].min() < 35
    assert np.abs(points[:, [0, 2]]).max() < 0.3


def test_a_delay_that_was_not_foreseen_is_said_at_the_end(tmp_path):
    tip = (1e3 * ulna.load_model("k1207").fk(np.radians(START))[:3, 3]).tolist()
    cell = f'{K}[[obstacle]]\nname = "o"\ncenter = {[tip[0] + 150, *tip[1:]]}\nradius = 10\n'
    step = "move = { position = [150, 0, 0], relative = true }\nspeed = 200\n"
    summary, _ = run(cell, step + 'changes = [{ at = 1, remove_obstacle = "o" }]', tmp_path)
    assert summary.status == "done" and "held back on the way, and lost 0." in summary.reason


def test_random_moves_never_exceed_the_speed_and_are_slower_only_with_a_word(tmp_path):
    rng = np.random.default_rng(5)
    for _ in range(4):
        legs = [f"{{ position = {rng.uniform(-60, 60, 3).tolist()} }}" for _ in range(2)]
        center, axis = rng.uniform(-30, 30, (2, 3)).tolist()
        arc, wanted = f"center = {center}, axis = {axis}, angle = 200", rng.uniform(80, 250)
        move = f"via = [{', '.join(legs)}], arc = {{ {arc} }}, relative = true"
        summary, capture = run(K, f"move = {{ {move} }}\nspeed = {wanted}", tmp_path)
        _, along, speed = travel(capture)
        inner = speed[(along > 40) & (along < along[-1] - 40)]
        assert summary.status == "done" and speed.max() < 1.01 * wanted
        assert "held back" not in summary.reason
        assert inner.min() > 0.985 * wanted or "slowed" in summary.reason


def test_a_path_that_leaves_the_arms_reach_is_not_begun(tmp_path):
    summary, capture = run(K, "move = { position = [0, 3000, 0] }\nspeed = 50", tmp_path)
    assert summary.status == "unreachable" and "leaves the path after" in summary.reason
    assert not np.ptp(capture["arm.cmd"], axis=0).any()


def test_a_circle_is_round_and_can_take_the_tool_with_it():
    with lockstep(K) as cell:
        start, poses = cell.models["arm"].fk(cell.state().arm.cmd), []
        arc = {"center": [0.05, 0, 0.3], "angle": -1.5, "turn": True}
        motion = cell.move(arc=arc, relative="tool", block=False)
        while not motion.done:
            cell.sleep(0.05)
            poses.append(np.linalg.solve(start, cell.models["arm"].fk(cell.state().arm.cmd)))
    poses = np.array(poses)
    assert np.abs(poses @ [0.05, 0, 0, 1] - [0.05, 0, 0, 1]).max() < 1e-5  # it turns about that
    assert poses[-1, :2, 0] == pytest.approx([np.cos(1.5), -np.sin(1.5)], abs=1e-4)


def test_an_arc_through_a_point_is_the_circle_that_the_points_came_from():
    rng = np.random.default_rng(1)
    for _ in range(50):
        axes, center, radius = ulna.pose(rpy=rng.normal(size=3))[:3, :3], rng.normal(size=3), 0.2
        angles = np.append(0, np.sort(rng.uniform(0.1, 6.2, 2)))
        a, b, c = center + radius * np.transpose([np.cos(angles), np.sin(angles)]) @ axes.T[:2]
        sweep, to_center, end = Arc(tuple(b)).between(ulna.pose(a), ulna.pose(c), False)
        assert sweep == pytest.approx(angles[2] * axes[:, 2], abs=1e-8)
        assert a + to_center == pytest.approx(center) and end[:3, 3] == pytest.approx(c)


VIA = np.array([[20, 0, 0, 10, 0, 0, 0], [40, 10, 0, 0, 0, 0, 30], [20, 0, 0, -10, 0, 0, 30]])
START = np.array([-90, -43.3, 0, -101, -180, -54.3, -90])
THROUGH = "move = {{ via = [{{ joints = {} }}, {{ joints = {} }}], joints = {} }}\n".format(
    *(START + VIA).tolist()
)


def test_a_joint_move_passes_its_via_points_without_a_stop_or_an_overshoot(tmp_path):
    summary, capture = run(K, THROUGH + "duration = 3", tmp_path)
    assert summary.steps[0]["duration"] == pytest.approx(3, abs=0.05) and not summary.warnings
    q = np.degrees(capture["arm.cmd"]) - START
    for point in VIA[:2]:
        nearest = np.abs(q - point).max(axis=1).argmin()
        assert q[nearest] == pytest.approx(point, abs=0.1)
        assert np.abs(capture["arm.cmd_qd"][nearest]).max() > 0.1
    assert q[-1] == pytest.approx(VIA[-1], abs=1e-6)
    assert (q < VIA.max(0) + 0.05).all() and (q > VIA.min(0).clip(max=0) - 0.05).all()


def test_a_joint_move_through_an_obstacle_is_not_begun(tmp_path):
    at = (1e3 * ulna.load_model("k1207").fk(np.radians(START + VIA[1]))[:3, 3]).tolist()
    cell = f'{K}[[obstacle]]\nname = "post"\ncenter = {at}\nradius = 10\n'
    summary, capture = run(cell, THROUGH, tmp_path)
    assert summary.status == "unreachable" and "obstacle 'post'" in summary.reason
    assert not np.ptp(capture["arm.cmd"], axis=0).any()


@pytest.mark.parametrize(
    ("step", "said"),
    [
        ("wait = 1\nspeed = 5", "speed: goes with a move or a path"),
        ("move = { rpy = [0, 0, 0] }\nspeed = 5\nduration = 1", "both speed and duration"),
        ("move = { rpy = [0, 0, 0] }\nspeed = 0", "speed: 0 is out of range"),
        ("move = { rpy = [0, 0, 0] }\nangular_speed = 5", "goes with speed"),
        ('move = { rpy = [0, 0, 0], profile = "spring" }\nspeed = 5', "does not go with spring"),
        ("move = { arc = { through = [0, 0, 0] } }", "move.position: is missing"),
        ("move = { arc = { center = [0, 0, 0] } }", "move.arc.angle: is missing"),
        ("move = { arc = { center = [9e5, 0, 0], angle = 9 } }", "move.arc: is 900 m away"),
        ("move = { via = [{ joints = [0, 0, 0, 0, 0, 0, 0] }], rpy = [0, 0, 0] }", "mixes joints"),
        (THROUGH.replace("-70.0", "-700"), "move.via[1].joints: joint 1 at -700"),
    ],
)
def test_mistakes_are_refused(step, said):
    with pytest.raises(InputError, match=re.escape(said)):
        parse_scenario(f"{K}[[step]]\n{step}")
