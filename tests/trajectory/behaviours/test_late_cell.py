"""A sensor goes stale while the trajectory process is losing ticks, in lockstep."""

import numpy as np
import pytest
from support.runs import K1207, assert_within_limits, preview

from benchmarks.faults import motion
from benchmarks.faults.motion import TICK
from ulna.trajectory.process import Trajectory

SILENT = 0.3  # s
PERIODS = {"netft": TICK, "ft300": 0.01}


def run(folder, monkeypatch, sensor, lost, silence=9.0):
    """`lost` are the trajectory's ticks that never run, counted from when the sensor fails."""
    tick = Trajectory.tick

    def unreliable(self, now):
        if (now - round(SILENT * 1e9)) // round(TICK * 1e9) not in lost:
            tick(self, now)

    wrong = f'{{ type = "silence", at = {SILENT}, duration = {silence} }}'
    text = f"""{K1207}force_sensor = {{ type = "{sensor}", misbehave = [{wrong}] }}
[[step]]
move = {{ position = [0.08, 0, 0.04], relative = true }}
duration = 0.7
bounds = [{{ force = 2000 }}]
"""
    with monkeypatch.context() as patch:
        patch.setattr(Trajectory, "tick", unreliable)
        summary, capture = preview(text, folder)
    assert_within_limits(capture["arm.cmd"], capture.models["arm"])
    return summary, capture


def speeds(capture):
    states = capture.channels["arm.aState"]
    return states.t, motion.time_to_stop(capture.models["arm"], states["arm.cmd"])


@pytest.mark.parametrize(
    ("sensor", "first", "count"),
    [
        ("netft", 0, 0),
        ("netft", 1, 1),
        ("netft", 0, 2),
        ("netft", 2, 3),  # the very tick that would have braked is lost
        ("netft", 1, 12),
        ("netft", -14, 12),  # the driver is still catching up
        ("ft300", 1, 2),
        ("ft300", 2, 8),
        ("ft300", -24, 24),
    ],
)
def test_the_arm_brakes_within_10_ms_whatever_ticks_are_lost(
    tmp_path, monkeypatch, sensor, first, count
):
    summary, capture = run(tmp_path, monkeypatch, sensor, range(first, first + count))
    assert summary.status == "fault" and "force sensor" in summary.reason
    t, speed = speeds(capture)
    due = capture.channels["arm.force"].t[-1] + PERIODS[sensor]
    assert speed[t < SILENT].max() > 5 * motion.MOVING
    assert motion.braking_delay(t, speed, due) < 0.0064
    assert np.diff(speed[t > due + 0.01]).max() < 1e-9 and speed[-1] == 0


def test_the_move_goes_on_once_the_sensor_is_back(tmp_path, monkeypatch):
    summary, capture = run(tmp_path, monkeypatch, "netft", range(-14, -2), silence=0.05)
    assert summary.ok
    assert capture["arm.hand_x"][-1] - capture["arm.hand_x"][0] == pytest.approx(0.08, abs=1e-3)


@pytest.mark.parametrize("sensor", PERIODS)
def test_lost_ticks_do_not_make_a_good_sensor_stale(tmp_path, monkeypatch, sensor):
    summary, capture = run(tmp_path, monkeypatch, sensor, [-9, -8, *range(20)], silence=1e-9)
    assert summary.ok and (capture["arm.time_scale"] == 1).all()
