"""A remote operator's stick, and range readings that a client streams."""

import math
from collections import deque
from contextlib import closing

import numpy as np
import pytest
from support.behaviours import DOWN, TIP
from support.runs import cli, lockstep, started

import ulna
from ulna.client.teleoperation import operate, remote_steps
from ulna.devices.joystick.standalone import Standalone
from ulna.master.scenario.loading import load_scenario

JOG = [{"type": "teleoperation", "remote": True, "dead_band": 0}]
ALONG_X = [0.5, 0, 0, 0, 0, 0]


class SlowLink:
    """A lockstep connection with a delay each way, and jitter. Like TCP, it keeps the order."""

    def __init__(self, inner, delay, jitter=0.0):
        self._inner, self._delay, self._jitter = inner, delay, jitter
        self._random, self._out, self._back = np.random.default_rng(0), deque(), deque()
        self.time, self.close = inner.time, lambda: None

    def request(self, op, **args):
        self.sleep(self._delay)
        result = self._inner.request(op, **args)
        self.sleep(self._delay)
        return result

    command = request

    def post(self, op, commands, /, **args):
        args["stick"] = list(map(float, args["stick"]))
        late = self._random.uniform(0, self._jitter)
        self._out.append((self.time() + self._delay + late, op, args))

    def poll(self):
        newest = None
        while self._back and self._back[0][0] <= self.time():
            newest = self._back.popleft()[1]
        if not self._back or self._back[-1][0] < self.time() + self._delay - 0.1:
            self._back.append((self.time() + self._delay, self._inner.poll()))
        return newest

    def sleep(self, seconds):
        for _ in range(round(seconds / 0.01)):
            while self._out and self._out[0][0] <= self.time():
                _, op, args = self._out.popleft()
                self._inner.request(op, **args)
            self._inner.sleep(0.01)


def hold(cell, seconds, dead_man=True, **options):
    for _ in range(round(seconds / 0.02)):
        cell.stream_stick(ALONG_X, dead_man, **options)
        cell.sleep(0.02)


def test_the_door_opens_over_a_link_with_a_round_trip_of_a_second():
    scenario = load_scenario("door-shared")
    steps, unit = remote_steps(scenario, None)
    felt = []
    with (
        ulna.lockstep(scenario) as cell,
        closing(Standalone(scenario.arms[unit].spec.joystick, "operator")) as stick,
    ):
        stick.play = lambda now, force: felt.append(np.linalg.norm(force))
        far = ulna.Client.over(SlowLink(cell._connection, 0.45, jitter=0.1))
        assert operate(far, steps, unit, stick, print)["status"] == "done"
        assert math.degrees(cell.state().others["door"]["door_angle"]) > 31
    assert 0.5 < max(felt) < 10


def test_jitter_does_not_change_how_far_the_hand_goes():
    with lockstep(DOWN) as cell:
        cell.step(duration=9, behaviours=JOG, block=False)
        far = ulna.Client.over(SlowLink(cell._connection, 0.2, jitter=0.2))
        hold(far, 0.3, dead_man=False, delay=0.25)
        hold(far, 1.0, delay=0.25)
        for _ in range(45):
            far.stream_stick([0] * 7, True, delay=0.25)
            far.sleep(0.02)
        assert cell.state().arm.position - TIP == pytest.approx([0.05, 0, 0], abs=0.001)


def test_silence_stops_the_arm_while_the_dead_man_is_held():
    with lockstep(DOWN) as cell:
        motion = cell.step(duration=9, behaviours=JOG, block=False)
        cell.sleep(0.5)  # the operator may take any time to begin
        hold(cell, 0.2)
        x = cell.state().arm.position[0]
        with pytest.raises(ulna.MotionError, match="remote operator's stick for arm went stale"):
            motion.wait()
        assert 0 < cell.state().arm.position[0] - x < 0.05 * 0.4


def test_samples_that_a_slow_link_has_held_up_for_a_second_count_as_silence():
    with lockstep(DOWN) as cell:
        motion = cell.step(duration=9, behaviours=JOG, block=False)
        began = cell.time()
        while not motion.done and cell.time() < began + 3:
            cell.stream_stick(ALONG_X, True, stamp=0.4 * cell.time())
            cell.sleep(0.02)
        assert "went stale" in cell.state().reason


def test_letting_go_skips_the_buffer_and_silence_is_then_no_fault():
    with lockstep(DOWN) as cell:
        cell.step(duration=9, behaviours=JOG, block=False)
        hold(cell, 0.8, delay=0.5)
        x = cell.state().arm.position[0]
        cell.stream_stick(ALONG_X, False, delay=0.5)
        cell.sleep(0.6)
        assert 0 < cell.state().arm.position[0] - x < 0.004 and cell.state().state == "running"


def test_streamed_ranges_keep_a_distance_and_stop_the_arm_when_stale():
    with lockstep(DOWN + "range_sensor = { period = 0.05 }") as cell:
        near = {"type": "proximity", "distance": 0.05, "gain": 5}
        motion = cell.step(duration=9, behaviours=[near], block=False)
        for _ in range(30):
            cell.stream_range(cell.state().arm.position[2] - 0.08)
            cell.sleep(0.04)
        assert cell.state().arm.position == pytest.approx([0, TIP[1], 0.13], abs=3e-4)
        cell.stream_range(math.inf)
        with pytest.raises(ulna.MotionError, match="the range sensor of arm went stale"):
            motion.wait()
        for bad in ((math.nan,), (-1,), (0.1, [0, 0, 1])):
            with pytest.raises(ulna.InputError):
                cell.stream_range(*bad)


def test_readings_that_nothing_takes_are_refused():
    with lockstep(DOWN + "range_sensor = true") as cell:
        with pytest.raises(ulna.InputError, match="takes no range readings from a client"):
            cell.stream_range(0.1)
        with pytest.raises(ulna.InputError, match=r"stick\[1\]"):
            cell.stream_stick([2, 0, 0, 0, 0, 0], True)
        with pytest.raises(ulna.InputError, match="needed by a remote operator"):
            cell.step(duration=1, behaviours=[JOG[0] | {"dead_man": False}])


def test_the_command_steers_a_served_cell(tmp_path):
    arm = DOWN + 'driver = { backend = "ideal", timeout = 10 }\n'
    (tmp_path / "cell.toml").write_text(arm)
    (tmp_path / "mine.toml").write_text(
        f"""{arm}joystick = {{ script = [{{ at = 0, x = 1 }}] }}
        [[step]]
        duration = 60
        behaviours = [{{ type = "teleoperation" }}]
        bounds = [{{ deviation = 0.01, on_trip = "end_step" }}]
        """
    )
    with started("serve", "cell.toml", "--no-capture", cwd=tmp_path) as (_, cell):
        name = cell.description["name"]
        result = cli("teleop", "mine.toml", "--cell", name, "--timeout", "5", cwd=tmp_path)
        assert (result.returncode, result.stdout) == (0, "ended\n"), result.stderr
        assert cell.state().arm.position[0] > 0.01
    assert "Give --port" in cli("teleop", cwd=tmp_path).stderr
