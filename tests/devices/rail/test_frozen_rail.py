"""The rail's process or its controller freezes in the middle of a move, in lockstep."""

import numpy as np
import pytest

import ulna
from benchmarks.faults import motion
from benchmarks.faults.motion import TICK
from ulna.devices.emulator import Emulators
from ulna.devices.rail.driver import Grbl
from ulna.driver.process import Driver
from ulna.master.running import Observer
from ulna.master.scenario.loading import parse_scenario
from ulna.shm.layouts import A_STATE, RAIL, SIM_STATE
from ulna.sim.process import Simulator

FROZEN = 0.8  # s
SCENARIO = parse_scenario("""
[[arm]]
model = "k1207"
rail = { travel = [-0.5, 0.5] }
start = [0, -1.57, -0.78, 0, -1.56, 0, -2.37, 1.57]
[[step]]
wait = 0.3
[[step]]
move = { joints = [0.1, -1.47, -0.78, 0, -1.56, 0, -2.37, 1.57] }
duration = 1.5
""")


class Records(Observer):
    def started(self, master, name):
        self.readers = [master.cell.bus.reader("arm", each) for each in (A_STATE, RAIL, SIM_STATE)]
        self.seen = []

    def tick(self, master):
        self.seen.append([reader.drain().copy() for reader in self.readers])


def freeze(monkeypatch, loop, start, seconds):
    tick = loop.tick
    monkeypatch.setattr(
        loop, "tick", lambda self, now: start < now / 1e9 < start + seconds or tick(self, now)
    )


def run():
    """The records of the driver, the rail and the simulator."""
    summary = ulna.run(SCENARIO, preview=True, observer=(records := Records()))
    assert summary.status == "fault" and "rail" in summary.reason
    return [np.concatenate(each) for each in zip(*records.seen, strict=True)]


@pytest.mark.parametrize("lost", [0, 1, 3])
def test_the_arm_brakes_within_10_ms_though_its_driver_is_late_for_the_last_position(
    monkeypatch, lost
):
    freeze(monkeypatch, Grbl, FROZEN, 9)
    freeze(monkeypatch, Driver, FROZEN - TICK, lost * TICK)
    states, rail, _ = run()
    model = SCENARIO.arms["arm"].arm.model
    t, speed = states["stamp"] / 1e9, motion.time_to_stop(model, states["cmd"][:, : model.n])
    assert speed[t < FROZEN][-1] > 5 * motion.MOVING
    assert motion.braking_delay(t, speed, rail["stamp"][-1] / 1e9 + TICK) <= 0.010


def test_a_controller_that_thaws_goes_no_farther_than_it_was_sent_and_stops(monkeypatch):
    freeze(monkeypatch, Emulators, FROZEN, 0.3)
    states, _, world = run()
    t = world["stamp"] / 1e9
    assert world["q"][t < FROZEN + 0.3][-1, 0] + 0.005 < world["q"][-1, 0] <= states["cmd"][-1, 0]
    assert motion.ends_at_rest(t, world["qd"])


def test_the_judge_knows_a_thaw_at_the_very_end_from_an_arm_that_never_stopped(monkeypatch):
    with monkeypatch.context() as patch:
        freeze(patch, Emulators, FROZEN, 9)
        thaw = run()[2]["stamp"][-1] / 1e9 - 0.02
    freeze(monkeypatch, Emulators, FROZEN, thaw - FROZEN)
    world = run()[2]
    t, qd = world["stamp"] / 1e9, world["qd"]
    assert motion.ends_at_rest(t, qd, [thaw]) and not motion.ends_at_rest(t, qd)
    assert not motion.ends_at_rest(t, qd + 0.03, [thaw])
    assert not motion.ends_at_rest(t, qd, [0.1])


def test_a_simulator_that_lost_time_does_not_whip_a_soft_arm_along_its_rail(monkeypatch):
    freeze(monkeypatch, Simulator, FROZEN + 0.2, 0.08)
    soft = parse_scenario(SCENARIO.text.replace("start =", 'driver = { mode = "torque" }\nstart ='))
    ulna.run(soft, preview=True, capture=False, observer=(records := Records()))
    world = np.concatenate([each[2] for each in records.seen])
    assert world["q"][-1, 0] == pytest.approx(0.1, abs=1e-3) and np.abs(world["qd"]).max() < 0.4
