"""The speed override and the pause, in lockstep."""

import msgspec
import numpy as np
import pytest
from support.runs import K1207, cli, commanded_hand, distance_from_polyline, lockstep, recorded

import ulna
from ulna.client.link import encode, result_of
from ulna.common.text import read_text
from ulna.examples import find

FR3 = '[[arm]]\nmodel = "fr3"\n'
LINE = {"position": [0.1, 0.2, -0.1], "relative": True}


def pause_for(cell, seconds=1.2):
    """Longer than a stall's patience. No joint may move once the clock has stopped."""
    cell.pause()
    while cell.state().others["cell"]["override"]:
        cell.sleep(0.01)
    cell.sleep(0.15)
    before = cell.state().arms
    cell.sleep(seconds)
    for name, arm in cell.state().arms.items():
        assert arm.cmd == pytest.approx(before[name].cmd, abs=1e-5)
    cell.resume()


@pytest.mark.parametrize(
    "step",
    [
        {"move": LINE},
        {"move": {"joints": [1.8, 0.3, 0, 0.4, 0, 0, 1], "relative": True}},
        {"move": LINE, "plan": True},
    ],
)
def test_a_move_at_its_limits_keeps_to_its_path(step, tmp_path):
    def interrupted(cell):
        motion = cell.step(**step, block=False)
        cell.sleep(0.25)
        pause_for(cell)
        cell.sleep(0.35)
        cell.set_speed(0.3)
        cell.sleep(0.15)
        cell.set_speed(1)
        assert motion.wait()["reason"] == ""

    plain = recorded(FR3, tmp_path, lambda cell: cell.step(**step))
    run = recorded(FR3, tmp_path, interrupted)
    assert distance_from_polyline(commanded_hand(run)[::4], commanded_hand(plain)).max() < 2e-5
    assert run["arm.time_scale"].min() == 1  # the joints never fell behind
    assert run["cell.override"].min() == 0


@pytest.mark.parametrize(
    "step",
    [
        {"move": LINE, "duration": 1.2},
        {"move": {**LINE, "profile": "direct"}, "redundancy": {"scheme": "resolved_rate"}},
        {"move": {"position": [0.03, 0, 0], "relative": True, "profile": "spring"}},
        {"duration": 1, "behaviours": [{"type": "dither", "amplitude": [0.02, 0, 0], "period": 3}]},
    ],
)
def test_half_speed_halves_every_kind_of_motion_and_a_pause_stops_it(step):
    def travel(share):
        with lockstep(FR3) as cell:
            cell.set_speed(share)
            cell.sleep(0.2)
            start = cell.state().arm.position
            motion = cell.step(**step, block=False)
            cell.sleep(0.6 / share)
            moved = np.linalg.norm(cell.state().arm.position - start)
            pause_for(cell, 0.2)
            assert not motion.done
        return moved

    assert travel(0.5) == pytest.approx(travel(1), rel=0.1)


def test_a_paused_carry_stays_on_its_path_and_keeps_its_grasp(tmp_path):
    cell_text = read_text(find("dual-bar"))
    carry = {"position": [0.15, -0.12, -0.3], "rpy": [0, -0.26, 0.35], "relative": True}

    def interrupted(cell):
        motion = cell.move(**carry, arm="bar", block=False)  # as fast as the joints allow
        for _ in range(2):
            cell.sleep(0.6)
            pause_for(cell, 0.3)
        assert motion.wait()["reason"] == ""

    plain = recorded(cell_text, tmp_path, lambda cell: cell.move(**carry, arm="bar"))
    run = recorded(cell_text, tmp_path, interrupted)
    for arm in ("left", "right"):
        assert (
            distance_from_polyline(commanded_hand(run, arm)[::4], commanded_hand(plain, arm)).max()
            < 1e-5
        )
    assert np.nanmax(run["bar.stretch_cmd"]) < 1e-5
    assert np.nanmax(run["bar.stretch"]) < 5e-4


def test_a_gripped_block_stays_on_its_path_and_in_the_fingers(tmp_path):
    cell_text = read_text(find("compliant-grasp")).replace("[8, 858.4", "[0, 858.4")
    carry = {"position": [0.2, -0.1, 0.25], "relative": True}

    def script(cell):
        cell.move(position=[0, 0.8584, -0.045])
        cell.gripper(0, speed=0.1, force=60, expect_object=True)
        motion = cell.move(**carry, block=False)
        cell.sleep(0.6)
        pause_for(cell, 0.5)
        motion.wait()
        assert cell.state().arm["gripper_holding"]

    run = recorded(cell_text, tmp_path, script)
    carrying = run["arm.step"] == 3
    hand = commanded_hand(run)[carrying]
    assert distance_from_polyline(hand, hand[0] + [[0, 0, 0], carry["position"]]).max() < 1e-5
    slip = (run["block.pose"] - run["arm.hand"])[carrying, :3]
    assert np.ptp(slip, axis=0).max() < 1e-3


def test_two_arms_waits_and_changes_stay_in_step(tmp_path):
    cell_text = read_text(find("dual-bar")).partition("[[group]]")[0]
    up = {"position": [0, 0, 0.1], "relative": True}
    marker = {"at": 0.5, "obstacle": {"name": "marker", "center": [0, -2, 0], "radius": 0.01}}
    steps = [
        {"arm": "left", "move": up, "duration": 1.0, "changes": [marker]},
        {"arm": "right", "wait": 0.3, "parallel": True},
        {"arm": "right", "move": up, "duration": 0.7, "parallel": True},
    ]
    heights = []

    def script(cell, disturbed):
        motion, start = cell.submit(steps, block=False), cell.state().arms["left"].position[2]
        if disturbed:
            cell.sleep(0.2)
            pause_for(cell, 0.3)
            cell.set_speed(0.5)
        while not cell.obstacles():
            cell.sleep(0.01)
        heights.append(cell.state().arms["left"].position[2] - start)
        motion.wait()

    def pairs(disturbed):
        run = recorded(cell_text, tmp_path, lambda cell: script(cell, disturbed))
        return np.column_stack(
            [commanded_hand(run, "left")[:, 2], commanded_hand(run, "right")[:, 2]]
        )

    assert distance_from_polyline(pairs(True), pairs(False)).max() < 3e-3  # the master's 10 ms
    assert heights == pytest.approx([0.05, 0.05], abs=5e-3)


def test_no_gripper_command_begins_in_a_pause_and_none_times_out(monkeypatch):
    monkeypatch.setattr("ulna.master.program.executor._GRIP_TIMEOUT", 1.5)
    with lockstep(K1207 + "gripper = {}\n") as cell:
        cell.sleep(0.5)
        width = cell.state().arm["gripper_width"]
        cell.pause()
        cancelled = cell.gripper(0.01, block=False)
        cell.sleep(0.1)
        cancelled.cancel()
        cell.resume()
        cell.sleep(0.3)
        cell.pause()
        motion = cell.gripper(0.05, block=False)
        cell.sleep(2)
        assert cell.state().arm["gripper_width"] == pytest.approx(width, abs=1e-3)
        assert any("waits: the cell is paused" in event["text"] for event in cell.events())
        cell.resume()
        motion.wait()
        assert cell.state().arm["gripper_width"] == pytest.approx(0.05, abs=1e-3)


def test_force_control_and_time_bounds_stand_in_a_pause():
    push = {"type": "force", "force": [0, 0, -20], "axes": ["z"]}
    with lockstep(K1207 + "force_sensor = {}\n") as cell:
        start = cell.state().arm.position[2]
        motion = cell.step(duration=0.6, behaviours=[push], bounds=[{"time": 0.7}], block=False)
        cell.sleep(0.2)
        pause_for(cell)
        motion.wait()
        assert start - cell.state().arm.position[2] == pytest.approx(0.6 * 20 / 800, abs=1e-3)


@pytest.mark.parametrize(("keys", "speed"), [({}, 0.1), ({"mode": "joint", "joints": [1]}, 0.3)])
def test_a_joystick_is_slowed_and_can_be_let_go_in_a_pause(keys, speed):
    stick = "joystick = { script = [{ at = 0, x = 1 }, { at = 1.2, x = 0 }] }\n"
    with lockstep(FR3 + stick) as cell:

        def place():
            arm = cell.state().arm
            return arm.cmd[0] if keys else cell.models["arm"].fk(arm.cmd)[0, 3]

        cell.set_speed(0.25)
        cell.step(duration=5, behaviours=[{"type": "teleoperation", **keys}], block=False)
        cell.sleep(0.5)
        before = place()
        cell.sleep(0.2)
        assert (place() - before) / 0.2 == pytest.approx(0.25 * speed, rel=0.02)
        pause_for(cell, 0.5)
        before = place()
        cell.sleep(0.3)
        assert place() == pytest.approx(before, abs=1e-6)


def test_a_program_cannot_undo_what_others_did_for_safety():
    with lockstep(FR3) as cell:

        def watcher(op, **args):
            reply = cell._connection.cell.answer(encode(op, 1, args), b"watcher")
            return result_of(msgspec.msgpack.decode(reply))

        motion = cell.move(**LINE, block=False)
        cell.pause()
        watcher("pause")
        with pytest.raises(ulna.CellError, match="another client has paused"):
            cell.resume()
        watcher("resume")
        assert not cell.status()["paused"]
        watcher("pause", operator=True)
        with pytest.raises(ulna.CellError, match="an operator has paused"):
            cell.resume()
        cell.stop()
        cell.reset()
        assert cell.state().paused and motion.done
        watcher("resume", operator=True)

        watcher("speed", speed=0.25, operator=True)
        assert (cell.set_speed(0.1), cell.set_speed(1.0), cell.state().speed) == (0.1, 0.25, 0.25)
        for bad in (0, 25, -1, float("nan"), "fast"):
            with pytest.raises(ulna.InputError, match="speed"):
                cell.set_speed(bad)

        cell.move(**LINE, block=False)
        cell.pause()
        cell.release()  # its steps go, and its own pause with them
        cell.sleep(0.1)
        assert (cell.state().state, cell.state().paused) == ("idle", False)


def test_a_run_at_a_quarter_of_its_speed(tmp_path):
    text = FR3 + "[[step]]\nmove = { position = [0, 0.05, 0], relative = true }\nduration = 0.4\n"
    (tmp_path / "s.toml").write_text(text + "[[step]]\nwait = 0.1\n")
    summary = ulna.run(tmp_path / "s.toml", preview=True, speed=0.25)
    assert [step["duration"] for step in summary.steps] == pytest.approx([1.6, 0.4], abs=0.03)
    refused = cli("run", "s.toml", "--preview", "--speed", "25", cwd=tmp_path)
    assert refused.returncode == 2 and "with the % sign" in refused.stderr
