"""The `trajectory` step."""

import re

import numpy as np
import pytest
from support.runs import K1207, assert_within_limits, cell_of, lockstep, preview

import ulna
from ulna.capture.reading.scanning import Scan
from ulna.capture.reporting.export import export
from ulna.common.errors import InputError
from ulna.master.scenario.loading import parse_scenario

START = np.radians([-90, -43.3, 0, -101, -180, -54.3, -90])
SWING = np.array([0.3, 0.15, 0, 0.15, 0, 0.1, 0.3])
GRIPPER = K1207 + "gripper = {}\n"
T = np.arange(41) / 20


def wave(t):
    return START + np.outer(1 - np.cos(np.pi * t), SWING / 2)


def step(t, q, *widths, keys=""):
    samples = np.column_stack([t, np.degrees(q), *widths]).tolist()
    return f"[[step]]\ntrajectory = {{ samples = {samples}{keys} }}\n"


def from_file(file, keys=""):
    return f"[[step]]\ntrajectory = {{ file = '{file}'{keys} }}\n"


def run(text, folder):
    summary, capture = preview(text, folder)
    for name, model in capture.models.items():
        assert_within_limits(capture[f"{name}.cmd"], model)
    return summary, capture


def misfit(capture, t, q, column="arm.cmd"):
    """The worst error in rad against the samples, at the one delay that suits them best."""
    joints = capture[column].T

    def error(delay):
        return np.abs([np.interp(t + delay, capture.t, each) for each in joints] - q.T).max()

    near = min(np.arange(-t[0], capture.t[-1] - t[-1] + 0.2, 0.005), key=error)
    return min(map(error, near + np.arange(-0.005, 0.005, 1e-4)))


@pytest.fixture(scope="module")
def demonstration(tmp_path_factory):
    """An operator's work with a joystick, then a grip, captured at the default rate."""
    script = "{ at = 0.1, x = 1 }, { at = 0.5, y = -1, rz = 1 }, { at = 0.9, z = 1 }, { at = 1.3 }"
    steps = f"""joystick = {{ script = [{script}] }}
[[step]]
duration = 1.8
behaviours = [{{ type = "teleoperation", speed = 0.1 }}]
[[step]]
gripper = {{ width = 0.04, speed = 0.1 }}
"""
    return preview(GRIPPER + steps, tmp_path_factory.mktemp("demonstration"), rate=20)[1]


def test_a_demonstration_replays_within_a_milliradian_at_its_own_timing(demonstration, tmp_path):
    summary, capture = run(GRIPPER + from_file(demonstration.path), tmp_path)
    assert summary.status == "done" and not summary.warnings
    assert np.ptp(demonstration["arm.q"], axis=0).max() > 0.1
    for column in ("arm.cmd", "arm.q"):
        assert misfit(capture, demonstration.t, demonstration[column], column) < 1e-3
    width = capture["arm.gripper_width"]
    assert width[-1] == pytest.approx(0.04, abs=1e-3) and np.ptp(width[capture.t < 1.8]) < 1e-3


def test_exports_read_as_their_capture_does_whatever_the_units(demonstration, tmp_path):
    files = demonstration.path, tmp_path / "a.csv", tmp_path / "a.parquet"
    export(Scan(files[0]), csv_path=files[1], parquet_path=files[2])
    cell, on = GRIPPER.replace("[units]", '[units]\nlength = "mm"'), demonstration.t >= 1
    for file in files:
        for keys, joints in ((", start = 1", "arm.cmd"), (", start = 1, measured = true", "arm.q")):
            (read,) = parse_scenario(cell + from_file(file, keys)).steps
            wanted = np.column_stack([demonstration[c] for c in ("t", joints, "arm.gripper_width")])
            assert np.array_equal(read.trajectory.samples, wanted[on])
    (read,) = parse_scenario(f"{cell}[[step]]\npath = {{ file = '{files[1]}' }}").steps
    assert read.path.read == pytest.approx(demonstration.models["arm"].fk(demonstration["arm.q"]))
    (left_out,) = parse_scenario(K1207 + from_file(files[0])).warnings
    assert "arm has no gripper" in left_out


def test_a_move_at_the_limits_replays_at_its_own_timing(tmp_path):
    move = "[[step]]\nmove = { joints = [30, 20, 10, 10, 30, 0, 40], relative = true }"
    _, recorded = preview(K1207 + move, tmp_path)
    summary, capture = run(K1207 + from_file(recorded.path), tmp_path)
    assert not summary.warnings and misfit(capture, recorded.t, recorded["arm.cmd"]) < 1e-3


def test_time_is_stretched_only_where_it_must_be(tmp_path):
    t = np.arange(251) / 50
    q = wave(t)
    q[:, 6] += 0.2 * (1 + np.tanh((t - 2.5) * 15))  # 3 rad/s, against a limit of 1.2
    summary, capture = run(K1207 + step(t, q), tmp_path)
    said = r"stretched by \S+ s: slowed to \d+% from t = (\S+) to (\S+) s by .* arm's joint 7$"
    first, last = map(float, re.search(said, summary.steps[0]["reason"]).groups())
    assert 1.8 < first < 2.5 < last < 3.2
    assert all(misfit(capture, t[part], q[part]) < 1e-3 for part in (t < first, t > last))


def test_noise_is_pointed_out_and_smoothed_on_request(tmp_path):
    t = np.arange(101) / 50
    noisy = wave(t) + np.random.default_rng(0).normal(0, 1e-3, (len(t), 7))
    summary, _ = run(K1207 + step(t[:30], noisy[:30]), tmp_path)
    amount = re.search(r"try a smoothing of (\S+) deg", summary.warnings[0])[1]
    summary, capture = run(K1207 + step(t, noisy, keys=f", smoothing = {amount}"), tmp_path)
    assert not summary.warnings and misfit(capture, t, wave(t)) < 3e-3


def test_the_lead_in_is_gentle_and_goes_round_obstacles(tmp_path):
    q, model = wave(T[:21]) + 0.8 * np.eye(7)[0], ulna.load_model("k1207")
    post = f"[[obstacle]]\ncenter = {model.fk((START + q[0]) / 2)[:3, 3].tolist()}\nradius = 0.02\n"
    summary, capture = run(K1207 + post + step(T[:21], q), tmp_path)
    assert summary.status == "done" and "a detour of" in summary.warnings[0]
    hand = capture["arm.hand"][capture.t < capture.t[-1] - 1.3, :3]
    assert np.linalg.norm(np.diff(hand, axis=0), axis=1).max() * 400 < 0.26
    assert misfit(capture, T[:21], q) < 1e-3


def test_an_obstacle_late_in_it_keeps_it_from_starting(tmp_path):
    at = ulna.load_model("k1207").fk(wave(T)[20])[:3, 3].tolist()
    post = f'[[obstacle]]\nname = "post"\ncenter = {at}\nradius = 0.01\n'
    summary, capture = run(K1207 + post + step(T + 10, wave(T)), tmp_path)
    assert re.search(r"at t = 10\.[4-9]\d s .* obstacle 'post'", summary.reason)
    assert summary.status == "unreachable" and not np.ptp(capture["arm.cmd"], axis=0).any()


def test_the_hand_may_go_into_what_the_step_lets_it_touch(tmp_path):
    cell = """[units]
angle = "deg"
[[arm]]
model = "k1207"
start = [-90, -30, 0, -100, 0, -50, 90]
tool = { position = [0, 0, 0.15], radius = 0.01 }
"""
    arm = parse_scenario(cell).arms["arm"].arm
    q = arm.start + np.outer([0, 0.1], np.eye(7)[0])
    at = arm.model.fk(q[1])[:3, 3].tolist()
    cell += f'[[obstacle]]\nname = "post"\ncenter = {at}\nradius = 0.005\n'
    replay = step([0, 1], q)
    assert "obstacle 'post'" in preview(cell + replay, tmp_path, 20)[0].reason
    assert preview(cell + replay + 'touch = ["post"]', tmp_path, 20)[0].status == "done"


def test_a_bound_ends_it_and_the_gripper_goes_no_further(tmp_path):
    widths = np.where(T < 0.2, 0.085, np.where(T < 1.8, 0.06, 0.085))
    keys = 'bounds = [{ time = 1, on_trip = "end_step" }]\n[[step]]\nwait = 0.5'
    summary, capture = run(GRIPPER + step(T, wave(T), widths) + keys, tmp_path)
    assert summary.steps[0]["status"] == "ended"
    assert capture["arm.gripper_width"][-1] == pytest.approx(0.06, abs=1e-3)


def test_the_fingers_keep_to_the_motions_clock_through_a_pause():
    with lockstep(GRIPPER) as cell:
        motion = cell.trajectory(T, wave(T), gripper=0.085 - 0.02 * T, block=False)
        cell.sleep(0.5)
        cell.pause()
        cell.sleep(1.5)
        arm = cell.state().arm
        reached = np.arccos(1 - 2 * (arm.cmd[0] - START[0]) / SWING[0]) / np.pi
        assert arm["gripper_width"] == pytest.approx(0.085 - 0.02 * reached, abs=0.004)
        cell.resume()
        motion.wait()
        assert cell.state().arm["gripper_width"] == pytest.approx(0.045, abs=0.001)


def test_a_replayed_grasp_holds_its_object(tmp_path):
    cell = cell_of("compliant-grasp").replace("[8, 858.4", "[0, 858.4").replace("1.5\n", "0.5\n")
    steps = """[[step]]
move = { position = [0, 858.4, -45] }
duration = 0.8
[[step]]
gripper = { width = 0 }
[[step]]
move = { position = [0, 0, 50], relative = true }
duration = 0.8
"""
    _, recorded = preview(cell + steps, tmp_path, rate=20)
    summary, capture = preview(cell + from_file(recorded.path), tmp_path, rate=20)
    assert summary.status == "done" and capture["arm.gripper_holding"][-1]
    assert capture["block.pose_z"][-1] == pytest.approx(0.005, abs=0.003)


def test_a_client_replays_arrays_and_files_on_a_rail_with_a_behaviour(tmp_path):
    q = np.column_stack([0.02 * (1 - np.cos(np.pi * T)), wave(T)])
    header = "t," + ",".join(f"q{j}" for j in range(1, 9))
    np.savetxt(tmp_path / "a.csv", np.column_stack([T, q]), "%.6f", ",", header=header)
    with lockstep(K1207.replace("[-90,", "[0, -90,") + "rail = { travel = [-1, 1] }\n") as cell:
        dither = {"type": "dither", "amplitude": [0, 0, 0.001]}
        assert cell.trajectory(T[:21], q[:21], behaviours=[dither]).wait()["reason"] == ""
        assert cell.state().arm.cmd == pytest.approx(q[20], abs=0.01)
        assert cell.trajectory(tmp_path / "a.csv", start=1, duration=2).wait()["duration"] > 2
        assert cell.state().arm.cmd == pytest.approx(q[-1], abs=1e-3)
        with pytest.raises(InputError, match="shape"):
            cell.trajectory(T, wave(T))


def test_a_group_is_carried_to_the_start_and_keeps_its_grasp(tmp_path):
    cell, move = cell_of("dual-bar"), '[[step]]\narm = "bar"\nmove = {{ {}, relative = true }}\n'
    moves = move.format("position = [0, -40, 0]") + "[[step]]\nwait = 0.2\n"
    moves += move.format("position = [40, 0, -60], rpy = [0, 5, 5]") + "duration = 1"
    summary, recorded = preview(cell + moves, tmp_path, rate=50)
    start = summary.steps[1]["start"] + 0.05
    summary, capture = run(
        cell + from_file(recorded.path, f", start = {start}") + 'arm = "bar"', tmp_path
    )
    assert summary.status == "done" and np.nanmax(capture["bar.stretch_cmd"]) < 1e-5
    on = recorded.t > start
    for column in ("left.cmd", "right.cmd"):
        assert misfit(capture, recorded.t[on], recorded[column][on], column) < 1e-3

    q = np.tile([*recorded["left.cmd"][0], *recorded["right.cmd"][0]], (3, 1))
    q[2, 0] += 0.05
    summary, _ = run(cell + step([0, 1, 2], q) + 'arm = "bar"', tmp_path)
    assert summary.status == "unreachable" and "stopped by the grasp" in summary.reason


ROWS = "0,-90,-43,0,-101,-180,-54,-90\n1.5,-80,-43,0,-101,-180,-54,-90\n"
HEADER = "t,q1,q2,q3,q4,q5,q6,q7\n"


def read(content, folder, keys=""):
    (folder / "a.csv").write_text(content, encoding="utf-16")
    return parse_scenario(K1207 + from_file(folder / "a.csv", keys)).steps[0].trajectory.samples


@pytest.mark.parametrize(
    "content",
    [
        HEADER + ROWS,
        "A title\n" + (HEADER.upper() + ROWS).replace(",", ";").replace(".", ","),
        HEADER.replace("t", "Time [ms]").replace("q", "fr3_joint") + ROWS.replace("1.5", "1500"),
        "time,q0,q1,q2,q3,q4,q5,q6,q0_velocity\n" + ROWS,
    ],
)
def test_files_are_read_as_people_save_them(content, tmp_path):
    samples = read(content, tmp_path)
    assert samples[:, 0].tolist() == [0, 1.5] and np.degrees(samples[:, 1]) == pytest.approx(
        [-90, -80]
    )


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (ROWS, "has no header"),
        (HEADER.replace("t", "x") + ROWS, "has no column of times"),
        (HEADER.replace("q3", "q9") + ROWS, "has no column for joint 3"),
        (HEADER.replace("q7", "x") + ROWS, "has 6 columns of joints"),
        (HEADER + ROWS.replace("1.5", "0"), "line 3: its time, 0 s, is no later"),
        (HEADER + ROWS.replace("-80", "nan"), "line 3, column q1: cannot read 'nan'"),
        (HEADER + ROWS.replace("-80", "-800"), "at t = 1.5 s: joint 1 at -800 is outside"),
        (HEADER + ROWS.replace("1.5", "15000"), "head their column t (ms)"),
        (HEADER + "0,1,1,1,1,1,1,1\n1,2,1,1,1,1,1,1", "look like radians"),
        (HEADER + ROWS.split("\n")[0], "fewer than two samples"),
    ],
)
def test_a_bad_file_is_refused_before_anything_moves(content, said, tmp_path):
    with pytest.raises(InputError, match=rf"step\[1\]\.trajectory.*{re.escape(said)}"):
        read(content, tmp_path)
