"""LeRobot's own commands, against simulated cells that run in real time: `make test-lerobot`.

`make test` does not collect this file. LeRobot runs in the environment that LEROBOT_VENV names.
"""

import base64
import io
import json
import os
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import zmq
from client.test_client import free_port_pair
from PIL import Image
from support.runs import started, until
from support.streams import FR3

import ulna
from ulna.common import keys

GAMEPAD = Path(__file__).parents[1] / "support/virtual_gamepad.py"
GRIPPING = FR3 + "gripper = {}\n"
TWO = "".join(
    f'{GRIPPING}name = "{name}"\nmount = {{ position = [0, {y}, 0] }}\n'
    for name, y in (("left", 0.6), ("right", -0.6))
)
JOINTS = [f"joint_{k}.pos" for k in range(1, 8)]
DATASET = ("--dataset.repo_id=local/test", "--dataset.root=data", "--play_sounds=false")
RECORD = (*DATASET, "--dataset.push_to_hub=false", "--dataset.single_task=test")
LOAD = """
import json
from lerobot.datasets import LeRobotDataset
data = LeRobotDataset("local/test", root="data", episodes=[0], video_backend="pyav")
found = {"episodes": data.meta.total_episodes}
for key in ("action", "observation.state"):
    rows = [row[key].tolist() for row in data.select_columns(key)]
    found[key] = dict(zip(data.features[key]["names"], zip(*rows)))
found["colours"] = {key: data[5][key].mean(dim=(1, 2)).tolist() for key in data.meta.camera_keys}
print(json.dumps(found))
"""


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HF_HUB_OFFLINE", "HF_DATASETS_OFFLINE", "HF_HUB_DISABLE_TELEMETRY"):
        monkeypatch.setenv(name, "1")
    monkeypatch.setenv("HF_HOME", str(tmp_path / "home"))


@contextmanager
def running(program, *args):
    """One of LeRobot's programs. Its `text()` is what it has printed so far."""
    command, log = [Path(os.environ["LEROBOT_VENV"], "bin", program), *args], Path("output.txt")
    with (
        log.open("w") as output,
        subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        ) as process,
    ):
        process.text = log.read_text
        try:
            yield process
        finally:
            process.kill()
            print(log.read_text()[-4000:])


def run(program, *args):
    with running(program, *args) as process:
        assert process.wait(600) == 0
        return process.text()


@contextmanager
def serving(source, name, *options):
    Path(f"{name}.toml").write_text(source)
    arguments = ("serve", f"{name}.toml", "--capture", f"{name}.mcap", *options)
    with started(*arguments, cwd=Path.cwd()) as (_, cell):
        cell.name = cell.description["name"]
        yield cell


def commanded(cell, process):
    """Wait until LeRobot has sent its first action."""
    until(lambda: process.poll() is not None or cell.status()["commanded"], 600)
    assert process.poll() is None


def at_rest(cell):
    until(lambda: cell.status()["at_rest"] and not cell.status()["commanded"])


@pytest.fixture
def camera():
    """The option for LeRobot's network camera, which sees plain green."""
    picture, ended = io.BytesIO(), threading.Event()
    Image.new("RGB", (64, 64), (51, 204, 51)).save(picture, "JPEG")
    message = {"images": {"front": base64.b64encode(picture.getvalue()).decode()}}

    def publish():
        while not ended.wait(1 / 30):
            socket.send_json(message)

    with zmq.Context.instance().socket(zmq.PUB) as socket:
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        (thread := threading.Thread(target=publish)).start()
        front = {"type": "zmq", "server_address": "127.0.0.1", "port": port}
        front |= {"width": 64, "height": 64, "fps": 30}
        yield f"--robot.cameras={json.dumps({'front': front})}"
        ended.set()
        thread.join()


def load():
    return json.loads(run("python", "-c", LOAD).splitlines()[-1])


def columns(values, names):
    return np.transpose([values[name] for name in names])


def assert_replayed(capture, arm, recorded, since):
    """The arm passed through every recorded posture, and ended at the last."""
    run = ulna.load_capture(capture)
    q = run[f"{arm}.q"][run["t"] >= since]
    assert np.abs(q[None] - recorded[:, None]).max(axis=2).min(axis=1).max() < 0.01
    assert q[-1] == pytest.approx(recorded[-1], abs=0.03)


def test_a_gamepad_records_joints_with_a_camera_and_the_episode_replays(camera):
    with serving(GRIPPING, "cell") as cell:
        start = cell.state().arm
        timing = ("--dataset.num_episodes=2", "--dataset.episode_time_s=2")
        options = ("--robot.type=ulna", camera, "--teleop.type=gamepad", *RECORD, *timing)
        command = (GAMEPAD, "lerobot-record", *options, "--dataset.reset_time_s=0.5")
        with running("python", *command) as process:
            until(lambda: process.poll() is not None or "episode 1" in process.text(), 600)
            assert os.sched_getscheduler(process.pid) == os.SCHED_OTHER  # after its first video
            assert process.wait(600) == 0
        at_rest(cell)
        x, y, z = cell.state().arm.position - start.position
        assert y > 0.1 and np.hypot(x, z) < 0.002
        data = load()
        assert data["episodes"] == 2
        assert list(data["action"]) == list(data["observation.state"]) == [*JOINTS, "gripper.pos"]
        green = data["colours"]["observation.images.front"]
        assert green == pytest.approx([0.2, 0.8, 0.2], abs=0.05)
        assert data["action"]["gripper.pos"][-1] == 0

        cell.gripper(0.085)
        cell.release()
        since = cell.state().t
        printed = run("lerobot-replay", "--robot.type=ulna", *DATASET, "--dataset.episode=0")
        assert "Approaching it" in printed
        at_rest(cell)
        assert cell.state().arm["gripper_width"] < 0.005
    recorded = columns(data["observation.state"], JOINTS)
    assert np.ptp(recorded, axis=0).max() > 0.05
    assert_replayed("cell.mcap", "arm", recorded, since)


def test_two_arms_record_a_leader_s_poses_and_the_episode_replays():
    with serving(TWO, "cell") as cell:
        robot = ("--robot.type=ulna", f"--robot.cell={cell.name}", "--robot.action=pose")
        with serving(TWO, "leader") as leader:
            teleop = ("--teleop.type=ulna_leader", f"--teleop.cell={leader.name}")
            timing = ("--dataset.num_episodes=1", "--dataset.episode_time_s=5")
            options = (*robot, *teleop, "--teleop.guide=false", *RECORD, *timing)
            with running("lerobot-record", *options) as process:
                commanded(cell, process)
                for arm, side in (("left", 1), ("right", -1)):
                    move = {"position": [0.05, 0, 0.05 * side], "rpy": [0.2 * side, 0, 0]}
                    move |= {"arm_angle": 0.1 * side, "relative": True, "duration": 1.5}
                    leader.move(**move, arm=arm, block=False)
                assert process.wait(600) == 0
            for name, arm in leader.state().arms.items():
                assert cell.state().arms[name].q == pytest.approx(arm.q, abs=0.005)
        data = load()
        assert len(data["action"]) == 16 and len(data["observation.state"]) == 30
        for values in (data["action"], data["observation.state"]):
            assert np.abs(np.diff(columns(values, values), axis=0)).max() < 0.3
        since = cell.state().t
        run("lerobot-replay", *robot, *DATASET, "--dataset.episode=0")
        at_rest(cell)
    for arm in ("left", "right"):
        recorded = columns(data["observation.state"], [f"{arm}_{key}" for key in JOINTS])
        assert np.ptp(recorded, axis=0).max() > 0.1
        assert_replayed("cell.mcap", arm, recorded, since)


def test_a_remote_cell_follows_a_guided_leader_until_it_is_stopped():
    address = f"tcp://127.0.0.1:{free_port_pair()}"
    Path("clients").mkdir()
    (public, secret), (_, mine) = keys.create(Path("cell")), keys.create(Path("clients/desk"))
    listening = ("--listen", address, "--key", secret, "--clients", "clients")
    soft = FR3.replace("[0, ", "[0.4, ") + 'driver = { mode = "torque" }\n'
    with serving(FR3, "cell", *listening) as cell, serving(soft, "leader") as leader:
        robot = (f"--robot.cell={address}", f"--robot.key={mine}", f"--robot.server_key={public}")
        teleop = ("--teleop.type=ulna_leader", f"--teleop.cell={leader.name}")
        options = ("--robot.type=ulna", *robot, "--robot.stream={speed: 0.3}", *teleop)
        with running("lerobot-teleoperate", *options) as process:
            commanded(cell, process)
            until(lambda: np.abs(cell.state().arm.q - leader.state().arm.q).max() < 0.005)
            until(lambda: "Teleop loop time" in process.text())
            assert leader.state().running
            cell.stop("the door is open")
            assert process.wait(60) == 1
        assert "from arm's joint 1" in process.text() and "Traceback" not in process.text()
        last_line = process.text().splitlines()[-1]
        assert "error: " in last_line and "the door is open" in last_line
        at_rest(leader)
    assert np.abs(ulna.load_capture("cell.mcap")["arm.cmd_qd"]).max() < 0.45


def test_a_missing_cell_is_a_plain_error_and_makes_no_dataset():
    with running(
        "lerobot-record", "--robot.type=ulna", "--teleop.type=gamepad", *RECORD
    ) as process:
        assert process.wait(600) == 1
    assert "error: no cell is running" in process.text() and "Traceback" not in process.text()
    assert not Path("data").exists()
