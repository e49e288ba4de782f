"""A cell that stays up, commanded over its real sockets."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import msgspec
import numpy as np
import pytest
import zmq
from support.runs import K1207, assert_within_limits, cli, started, until

import ulna
from ulna.common import keys
from ulna.common.endpoints import MAX_MESSAGE, addresses

MODEL = ulna.load_model("k1207")
SLOW = {"joints": [1.5, 0, 0, 0, 0, 0, 0], "relative": True, "duration": 6}


@pytest.fixture
def cell(tmp_path):
    (tmp_path / "s.toml").write_text("[capture]\nrate = 400" + K1207 + "gripper = {}\n")
    with started("serve", "s.toml", "--capture", "c.mcap", cwd=tmp_path) as (process, client):
        yield client
    assert process.returncode == 0
    assert_within_limits(
        ulna.load_capture(tmp_path / "c.mcap").channels["arm.aState"]["arm.cmd"], MODEL
    )


def moving(client):
    return np.abs(client.state().arm["cmd_qd"]).max() > 0.05


def at_rest(client):
    state = client.state()
    return state.state != "running" and not state.arm["cmd_qd"].any()


def test_moves_gripper_preview_and_live_changes(cell):
    goal = cell.state().arm.pose @ ulna.pose([0.05, 0.05, -0.05], [0, 0.1, 0])
    before = cell.state().arm.cmd
    ghost = cell.preview([{"move": {"pose": goal, "arm_angle": 0.1}}])
    assert np.array_equal(cell.state().arm.cmd, before)
    cell.move(goal, arm_angle=0.1)
    until(lambda: at_rest(cell))
    assert MODEL.fk(cell.state().arm.cmd) == pytest.approx(goal, abs=1e-4)
    assert cell.state().arm.cmd == pytest.approx(ghost.q["arm"][-1], abs=1e-3)

    with pytest.raises(ulna.MotionError, match="missed grasp"):
        cell.gripper(0.07, speed=0.15, expect_object=True)
    cell.gripper(0.05, speed=0.15)
    until(lambda: cell.state().arm["gripper_width"] == pytest.approx(0.05, abs=0.002))

    holding = cell.step(wait=60, block=False)
    until(lambda: cell.state().running)
    cell.set(redundancy={"goals": [{"type": "arm_angle", "value": 0.3}]})
    until(lambda: abs(cell.state().arm.arm_angle - 0.3) < 0.01)
    cell.set_obstacle("ball", center=[2, 2, 2], radius=0.1)
    assert [obstacle["name"] for obstacle in cell.obstacles()] == ["ball"]
    assert not holding.done
    holding.cancel()

    with pytest.raises(ulna.InputError, match=r"move\.position"):
        cell.move(position=[1, 2])
    with pytest.raises(ulna.MotionError, match="joint 2"):
        cell.move(joints=[0, 3, 0, 0, 0, 0, 0], relative=True)
    assert next(cell.watch()).arm.q.shape == (7,)


def test_one_commands_and_anyone_may_stop(cell):
    motion = cell.move(**SLOW, block=False)
    until(lambda: moving(cell))
    with ulna.connect() as other:
        with pytest.raises(ulna.CellError, match="another client"):
            other.move(arm_angle=0.1)
        other.stop()
    with pytest.raises(ulna.MotionError, match="stopped by an operator"):
        motion.wait()
    with pytest.raises(ulna.CellError, match="Reset"):
        cell.move(arm_angle=0.1)
    status = json.loads(cli("status", "--json").stdout)
    assert status["state"] == "stopped"
    assert {"master", "driver", "trajectory"} <= {row["name"] for row in status["processes"]}

    stopped_at = cell.state().arm.cmd
    assert cli("reset").stdout.strip() == "idle"
    assert np.array_equal(cell.state().arm.cmd, stopped_at)
    assert cell.move(arm_angle=0.05).wait()["status"] == "done"


def test_a_fault_is_latched_until_a_reset(cell):
    cell.move(**SLOW, block=False)
    until(lambda: moving(cell))
    pid = next(row["pid"] for row in cell.status()["processes"] if row["name"] == "trajectory")
    os.kill(pid, signal.SIGSTOP)
    try:
        until(lambda: cell.state().state == "fault")
    finally:
        os.kill(pid, signal.SIGCONT)
    assert "trajectory" in cell.status()["reason"]
    cell.reset()
    assert at_rest(cell) and Path(cell.status()["black_box"]).exists()
    assert cell.move(arm_angle=0.05).wait()["status"] == "done"


def test_streams_become_motion_and_stop_when_they_end(cell):
    random, start = np.random.default_rng(0), cell.state().arm.pose
    goal = ulna.pose([0.08, 0, 0.04]) @ start

    def arrived():
        cell.stream_pose(goal, 0.1, timeout=2)
        time.sleep(random.uniform(0.005, 0.1))
        return np.abs(cell.state().arm.pose - goal).max() < 1e-3

    with pytest.raises(ulna.InputError, match="at most 5"):
        ulna.connect(cell.description["name"], timeout=60, lease=60)
    until(arrived)
    until(lambda: cell.stream_twist([-0.1, 0, 0, 0, 0, 0]) or cell.state().arm.position[0] < 0.05)
    until(lambda: at_rest(cell))
    assert cell.state().arm.position[0] > -0.2
    until(lambda: any("fell silent" in event["text"] for event in cell.events()))


def test_the_arm_stops_when_its_client_dies(cell):
    script = f"import ulna; ulna.connect().move(**{ {**SLOW, 'duration': 20} })"
    with subprocess.Popen([sys.executable, "-c", script]) as client:
        try:
            until(lambda: moving(cell))
        finally:
            client.kill()
    until(lambda: at_rest(cell))
    assert cell.state().arm.cmd[0] < -np.pi / 2 + 1
    assert cell.move(arm_angle=0.02).wait()["status"] == "done"  # the command has passed on


def mangled(random, value):
    """A request with one part swapped for something of another kind."""
    junk = [
        None,
        True,
        -1,
        2**63 - 1,
        1e308,
        float("nan"),
        "",
        "x" * 999,
        b"\xff",
        [],
        {},
        [[]],
        {"": {}},
    ]
    if isinstance(value, dict) and value and random.random() < 0.8:
        key = list(value)[random.integers(len(value))]
        return {**value, key: mangled(random, value[key])}
    if isinstance(value, list) and value and random.random() < 0.8:
        index = random.integers(len(value))
        return [*value[:index], mangled(random, value[index]), *value[index + 1 :]]
    return junk[random.integers(len(junk))]


def test_malformed_and_oversized_requests_are_refused(cell):
    holding = cell.step(
        wait=600, block=False
    )  # so that a request that is valid by chance is refused
    random = np.random.default_rng(1)
    move = {"position": [0, 0, 0], "rpy": [0, 0, 0], "via": [{"arm_angle": 1}], "relative": "tool"}
    redundancy = {"scheme": "configuration", "goals": [{"type": "arm_angle", "value": 0}]}
    valid = [
        {
            "op": "submit",
            "args": {"steps": [{"move": move, "redundancy": redundancy, "duration": 1}]},
        },
        {"op": "stream", "args": {"pose": {"pose": np.eye(4).tolist()}, "timeout": 1}},
        {"op": "set", "args": {"parameters": {"obstacle": {"center": [9, 9, 9], "radius": 1}}}},
    ]
    messages = [b"", b"\x91" * 100_000, b"\x82\xa2op\xa3set\xa4args" + b"\x81\xa1a" * 100_000]
    for i in range(int(os.environ.get("ULNA_FUZZ_CASES", "1500"))):
        message = bytearray(msgspec.msgpack.encode(mangled(random, valid[i % 3])))
        if i % 4 == 0:
            message[random.integers(len(message))] = random.integers(256)
        messages.append(bytes(message))
    with zmq.Context() as context, context.socket(zmq.DEALER) as raw:
        raw.linger, raw.rcvtimeo = 0, 60_000
        raw.connect(addresses(cell.description["name"])[0])
        for message in messages:
            raw.send(message)
            error = msgspec.msgpack.decode(raw.recv())["error"]
            assert "the request failed" not in error, message  # refused by a check, not by accident
        raw.send(msgspec.msgpack.encode({"op": "stop", "pad": bytes(MAX_MESSAGE)}))
        assert not raw.poll(300)
    assert not holding.done and cell.state().state == "running"


def test_a_long_program_is_read_while_the_cell_goes_on(cell):
    change = {"at": 1, "redundancy": {}}
    program = [{"wait": 0.01, "changes": [change] * 1000}] * 8  # seconds of checking
    with ulna.connect(timeout=60) as other:
        assert len(cell.submit(program).numbers) == 8
        with pytest.raises(ulna.InputError, match=r"step\[9\]\.wait"):
            cell.submit([*program, {"wait": -1}])
        assert not [event for event in other.events() if event["level"] == "fault"]
        with pytest.raises(ulna.CellError, match="another client"):
            other.submit(program)


def free_port_pair():
    while True:
        with socket.socket() as first, socket.socket() as second:
            first.bind(("127.0.0.1", 0))
            port = first.getsockname()[1]
            try:
                second.bind(("127.0.0.1", port + 1))
            except (OSError, OverflowError):
                continue
            return port


def test_tcp_admits_only_known_keys(tmp_path):
    address = f"tcp://127.0.0.1:{free_port_pair()}"
    assert "CURVE" in cli("serve", "triangle", "--listen", address, cwd=tmp_path).stderr
    (tmp_path / "clients").mkdir()
    public, secret = keys.create(tmp_path / "cell")
    known, stranger = keys.create(tmp_path / "clients/desk")[1], keys.create(tmp_path / "other")[1]
    assert secret.stat().st_mode & 0o077 == 0
    options = ("--listen", address, "--key", secret, "--clients", "clients", "--no-capture")
    with started("serve", "triangle", *options, cwd=tmp_path) as (_, local):
        with pytest.raises(ulna.InputError, match="needs keys"):
            ulna.Client(address)
        with (
            ulna.Client(address, key=stranger, server_key=public, timeout=0.5) as intruder,
            pytest.raises(ulna.CellError, match="did not answer"),
        ):
            intruder.stop()
        assert local.state().state == "idle"
        with ulna.connect(address, key=known, server_key=public, timeout=30) as remote:
            remote.move(arm_angle=0.05)
            assert next(remote.watch()).arm.arm_angle == pytest.approx(0.05, abs=0.01)


def test_making_a_pose_does_not_stall_a_clients_loop_to_import_numba():
    code = "import sys, ulna; ulna.connect, ulna.pose([0, 0, 1]); assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
