"""The Gymnasium environment, against Gymnasium's own checks and vector classes."""

import re
import subprocess
import sys
from contextlib import contextmanager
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
from ulna.client import Client

pytestmark = pytest.mark.filterwarnings("ignore:.*(infinity|normalized space)")
FR3 = '[[arm]]\nmodel = "fr3"\ngripper = {}\nforce_sensor = {}\n'
UR5 = f"""[[arm]]
model = "{ROBOTS}/ur_description/urdf/ur5_robot.urdf"
tip = "tool0"
start = [0, -1.2, 1.4, -1.8, -1.57, 0]
"""
PAIR = """arm = [
  { name = "left", model = "fr3", mount = { position = [0, 0.35, 0] }, gripper = {} },
  { name = "right", model = "fr3", mount = { position = [0, -0.35, 0] } },
]
group = [{ name = "both", arms = ["left", "right"] }]
"""


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "cell.toml").write_text(text)
        return tmp_path / "cell.toml"

    return write


@contextmanager
def as_if_live(scenario, **options):
    """An environment that cannot restart its cell, which is in lockstep all the same."""
    with Client.over((owner := ulna.lockstep(scenario))._connection) as client:
        owner._finalizer.detach()
        with CellEnv(cell=client, **options) as env:
            yield env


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


def test_observations_are_finite_and_a_quaternion_keeps_its_sign(file):
    with CellEnv(file(FR3 + "range_sensor = true"), render_mode=None) as env:
        first = env.reset()[0]
        assert first["arm.range"] == 10 and first["arm.hand"][3] > 0.9
        for tilt, steps in ((1, 3), (-1, 6)):  # w changes its sign
            assert hold(env, [0, 0, 0, tilt, 0, 0, 1], steps)["arm.hand"][3] > 0.9


def test_the_streams_options_reach_the_gripper_and_a_misspelt_touch_is_refused(file):
    with CellEnv(file(FR3), stream={"gripper": {"speed": 0.02}}) as env:
        env.reset()
        assert hold(env, -np.eye(7)[6], 11)["arm.gripper_width"] == pytest.approx(0.075, abs=0.003)
    with CellEnv(file(FR3), stream={"touch": ["tabel"]}) as env:
        env.reset()
        with pytest.raises(ulna.InputError, match="touch: there is no 'tabel'"):
            env.step(np.zeros(7))


def test_the_arms_brake_as_an_episode_ends_and_a_cleared_stop_does_not_resume_it(file):
    down = [0, 0, -1, 0, 0, 0, 1]
    with as_if_live(file(FR3), success=lambda seen: seen["arm.hand"][2] < 0.55) as env:
        env.reset()
        last = next(step[0] for step in map(env.step, [down] * 20) if step[2])
        env.cell.sleep(0.5)
        assert last["arm.hand"][2] - env.cell.state().arm.position[2] < 0.02
        home = env.reset()[0]
        env.cell.stop("somebody came in")
        assert env.step(down)[2]
        env.cell.reset()
        seen, _, terminated, _, info = [env.step(down) for _ in range(4)][-1]
        assert terminated and info["reason"] == "somebody came in"
        assert seen["arm.q"] == pytest.approx(home["arm.q"], abs=1e-4)


def test_a_live_reset_opens_the_fingers_only_once_they_have_room(file):
    wall = '[[object]]\nname = "wall"\ncenter = [0.545, 0, 0.015]\nsize = [0.02, 0.3, 0.03]\n'
    tool = ulna.pose((0, 0, 0.15))
    above = ulna.pose((0.5, 0, 0.06), (np.pi, 0, 0))
    start = ulna.inverse_kinematics(ulna.load_model("fr3").with_tool(tool), above).tolist()
    arm = f"start = {start}\ntool = {{ position = [0, 0, 0.15] }}\nfloor = false\n"
    with as_if_live(file(FR3 + arm + wall)) as env:
        home, cell = env.reset()[0], env.cell
        cell.gripper(0, speed=0.15)
        cell.move(position=[0, 0, -0.03], relative=True)
        with pytest.raises(ulna.CellError, match="would meet wall"):
            cell.gripper(0.085)
        seen = env.reset()[0]
        for key in ("arm.q", "arm.gripper_width"):
            assert seen[key] == pytest.approx(home[key], abs=1e-3)


def test_a_live_reset_moves_only_what_is_steered_and_keeps_a_groups_grasp(file):
    bar = 'object = [{ name = "bar", center = [0.3, 0, 0.4], size = [0.03, 0.5, 0.03] }]'
    with as_if_live(file(PAIR + bar), arms=["both"]) as env:
        env.cell.attach("bar", arm="both")
        home = env.reset()[0]
        away = hold(env, [0.2, 0, 0, 0, 0, 0.1], 10)
        assert away["right.hand"][0] - home["right.hand"][0] > 0.03
        seen = env.reset()[0]
        for key in ("left.hand", "right.hand"):
            assert seen[key] == pytest.approx(home[key], abs=1e-3)
    with as_if_live(file(PAIR), arms=["right"]) as env:
        env.cell.move(arm="left", position=[0, 0, 0.02], relative=True)
        assert env.reset()[0]["left.hand"][2] - home["left.hand"][2] > 0.019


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
        operator.request("lease", seconds=5)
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
        client.release()
        operator.step(wait=600, block=False)
        with pytest.raises(ulna.CellError, match="another client"):
            env.reset()
        operator.release()
        env.reset()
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
        ({"scenario": ""}, "needs a scenario or a live cell"),
        ({"stream": {"speed": 1}}, "stream.speed: is set by the environment"),
        ({"stream": {"gripper": 0.01}}, "stream.gripper: takes its width from the action"),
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
