"""`profile = "free"` and a group's planned paths in a cell, judged by `Scene.clearance`."""

import numpy as np
import pytest
from support.models import ROBOTS
from support.runs import assert_within_limits, distance_from_polyline, lockstep, preview

import ulna
from ulna import examples
from ulna.collision.geometry import placed_shapes
from ulna.master.program.free_moves import TRIES
from ulna.master.scenario.loading import parse_scenario

DEGREES = '[units]\nangle = "deg"\n'
BALL = {"name": "ball", "center": [0.444, 0, 0.482], "radius": 0.06}
FR3 = f"""{DEGREES}
[[arm]]
model = "fr3"
start = [-57.3, -30, 0, -130, 0, 100, 45]
"""
ROUND_A_BALL = f'{FR3}[[obstacle]]\nname = "ball"\ncenter = {BALL["center"]}\nradius = 0.06\n'
ACROSS = "joints = [57.3, -30, 0, -130, 0, 100, 45]"
TWO = f"""{DEGREES}
[[arm]]
name = "left"
model = "fr3"
mount = {{ position = [0, 0.35, 0] }}
start = [0, -20, 0, -140, 0, 120, 45]
[[arm]]
name = "right"
model = "fr3"
mount = {{ position = [0, -0.35, 0] }}
start = [0, -20, 0, -140, 0, 120, 45]
[[group]]
name = "both"
arms = ["left", "right"]
"""


def step(move, *keys):
    return "\n".join(["[[step]]", f'move = {{ {move}, profile = "free" }}', *keys, ""])


def run(text, folder, rate=None):
    """The summary, and each arm's model and commands."""
    summary, capture = preview(text, folder, rate)
    arms = parse_scenario(text).arms
    for name in arms:
        assert summary.status != "done" or np.nanmin(capture[f"{name}.time_scale"]) > 0.97
    return summary, *((arms[name].arm.equipped, capture[f"{name}.cmd"]) for name in arms)


def test_a_joint_move_goes_round_a_ball_on_the_planned_curve(tmp_path):
    panda = ROUND_A_BALL.replace('"fr3"', f'"{ROBOTS}/panda_description/urdf/panda.urdf"')
    summary, _ = preview(f"{panda}[[step]]\nmove = {{ {ACROSS} }}", tmp_path, 10)
    assert summary.status == "unreachable" and 'profile = "free" finds a way' in summary.reason

    summary, (model, q) = run(panda + step(ACROSS, "plan = { margin = 0.02 }"), tmp_path)
    scene = ulna.Scene(model, [BALL], floor=model.floor)
    assert summary.status == "done" and not summary.steps[0]["reason"]
    assert_within_limits(q, model)
    goal = np.radians([57.3, -30, 0, -130, 0, 100, 45])
    assert (
        distance_from_polyline(q[::4], scene.plan_move(q[0], goal, 0.02, tries=TRIES).curve).max()
        < 1e-3
    )
    assert np.allclose(q[-1], goal) and scene.clearance(q).min() > 0.0199


def test_an_upright_relative_move_on_a_rail_takes_its_duration(tmp_path):
    rail = (
        "start = [0, -57.3, -30, 0, -130, 0, 100, 45]\nrail = { travel = [-0.3, 0.3], speed = 0.5 }"
    )
    text = ROUND_A_BALL.replace("start = [-57.3, -30, 0, -130, 0, 100, 45]", rail)
    text += step(
        "position = [0, 0.7, 0], relative = true", "plan = { upright = true }", "duration = 3"
    )
    summary, (model, q) = run(text, tmp_path, 50)
    hands = model.fk(q)
    assert summary.status == "done" and summary.steps[0]["duration"] == pytest.approx(3, abs=0.3)
    assert np.allclose(hands[-1, :3, 3] - hands[0, :3, 3], [0, 0.7, 0], atol=1e-4)
    assert np.abs(hands[:, 2, :3] - hands[0, 2, :3]).max() < 1e-3
    assert ulna.Scene(model, [BALL]).clearance(q).min() > 0.0049


def test_a_free_axis_of_the_tool_spares_the_wrist_and_a_speed_is_held(tmp_path):
    text = FR3 + step(
        'position = [0, 0, 0.1], rpy = [0, 30, 120], relative = "tool"',
        'redundancy = { free = ["rz"], hand_axes = "tool" }', "speed = 0.1", "angular_speed = 90",
    )  # fmt: skip
    summary, (model, q) = run(text, tmp_path, 50)
    hands = model.fk(q)
    goal = hands[0] @ ulna.pose([0, 0, 0.1], np.radians([0, 30, 120]))
    assert summary.status == "done" and np.allclose(hands[-1, :3, 2:], goal[:3, 2:], atol=1e-4)
    assert abs(q[-1, 6] - q[0, 6]) < 0.3
    speeds = 50 * np.linalg.norm(np.diff(hands[:, :3, 3], axis=0), axis=1)
    assert speeds.max() == pytest.approx(0.1, rel=0.03)


def test_a_goal_in_an_obstacle_moves_nothing_and_a_blocked_start_names_the_way_out(tmp_path):
    summary, (_, q) = run(ROUND_A_BALL + step(f"position = {BALL['center']}"), tmp_path, 50)
    assert summary.status == "unreachable" and "touches obstacle 'ball'" in summary.reason
    assert np.ptp(q, axis=0).max() < 1e-9
    inside = ROUND_A_BALL.replace("[-57.3,", "[0,").replace("0.482", "0.55")
    lift = "[[step]]\nmove = { position = [0, 0, 0.15], relative = true }\nplan = true"
    assert "a plain move, without `plan`, can leave" in preview(inside + lift, tmp_path)[0].reason


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (step("position = [0.4, 0, 0.4], via = [{ position = [0.4, 0, 0.5] }]"), "move.via"),
        (step("position = [0.4, 0, 0.4], arm_angle = 0"), "planner places the elbow"),
        (step(ACROSS, "plan = false"), "a free move is planned"),
        (step(ACROSS, "plan = { margin = 0.001 }"), "plan.margin.*2 mm"),
        (step(ACROSS, "plan = { closed = true }"), "plan.closed.*margin and upright"),
        (step(ACROSS, 'redundancy = { free = ["rz"] }'), "given joints"),
        (step("position = [0.4, 0, 0.4]", "redundancy = { gain = 2 }"), "redundancy.gain"),
        (f"[[step]]\nmove = {{ {ACROSS} }}\nplan = true", 'profile = "free"'),
        ("[[step]]\nmove = { position = [0.4, 0, 0.4] }\nplan = { upright = true }", "upright"),
    ],
)
def test_keys_that_make_no_sense_are_refused(text, words):
    with pytest.raises(ulna.InputError, match=words):
        parse_scenario(FR3 + text)


def gaps_between(left, right):
    (a, qa), (b, qb) = left, right
    for one, other in zip(qa, qb, strict=True):
        yield ulna.Scene(a, placed_shapes(b.geometry, b.link_poses(other))).clearance(one)


CROSSED = {"left": [0.6, -0.15, 0.2], "right": [0.3, 0.1, 0.5]}


def test_two_free_moves_that_fall_due_together_share_one_clock(tmp_path):
    text = TWO + step(f"position = {CROSSED['left']}", 'arm = "left"', "duration = 0.5")
    keys = 'arm = "right"', "parallel = true", "plan = { upright = true }"
    summary, left, right = run(text + step(f"position = {CROSSED['right']}", *keys), tmp_path, 10)
    first, second = summary.steps
    assert summary.status == "done" and first["start"] == second["start"]
    assert "by keeping time with right" in first["reason"]
    for (model, q), goal in zip((left, right), CROSSED.values(), strict=True):
        assert np.allclose(model.fk(q[-1])[:3, 3], goal, atol=1e-3)
    assert 0.0015 < min(gaps_between(left, right)) < 0.1
    assert np.ptp(right[0].fk(right[1])[:, 2, :3], axis=0).max() < 1e-3


def test_a_free_move_and_a_neighbours_plain_moves_take_turns(tmp_path):
    plain = '[[step]]\narm = "left"\nparallel = true\nmove = {{ position = {} }}\n'.format
    text = TWO + plain([0.45, 0, 0.3])
    text += step("position = [0.3, 0.1, 0.7]", 'arm = "right"', "parallel = true")
    summary, _ = preview(text + plain([0.5, 0.2, 0.2]), tmp_path, 10)
    first, free, last = summary.steps
    assert summary.status == "done"
    assert first["start"] + first["duration"] <= free["start"] + 1e-9
    assert free["start"] + free["duration"] <= last["start"] + 1e-9
    said = " ".join(map(str, summary.warnings))
    assert "step 2: waits for step 1, since left" in said and "step 3: waits for step 2" in said


def test_a_clients_free_move_goes_on_alone_if_its_partner_is_cancelled():
    with lockstep(TWO) as cell:
        left = cell.move(position=[0.5, 0.4, 0.3], profile="free", arm="left", block=False)
        right = cell.move(position=[0.5, -0.3, 0.3], profile="free", arm="right", block=False)
        cell.cancel(arm="left")
        right.wait()
        assert np.allclose(cell.state().arms["right"].position, [0.5, -0.3, 0.3], atol=5e-3)
        with pytest.raises(ulna.MotionError):
            left.wait()


def grasps(left, right):
    return np.linalg.inv(left[0].fk(left[1])) @ right[0].fk(right[1])


def test_a_group_carries_round_a_ball_by_any_free_way(tmp_path):
    ball = {"center": [0.5, 0.35, 0.3], "radius": 0.03}
    text = TWO.replace("-20, 0, -140, 0, 120", "-20, 0, -160, 0, 140")
    text += f"[[obstacle]]\ncenter = {ball['center']}\nradius = 0.03\n"
    text += step("position = [0.27, 0, -0.05], relative = true", 'arm = "both"')
    summary, left, right = run(text, tmp_path, 50)
    assert summary.status == "done" and np.ptp(grasps(left, right), axis=0).max() < 1e-4
    hands = left[0].fk(left[1])[:, :3, 3]
    assert np.allclose(hands[-1] - hands[0], [0.27, 0, -0.05], atol=1e-4)
    scene = ulna.Scene(left[0], [ball])
    assert scene.clearance(np.linspace(*left[1][[0, -1]], 50)).min() < 0
    assert scene.clearance(left[1]).min() > 0.004


def test_a_groups_path_is_planned_and_followed_at_its_speed(tmp_path):
    corners = [[0.45, 0, 0.3], [0.5, 0.1, 0.3]]
    poses = f"{{ position = {corners[0]} }}, {{ position = {corners[1]}, rpy = [0, 0, 10] }}"
    text = f'{TWO}[[step]]\narm = "both"\npath = {{ poses = [{poses}] }}\nspeed = 0.15\n'
    summary, left, right = run(text, tmp_path, 50)
    assert summary.status == "done" and np.ptp(grasps(left, right), axis=0).max() < 1e-4
    middle = (left[0].fk(left[1]) + right[0].fk(right[1]))[:, :3, 3] / 2
    assert distance_from_polyline(middle, np.array([middle[0], *corners])).max() < 2e-4
    assert np.allclose(middle[-1], corners[1], atol=1e-4)
    speeds = 50 * np.linalg.norm(np.diff(middle, axis=0), axis=1)
    assert speeds.max() == pytest.approx(0.15, rel=0.03)

    far = '[[step]]\narm = "both"\nmove = { position = [0.9, 0, 0], relative = true }\nplan = true'
    reason = preview(TWO + far, tmp_path)[0].reason
    assert "object at" in reason and "for left," in reason


def test_arms_that_would_meet_on_a_groups_path_give_way(tmp_path):
    turn = "move = { position = [0, 0, 0.1], rpy = [0, 0, 85], relative = true }"
    text = f'{TWO.replace("0.35", "0.17")}[[step]]\narm = "both"\n{turn}\nplan = true'
    summary, left, right = run(text, tmp_path, 10)
    assert summary.status == "done" and np.ptp(grasps(left, right), axis=0).max() < 1e-4
    assert 0.002 < min(gaps_between(left, right)) < 0.05


@pytest.mark.parametrize(
    ("name", "thing", "place", "supports"),
    [
        ("pick-and-place", "block", [0.5, 0.28, 0.035], {"table", "bin"}),
        ("shelf", "can", [0.72, 0, 0.67], {"lower board", "upper board"}),
    ],
)
def test_an_example_moves_its_object_and_touches_nothing_else(
    name, thing, place, supports, tmp_path
):
    summary, capture = preview(name, tmp_path, 20)
    assert summary.status == "done" and not summary.warnings
    touched = {(each["part"], each["other"]) for each in summary.contacts}
    fingers = {("left finger", thing), ("right finger", thing)}
    assert touched == fingers | {(thing, support) for support in supports}
    assert all(each["allowed"] and each["force"] < 100 for each in summary.contacts)
    assert np.allclose(capture[f"{thing}.pose"][-1, :3], place, atol=0.003)
    assert np.ptp(capture["arm.cmd"], axis=0).max() < np.pi / 2
    assert len(examples.find("pick-and-place").read_text().splitlines()) < 40


def test_the_dual_carry_example_takes_its_bar_round_the_post(tmp_path):
    text = examples.find("dual-carry").read_text()
    summary, left, right = run(text, tmp_path, 20)
    assert summary.status == "done" and not summary.contacts
    assert np.ptp(grasps(left, right), axis=0).max() < 1e-4
    ends = [model.fk(q)[:, :3, 3] for model, q in (left, right)]
    bar = np.linspace(*ends, 200).reshape(-1, 3)
    beside, above = np.linalg.norm(bar[:, :2] - [0, 0.65], axis=1) - 0.03, bar[:, 2] - 0.1
    assert np.hypot(beside.clip(0), above.clip(0)).min() > 0.03
    assert beside.min() < 0 and np.ptp(bar[:, 1]) > 0.3


def test_fingers_may_end_as_near_the_floor_as_the_solver_lets_them(tmp_path):
    arm = '[[arm]]\nmodel = "fr3"\ntool = { position = [0, 0, 0.16] }\ngripper = {}\nfloor = 0\n'
    move = 'move = { position = [0.5, 0, 0.02], rpy = [3.14159, 0, 0], profile = "free" }'
    summary, _ = preview(f"{arm}[[step]]\n{move}\n", tmp_path, 20)
    assert summary.status == "done" and "5.0 mm from the floor" in summary.steps[0]["reason"]


def test_a_suction_cup_takes_a_part_and_leaves_it_with_no_warning():
    text = f"""{FR3}tool = {{ position = [0, 0, 0.1] }}
[[object]]
name = "table"
center = [0.5, 0, 0.175]
size = [0.3, 0.9, 0.05]
[[object]]
name = "part"
center = [0.45, -0.3, 0.23]
size = [0.06, 0.06, 0.06]
mass = 0.3
{step("position = [0.45, -0.3, 0.26], rpy = [180, 0, 0]", 'touch = ["part"]')}
[[step]]
attach = "part"
{step("position = [0.45, -0.2, 0.27]")}
[[step]]
detach = "part"
{step("position = [0.45, -0.2, 0.4]")}
"""
    summary = ulna.run(parse_scenario(text), preview=True)
    assert summary.status == "done" and all(each["allowed"] for each in summary.contacts)
    assert not [text for text in map(str, summary.warnings) if "step 5" not in text]
