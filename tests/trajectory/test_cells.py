"""Several arms, and the rail, through the whole cell in lockstep."""

import numpy as np
import pytest
from support.runs import assert_within_limits, distance_from_line, hand_path, preview

import ulna
from ulna import examples
from ulna.common.poses import distance, inverse
from ulna.master.scenario.loading import parse_scenario
from ulna.trajectory.arm import ArmSetup

CARRY = examples.find("dual-bar").read_text()
PAIR = CARRY[: CARRY.index("[[group]]")]
RIGHT = 'name = "right"\n'


def strain(capture, field, every=5):
    """The most that the hands' relative pose changed, in mm and degrees."""
    hands = [
        hand_path(capture.models[a], capture[f"{a}.{field}"][::every]) for a in ("left", "right")
    ]
    relative = [inverse(left) @ right for left, right in zip(*hands, strict=True)]
    worst = np.max([distance(relative[0], pose) for pose in relative], axis=0)
    return 1000 * worst[0], np.degrees(worst[1])


def assert_rigid(capture):
    millimetres, degrees = strain(capture, "cmd")
    assert millimetres < 0.05 and degrees < 0.005
    for arm in ("left", "right"):
        assert_within_limits(capture[f"{arm}.cmd"], capture.models[arm])


def test_two_arms_carry_a_bar_without_stretching_it(tmp_path):
    summary, capture = preview("dual-bar", tmp_path)
    assert summary.ok
    assert_rigid(capture)
    millimetres, degrees = strain(capture, "q")
    assert millimetres < 0.5 and degrees < 0.05
    assert 1000 * np.nanmax(capture["bar.stretch"]) == pytest.approx(millimetres, abs=0.01)
    left, right = (hand_path(capture.models[a], capture[f"{a}.q"][::20]) for a in ("left", "right"))
    middle = (left + right)[:, :3, 3] / 2
    assert np.linalg.norm(middle - middle[0], axis=1).max() > 0.3
    assert np.degrees(max(distance(left[0], pose)[1] for pose in left)) > 20


def test_both_arms_slow_when_one_has_a_quarter_of_its_speed(tmp_path):
    text = CARRY.replace(RIGHT, RIGHT + "limits = { velocity = 17.19 }\n").replace("= 5\n", "= 2\n")
    summary, capture = preview(text, tmp_path)
    assert summary.ok and "right's joint" in summary.reason
    assert_rigid(capture)


def test_the_grasp_holds_without_a_rehearsal(tmp_path):
    text = CARRY.replace(RIGHT, RIGHT + "limits = { velocity = 17.19 }\n")
    text = text.replace("duration = 5\n", "").replace(
        "relative = true", 'relative = true, profile = "direct"'
    )
    summary, capture = preview(text[: text.rindex("[[step]]")], tmp_path)
    assert summary.ok
    assert_rigid(capture)


def test_both_arms_stop_when_one_is_blocked(tmp_path):
    wall = '[[obstacle]]\ntype = "plane"\ncenter = [0, 0, -500]\nnormal = [0, 0, 1]\n'
    text = CARRY[: CARRY.index("[[step]]")].replace("[[group]]", wall + "[[group]]")
    move = "position = [0, -200, -500], rpy = [0, 20, 0], relative = true"
    step = f'[[step]]\narm = "bar"\nmove = {{ {move} }}'
    summary, capture = preview(text + step, tmp_path)
    assert summary.status == "unreachable" and "obstacle" in summary.reason
    assert_rigid(capture)


def test_a_fault_in_one_arm_stops_both(tmp_path):
    weak = "sim = { lag = 0.3 }\ndriver = { following_error = 2 }\n"
    summary, capture = preview(CARRY.replace(RIGHT, RIGHT + weak), tmp_path)
    assert summary.status == "fault" and "right" in summary.reason
    assert summary.duration < 4
    for arm in ("left", "right"):
        assert_within_limits(capture[f"{arm}.cmd"], capture.models[arm])
        assert np.ptp(capture[f"{arm}.cmd"][-20:], axis=0).max() == 0
    hand = hand_path(capture.models["left"], capture["left.cmd"][::5])[:, :3, 3]
    assert distance_from_line(hand, hand[0], hand[-1]).max() < 1e-3


def test_the_papers_independent_arms_drift_apart_and_meet_again(tmp_path):
    summary, capture = preview("dual-run5", tmp_path, rate=12.5)
    assert summary.ok
    assert summary.steps[0]["start"] == summary.steps[1]["start"]
    points = [
        hand_path(capture.models[arm], capture[f"{arm}.q"]) @ ulna.pose([side, 0, 0.061])
        for arm, side in (("left", 0.4), ("right", -0.4))
    ]
    apart = np.array([distance(a, b) for a, b in zip(*points, strict=True)])
    assert apart[:, 0].max() < 8.5e-3 and np.degrees(apart[:, 1].max()) < 0.5
    for point in points:
        assert point[-1, :3, 3] == pytest.approx([0.15, 0.78, -0.3], abs=2e-4)


def test_parallel_steps_start_together_and_meet_at_a_sync(tmp_path):
    def step(arm, seconds, parallel):
        return f'[[step]]\narm = "{arm}"\nwait = {seconds}\nparallel = {parallel}\n'

    text = step("left", 0.2, "false") + step("right", 0.8, "true") + step("left", 0.2, "true")
    summary, _ = preview(
        PAIR + text + "[[step]]\nsync = true\n" + step("left", 0.1, "true"), tmp_path
    )
    starts = np.array([job["start"] for job in summary.steps])
    assert starts - starts[0] == pytest.approx([0, 0, 0.2, 0.8, 0.8], abs=0.03)


def test_arms_avoid_each_other_with_their_elbows_first(tmp_path):
    close = PAIR.replace("400, 0, 0]", "250, 0, 0]")
    swing = '[[step]]\narm = "left"\nmove = { arm_angle = 80 }\nduration = 4\n'
    hold = '[[step]]\narm = "right"\nparallel = true\nwait = 6\n'
    _, capture = preview(close + swing + hold, tmp_path, rate=50)
    assert np.nanmin(capture["left.clearance"]) > 0
    assert np.degrees(np.ptp(capture["right.arm_angle"])) > 3  # it made room
    for arm in ("left", "right"):
        assert (
            np.ptp(hand_path(capture.models[arm], capture[f"{arm}.cmd"])[:, :3, 3], axis=0).max()
            < 1e-3
        )


def test_an_arm_stops_short_of_another(tmp_path):
    step = '[[step]]\narm = "left"\nmove = { position = [400, 900, 0] }'
    summary, _ = preview(PAIR + step, tmp_path, rate=20)
    assert summary.status == "unreachable" and "other arm" in summary.reason
    assert 0 < summary.arms["left"]["position"][0] < 0.35


def test_the_arm_cancels_the_lag_of_its_rail(tmp_path):
    summary, capture = preview("rail-reach", tmp_path, rate=50)
    model = parse_scenario(capture.scenario).arms["arm"].arm.model
    q, cmd = capture["arm.q"], capture["arm.cmd"]
    hand = hand_path(model, q)[:, :3, 3]
    assert summary.ok
    assert np.linalg.norm(hand[-1] - hand[0]) > 2.5  # the arm alone spans less than 2.4 m
    assert np.abs(cmd[:, 0] - q[:, 0]).max() > 3e-3
    assert distance_from_line(hand, hand[0], hand[-1]).max() < 1e-3
    assert np.nanmax(capture.tracking_error("arm").distance) < 1e-3  # along the line, too


@pytest.mark.parametrize("extra", ["", "rail = { travel = [-100, 2000] }\n"])
def test_arms_that_are_not_watched_can_never_meet(extra):
    def pair(apart):
        arm = '[[arm]]\nname = "{}"\nmodel = "k1207"\nmount = {{ position = [{}, 0, 500] }}\n'
        text = 'units = { length = "mm" }\n' + arm.format("a", 0) + extra + arm.format("b", apart)
        return parse_scenario(text).arms.values()

    apart = next(x for x in range(1000, 9000, 250) if not ArmSetup.can_meet(*pair(x)))
    assert apart <= (6000 if extra else 4000)
    random, spans = np.random.default_rng(0), []
    for member in pair(apart):
        model = member.arm.model
        q = random.uniform(model.lower, model.upper, (1000, model.n))
        spans.append(np.array([model.link_poses(each)[:, 0, 3] for each in q]))
    assert spans[0].max() + 0.3 < spans[1].min()


def test_a_carry_beyond_reach_stops_without_shaking(tmp_path):
    cell = "".join(
        f'[[arm]]\nname = "{name}"\nmodel = "{model}"\nmount = {{ {mount} }}\n'
        for name, model, mount in (
            ("left", "iiwa14", "position = [-0.75, 0, 0]"),
            ("right", "fr3", "position = [0.6, 0, 0], rpy = [0, 0, 3.14]"),
        )
    )
    cell += '[[group]]\nname = "bar"\narms = ["left", "right"]\n[[step]]\narm = "bar"\n'
    summary, capture = preview(
        cell + "move = { position = [0, 0.9, 0], relative = true }", tmp_path
    )
    assert summary.status == "unreachable" and "left: the goal is out of reach" in summary.reason
    elbow = np.diff(capture["left.cmd"][:, 3])
    assert np.count_nonzero(np.diff(np.sign(elbow[np.abs(elbow) > 1e-4]))) <= 2
    assert_rigid(capture)
