"""Touching and holding the things of the scene, in previews. The simulator is the judge."""

import numpy as np
import pytest
from support.runs import lockstep, preview

import ulna
from ulna.console.replay import Recording
from ulna.master.scenario.loading import parse_scenario

CELL = """
[[arm]]
model = "fr3"
start = {start}
tool = {{ position = [0, 0, 0.15], mass = 0.9 }}
gripper = {{}}
force_sensor = {{}}
floor = false
[[object]]
name = "table"
center = [0.55, 0, -0.025]
size = [0.5, 0.8, 0.05]
"""
BLOCK = '[[object]]\nname = "block"\ncenter = [0.505, 0, 0.025]\nsize = [0.04, 0.04, 0.05]\n'
WALL = '[[object]]\nname = "wall"\ncenter = [0.5, 0.15, 0.03]\nsize = [0.3, 0.01, 0.06]\n'
CLOSE, OPEN = "gripper = { width = 0, speed = 0.15 }", "gripper = { width = 0.085, speed = 0.15 }"
MODEL = ulna.load_model("fr3").with_tool(ulna.pose((0, 0, 0.15)))


def cell(*steps, things=BLOCK + "mass = 0.5\n", height=0.035):
    """The open hand starts above the middle of the table."""
    start = ulna.inverse_kinematics(MODEL, ulna.pose((0.5, 0, height), (np.pi, 0, 0)))
    text = CELL.format(start=start.tolist()) + things
    return text + "".join(f"[[step]]\n{step}\n" for step in steps)


def move(x, y, z, more=""):
    return f"move = {{ position = [{x}, {y}, {z}], relative = true }}\n{more}"


def run(text):
    return ulna.run(parse_scenario(text), preview=True, capture=False)


def block_of(client):
    return next(each for each in client.obstacles() if each["name"] == "block")


def test_a_block_is_picked_carried_and_set_down(tmp_path):
    steps = CLOSE, move(0, 0.1, 0.05), "wait = 0.3", move(0, 0, -0.05, 'touch = ["table"]'), OPEN
    summary, capture = preview(cell(*steps, move(0, 0, 0.1)), tmp_path, rate=50)
    assert summary.ok and not summary.warnings
    waiting = np.flatnonzero(capture["arm.step"] == 3)[-5:]
    assert np.abs(capture["arm.wrench"][waiting, :3].mean(axis=0)).max() < 0.5  # it weighs 4.9 N
    for row, holders in ((waiting[0], ("arm",)), (-1, ())):
        believed = Recording(capture).obstacles(capture.t[row])[1]
        assert believed.held_by == holders
        assert believed.center == pytest.approx(capture["block.pose"][row, :3], abs=2e-3)


@pytest.mark.parametrize("plan", ["false", "true"])
def test_a_held_block_stops_short_of_a_wall_that_the_fingers_would_clear(plan):
    steps = CLOSE, move(0, 0, 0.048), move(0, 0.25, 0, f"plan = {plan}\nduration = 1.5")
    summary = run(cell(*steps, things=WALL + BLOCK + "mass = 0.2\n"))
    assert summary.status == "unreachable"
    assert "block" in summary.reason and "obstacle 'wall'" in summary.reason


def test_a_trajectory_is_refused_if_only_the_held_block_would_meet_a_wall():
    with lockstep(cell(things=WALL + BLOCK + "mass = 0.2\n")) as client:
        client.gripper(0, speed=0.15)
        client.move(position=[0, 0, 0.048], relative=True)
        q = client.state().arm.cmd
        with pytest.raises(ulna.UlnaError, match=r"at t = .* 'wall' \(met by block\)"):
            client.trajectory([0, 2], [q, q + 0.5 * np.eye(7)[0]])
        assert client.state().arm.cmd == pytest.approx(q)


def test_an_object_that_only_the_simulator_has_is_known_once_it_is_grasped():
    block = '[[sim.object]]\nname = "part"\nposition = [0.5, 0, 0.025]\nsize = [0.04, 0.2, 0.05]\n'
    steps = CLOSE, move(0, 0, 0.02), move(0, 0, -0.02), move(0, 0, 0.02), move(0, 0.08, 0)
    summary = run(cell(*steps, things=WALL + block))
    assert [step["status"] for step in summary.steps] == ["done"] * 4 + ["unreachable"]
    assert "the held part is stopping short of obstacle 'wall'" in summary.reason


def test_a_hand_presses_on_the_table_only_if_it_may_and_then_rests_and_backs_out(tmp_path):
    press = 'duration = 2.5\nbehaviours = [{ type = "force", axes = ["z"], force = [0, 0, -10] }]'
    steps = press + '\ntouch = ["table"]', "wait = 0.5", move(0, 0, 0.02), move(0, 0, -0.03)
    summary, capture = preview(cell(*steps, things="", height=0.022), tmp_path, rate=50)
    assert [step["status"] for step in summary.steps] == ["done"] * 3 + ["unreachable"]
    assert "finger is stopping short of obstacle 'table'" in summary.reason
    resting = np.flatnonzero(capture["arm.step"] == 2)[5:]
    assert np.abs(capture["arm.wrench"][resting, 2]) == pytest.approx(10, abs=1.5)
    assert np.ptp(capture["arm.cmd"][resting], axis=0).max() < 1e-6


def test_fingers_count_as_they_stand_and_are_not_opened_into_a_wall():
    wall = '[[object]]\nname = "wall"\ncenter = [0.545, 0, 0.015]\nsize = [0.02, 0.3, 0.03]\n'
    down = move(0, 0, -0.03)
    assert "finger is stopping short" in run(cell(down, things=wall, height=0.06)).reason
    summary = run(cell(CLOSE, down, OPEN, things=wall, height=0.06))
    assert [step["status"] for step in summary.steps] == ["done", "done", "unreachable"]
    assert "finger of arm would meet wall at an opening of" in summary.reason


def test_streamed_fingers_stop_short_of_a_wall_and_open_once_they_are_clear():
    wall = '[[object]]\nname = "wall"\ncenter = [0.545, 0, 0.015]\nsize = [0.02, 0.3, 0.03]\n'
    with lockstep(cell(things=wall, height=0.06)) as client:
        client.gripper(0)
        client.move(position=[0, 0, -0.03], relative=True)
        widths = []
        for rise in (0, 0.05):
            for _ in range(20):
                client.stream_twist([0, 0, rise, 0, 0, 0], gripper={"width": 0.085, "speed": 0.15})
                client.sleep(0.05)
            widths.append(client.state().arm["gripper_width"])
        assert 0.02 < widths[0] < 0.07 and widths[1] == pytest.approx(0.085, abs=1e-3)
        said = [event["text"] for event in client.events() if event["level"] != "info"]
        assert len(said) == 1 and "only as far as the obstacles allow" in said[0]


def test_a_width_that_is_set_stands_when_a_streams_fingers_gain_room():
    wall = '[[object]]\nname = "wall"\ncenter = [0.545, 0, 0.015]\nsize = [0.02, 0.3, 0.03]\n'
    with lockstep(cell(things=wall, height=0.06)) as client:
        client.gripper(0, speed=0.15)
        client.move(position=[0, 0, -0.03], relative=True)
        for k in range(20):
            client.stream_twist([0, 0, 0.1 * (k > 4), 0, 0, 0], gripper=0.085)
            if k == 4:
                client.set(gripper={"width": 0.01})
            client.sleep(0.05)
        assert client.state().arm["gripper_width"] == pytest.approx(0.01, abs=1e-3)


def test_a_client_attaches_sees_previews_and_drops_an_object():
    with lockstep(cell()) as client:
        client.attach("block").wait()
        client.move(position=[0, 0.1, 0.1], relative=True).wait()
        block = block_of(client)
        assert block["held_by"] == ["arm"]
        assert block["center"] == pytest.approx([0.505, 0.1, 0.125], abs=1e-3)
        foreseen = client.preview([{"move": {"position": [0, 0, -0.11], "relative": True}}])
        assert "the held block is stopping short of obstacle 'table'" in foreseen.summary.reason
        client.detach("block").wait()
        assert block_of(client)["center"] == pytest.approx([0.505, 0.1, 0.025], abs=1e-3)
        client.sleep(0.02)
        assert any("let go 100 mm above table" in event["text"] for event in client.events())
        with pytest.raises(ulna.UlnaError, match="not held by arm"):
            client.detach("block").wait()
        with pytest.raises(ulna.InputError, match="Did you mean 'table'"):
            client.step(wait=1, touch=["tabel"])


@pytest.mark.parametrize(
    "bar",
    [
        '[[sim.bar]]\narms = ["a", "b"]',
        '[[object]]\nname = "bar1"\nstart = [0.307, -0.4, 0.59]\nend = [0.307, 0.4, 0.59]\n'
        'radius = 0.015\nmass = 1\nheld_by = ["a", "b"]',
    ],
)
def test_a_bar_that_two_arms_carry_stops_short_of_a_post(bar, tmp_path):
    arm = '[[arm]]\nname = "{}"\nmodel = "fr3"\nmount = {{ position = [0, {}, 0] }}\n'
    text = arm.format("a", -0.4) + arm.format("b", 0.4) + '[[group]]\nname = "g"\narms = ["a", "b"]'
    post = '[[object]]\nname = "post"\ncenter = [0.42, 0, 0.4]\nradius = 0.03\nlength = 0.8'
    summary, capture = preview(
        f'{text}\n{bar}\n{post}\n[[step]]\narm = "g"\n{move(0.08, 0, 0)}', tmp_path, rate=20
    )
    for name in "ab":  # on its line
        assert np.ptp(capture[f"{name}.hand"][:, 1:3], axis=0).max() < 3e-3
    assert "the held bar1 is stopping short of obstacle 'post'" in summary.reason


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ('[[step]]\nwait = 1\ntouch = ["blok"]', r"step\[1\].touch.*Did you mean 'block'"),
        ('[[step]]\nremove_obstacle = "block"\n[[step]]\nattach = "block"', r"step\[2\].attach"),
        ('[[step]]\nattach = "block"\nduration = 1', "does not go with attach"),
        ('held_by = ["left"]', "block has no arm 'left'"),
        ('velocity = [1, 0, 0]\n[[step]]\nattach = "block"', "block cannot be held"),
    ],
)
def test_bad_names_are_refused_before_anything_moves(text, error):
    with pytest.raises(ulna.InputError, match=error):
        parse_scenario(cell(things=BLOCK + text))
