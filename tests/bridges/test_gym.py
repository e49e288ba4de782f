"""The Gymnasium environment, against Gymnasium's own checks and vector classes."""

import re
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from support.models import ROBOTS
from support.runs import K1207, started

import ulna
from benchmarks.gym import STEPS, pick
from ulna.bridges.gym import CellEnv

pytestmark = pytest.mark.filterwarnings("ignore:.*(infinity|normalized space)")
FR3 = '[[arm]]\nmodel = "fr3"\ngripper = {}\nforce_sensor = {}\n'
UR5 = f"""[[arm]]
model = "{ROBOTS}/ur_description/urdf/ur5_robot.urdf"
tip = "tool0"
start = [0, -1.2, 1.4, -1.8, -1.57, 0]
"""


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "cell.toml").write_text(text)
        return tmp_path / "cell.toml"

    return write


def hold(env, action, steps):
    for _ in range(steps):
        seen, _, terminated, _, info = env.step(action)
        assert not terminated, info
    return seen


@pytest.mark.parametrize(
    "scenario, options",
    [
        ("pick-and-place", {}),
        ("door-force", {"action": "pose", "steer_elbow": True}),
        ("rail-reach", {"action": "joints"}),
        ("dual-bar", {"arms": ["bar"]}),
        ("hand-guide", {"rate": 50}),
    ],
)
def test_it_passes_gymnasiums_checks(scenario, options):
    with gymnasium.make("ulna.bridges.gym:Ulna-v0", scenario=scenario, **options) as env:
        check_env(env.unwrapped)


def test_a_policy_lifts_a_block_and_a_reset_puts_everything_back():
    def height(seen, action):
        return seen["block.pose"][2]

    with CellEnv("pick-and-place", reward=height, success=lambda s: height(s, 0) > 0.12) as env:
        assert env.action_names == [f"arm.{k}{a}" for k in "vw" for a in "xyz"] + ["arm.gripper"]
        episodes = []
        for _ in range(2):
            seen, trace = env.reset(seed=1)[0], []
            for k in range(STEPS):
                seen, reward, terminated, truncated, info = env.step(pick(k, seen, 7))
                trace.append(seen)
                if terminated:
                    break
            assert info["is_success"] and not truncated and 0.12 < reward < 0.14
            assert seen["arm.gripper_holding"] == 1
            episodes.append(trace)
        np.testing.assert_equal(*episodes)


@pytest.mark.parametrize("text", [FR3, UR5, K1207])
def test_each_kind_of_action_moves_the_hand_as_it_says(text, file):
    with CellEnv(file(text), speed=0.1) as env:
        first = env.reset()[0]
        down = np.zeros(env.action_space.shape)
        down[2] = -7  # clipped to -1
        last = hold(env, down, 20)
        shift = last["arm.hand"][:3] - first["arm.hand"][:3]
        assert shift == pytest.approx([0, 0, -0.092], abs=0.006)
    width = [0.03] * (text == FR3)
    for kind, key in (("pose", "arm.hand"), ("joints", "arm.q")):
        with CellEnv(file(text), action=kind) as env:
            env.reset()
            seen = hold(env, [*last[key], *width], 30)
            assert seen[key] == pytest.approx(last[key], abs=2e-4)
            assert not width or seen["arm.gripper_width"] == pytest.approx(width, abs=1e-3)


def test_random_actions_stay_inside_the_limits_and_off_the_table(tmp_path):
    with CellEnv("pick-and-place", speed=1.0, angular_speed=3.0, steer_elbow=True) as env:
        env.reset(options={"capture": tmp_path / "episode.mcap"})
        env.action_space.seed(0)
        for _ in range(12):
            action = env.action_space.sample()
            action[2] = -1
            hold(env, action, 10)
        model = env.cell.models["arm"]
    run = ulna.load_capture(tmp_path / "episode.mcap")
    assert np.ptp(run["arm.q"], axis=0).max() > 1
    assert (np.abs(run["arm.cmd_qd"]) <= model.max_velocity).all()
    assert ((model.lower <= run["arm.cmd"]) & (run["arm.cmd"] <= model.upper)).all()
    assert 0 < np.nanmin(run["arm.clearance"]) < 0.02


def test_seeds_starts_and_setup_vary_an_episode(file):
    def setup(cell, random):
        cell.set_obstacle("block", center=[random.uniform(0.4, 0.5), 0.3, 0.02], **block)
        cell.sleep(0.01)

    block = {"size": [0.04] * 3, "mass": 0.2}
    text = FR3 + '[[object]]\nname = "block"\ncenter = [1, 0, 0.02]\nsize = [0.04, 0.04, 0.04]\n'
    with CellEnv(file(text + "mass = 0.2"), setup=setup) as env:
        one, same, other = (env.reset(seed=seed)[0] for seed in (1, 1, 2))
        np.testing.assert_equal(one, same)
        assert 0.4 < one["block.pose"][0] < 0.5 and one["block.pose"][0] != other["block.pose"][0]
        assert (one["arm.wrench"] != other["arm.wrench"]).any()
        start = one["arm.q"] + 0.1
        assert env.reset(options={"start": {"arm": start}})[0]["arm.q"] == pytest.approx(start)
        np.testing.assert_equal(env.reset(seed=1)[0], one)


def test_a_fault_or_a_bound_ends_the_episode(file):
    wall = "[[sim.surface]]\nposition = [0.3, 0, 0.4]\n"
    bounds = {"bounds": [{"time": 0.2, "on_trip": "end_step"}]}
    for stream, state, words in ((None, "fault", "hit surface1"), (bounds, "idle", "has ended")):
        with CellEnv(file(FR3 + wall), stream=stream) as env:
            for _ in range(2):
                assert env.reset()[1]["state"] == "idle"
                ends = (env.step([0, 0, -1, 0, 0, 0, 1]) for _ in range(60))
                info = next(info for _, _, terminated, _, info in ends if terminated)
                assert words in info["reason"] and not info["is_success"]
                env.cell.sleep(0.5)
                assert env.cell.state().state == state


def test_vector_environments_run_side_by_side(file):
    actions, results = np.zeros((3, 7), np.float32), []
    actions[:, 1] = -0.5, 0, 0.5
    for mode, more in (("sync", {}), ("async", {"context": "fork"})):
        envs = gymnasium.make_vec(
            "Ulna-v0", 3, mode, more, scenario=file(FR3), max_episode_steps=10
        )
        try:
            envs.reset(seed=0)
            results.append([envs.step(actions) for _ in range(11)])
        finally:
            envs.close()
        (last, _, _, truncated, _), (after, *_) = results[-1][-2:]
        assert truncated.all() and np.diff(last["arm.hand"][:, 1]).min() > 0.04
        assert np.ptp(after["arm.hand"], axis=0).max() == 0  # each was reset
    np.testing.assert_equal(*([step[0] for step in each] for each in results))


def test_a_live_cell_takes_the_same_actions_and_keeps_a_stop(file, tmp_path):
    with CellEnv(file(FR3), action="pose") as rehearsal:
        home = rehearsal.reset()[0]
    goal = np.append(home["arm.hand"] + np.eye(7)[1] * 0.03, 0.05)
    with (
        started("serve", "cell.toml", "--no-capture", cwd=tmp_path) as (_, operator),
        ulna.connect(operator.description["name"], lease=5, timeout=60) as client,
    ):
        env = CellEnv(cell=client, action="pose")
        assert env.action_space == rehearsal.action_space
        assert env.observation_space == rehearsal.observation_space
        seen = env.reset()[0]
        for _ in range(1000):
            if np.abs((seen := hold(env, goal, 1))["arm.hand"] - goal[:7]).max() < 1e-3:
                break
        assert seen["arm.hand"] == pytest.approx(goal[:7], abs=1e-3)
        seen = env.reset()[0]
        assert seen["arm.q"] == pytest.approx(home["arm.q"], abs=1e-3)
        assert seen["arm.gripper_width"] == pytest.approx(0.085, abs=1e-3)
        operator.stop("somebody came in")
        _, _, terminated, _, info = env.step(goal)
        assert terminated and info["reason"] == "somebody came in"
        with pytest.raises(ulna.CellError, match="ulna reset"):
            env.reset()
        env.close()
        assert not client.status()["commanded"]


@pytest.mark.parametrize(
    "options, words",
    [
        ({"scenario": None}, "needs a scenario or a live cell"),
        ({"action": "torque"}, "action: 'torque' is not known"),
        ({"rate": 0}, "rate: 0 is out of range"),
        ({"arms": ["middle"]}, "arms: 'middle' is no arm or group"),
        ({"arms": ["left", "bar"]}, "arms: names left twice"),
        ({"arms": ["bar"], "action": "joints"}, "has no joints"),
        ({"observe": ["left.joints"]}, "observe: this cell has no 'left.joints'"),
    ],
)
def test_bad_settings_are_refused(options, words):
    with pytest.raises(ulna.InputError, match=words):
        CellEnv(**{"scenario": "dual-bar", **options})


def test_a_bad_action_moves_no_arm():
    with CellEnv("dual-bar", action="pose") as env:
        with pytest.raises(gymnasium.error.ResetNeeded):
            env.step(env.action_space.sample())
        good = env.reset()[0]["left.hand"]
        for rest in ([], [np.nan] * 7, [0] * 7, ["x"] * 7):
            with pytest.raises(ulna.InputError, match="action"):
                env.step([*good, *rest])
        assert env.cell.state().state == "idle"
        with pytest.raises(ulna.InputError, match=r"start\.left: joint 2 at 9 is outside"):
            env.reset(options={"start": {"left": [0, 9, 0, 0, 0, 0, 0]}})


def test_the_manuals_first_example_runs(capsys):
    page = (Path(__file__).parents[2] / "docs/gymnasium.md").read_text()
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert "True" in capsys.readouterr().out


def test_without_gymnasium_the_error_names_the_extra():
    code = "import sys; sys.modules['gymnasium'] = None; import ulna.bridges.gym"
    errors = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "pip install '.[gym]'" in errors
