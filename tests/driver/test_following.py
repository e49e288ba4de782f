"""What the driver makes of setpoints."""

from dataclasses import replace

import numpy as np
import pytest
from support.driver import START, rig, swing

import ulna
from ulna.driver.motion import stoppable_speed
from ulna.shm.layouts import DriverState, ServoMode


def no_floor():
    return replace(ulna.load_model("k1207"), floor=None)


def test_it_starts_from_the_measured_joints_and_waits_for_its_generation():
    with rig() as r:
        assert r.state["generation"] == 1 and (r.cmd == START).all()
        r.goal.data["goal_q"][:7] = START + 0.1
        r.goal.publish(0)
        r.tick(100)
        assert r.state["driver_state"] == DriverState.HOLDING and (r.cmd == START).all()
        assert r.state["hand"][:3] == pytest.approx(r.model.fk(START)[:3, 3])
        assert r.state["arm_angle"] == pytest.approx(r.model.arm_angle(START))
        assert not r.faults()


def test_a_feasible_stream_passes_through():
    path = swing()
    with rig() as r:
        r.play(path, 3)
        wanted = [path((k + 1) * r.dt) for k in range(r.ticks)]
        assert abs(r.column("cmd") - wanted).max() < 1e-14


def test_a_stream_at_the_very_limits_passes_through():
    with rig(no_floor()) as r:
        q, speed, wanted = START.copy(), 0.0, [START]
        for _ in range(600):
            speed = min(speed + 5 * r.dt, 1.2, stoppable_speed(max(0.0, -q[1]), 5.0, r.dt))
            q[1] += speed * r.dt
            wanted.append(q.copy())
            r.send(q)
            r.tick()
        assert abs(r.column("cmd") - wanted).max() < 1e-12 and abs(r.cmd[1]) < 1e-12
        r.assert_within_limits()


@pytest.mark.parametrize("gap", [0.0, 1e-5, 3.2e-5, 1e-3, 0.7])
def test_braking_from_the_stoppable_speed_covers_the_gap_exactly(gap):
    speeds = np.arange(stoppable_speed(gap, 5.0, 0.0025), 0, -5 * 0.0025)
    assert speeds.sum() * 0.0025 == pytest.approx(gap, abs=1e-12)


@pytest.mark.parametrize(("steps", "error"), [(10, 2e-6), (32, 5e-5)])
def test_slow_setpoints_are_joined_smoothly(steps, error):
    path = swing(rate=2.0)
    with rig(steps=steps) as r:
        r.play(path, 3.2)
        cmd, settled = r.column("cmd"), 3 * steps
        wanted = np.array([path((k + 1) * r.dt) for k in range(r.ticks)])
        assert abs(cmd - wanted)[steps::steps].max() < 1e-12
        assert abs(cmd - wanted)[settled:].max() < error
        assert abs(np.diff(cmd, 2, axis=0))[settled:].max() / r.dt**2 < 1.1 * 0.3 * 2.0**2
        r.assert_within_limits()


def test_a_jump_is_followed_without_overshoot():
    with rig() as r:
        r.play(lambda t: START + 0.2, 1)
        assert r.column("cmd").max(axis=0) == pytest.approx(START + 0.2, abs=1e-12)
        assert not r.state["cmd_qd"].any()
        r.assert_within_limits()


@pytest.mark.parametrize("seed", range(6))
def test_any_setpoints_give_commands_within_limits(seed):
    random = np.random.default_rng(seed)
    steps = int(random.choice([1, 1, 4, 10]))
    with rig(no_floor(), steps=steps, mode=("position", "velocity")[seed % 2], timeout=10) as r:
        while r.ticks < 4000:
            q = r.cmd + random.normal(size=7) * 10.0 ** random.choice([-3, -1, 1, 300])
            for _ in range(random.integers(1, 400 // steps)):
                r.send(q + random.normal(size=7) * 1e-3, random.normal(size=7) * 5)
                r.tick(steps + (random.random() < 0.02) * random.integers(20))
                r.ticks += (random.random() < 0.02) * random.integers(20)
        r.assert_within_limits()
        sent = np.array(r.arm.sent)
        assert abs(sent).max() <= 1.2 and abs(np.diff(sent, axis=0)).max() <= 5 * r.dt + 1e-12
        assert not r.faults()


def test_a_late_tick_is_made_up_without_a_jump():
    path = swing()
    with rig() as r:
        r.play(path, 0.5)
        r.ticks += 8
        r.play(path, 0.5)
        assert r.cmd == pytest.approx(path(r.ticks * r.dt), abs=1e-12)
        r.assert_within_limits()
        assert not r.faults()


def test_a_start_just_outside_the_range_moves_back_in():
    start = np.where(np.arange(7) == 1, 0.02, START)
    with rig(start=start) as r:
        r.play(lambda t: start, 1.5)
        assert r.cmd[1] == pytest.approx(0, abs=1e-12) and not r.faults()
        r.assert_within_limits()


def test_velocity_mode_takes_out_drift():
    with rig(mode="velocity") as r:
        r.arm.q[2] += 0.01
        r.play(swing(), 2)
        assert r.arm.by_velocity and abs(r.arm.q - r.cmd).max() < 1e-6


def test_the_setpoint_can_switch_the_mode():
    with rig() as r:
        for mode in (ServoMode.POSITION, ServoMode.VELOCITY, ServoMode.POSITION):
            r.goal.data["servo_mode"] = mode
            r.play(swing(), 0.3)
            assert r.arm.by_velocity == (mode == ServoMode.VELOCITY)
            assert r.arm.q == pytest.approx(r.cmd, abs=1e-9)
