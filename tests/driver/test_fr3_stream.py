"""The command stream for an FR3, against a model of its control unit that loses packets."""

from dataclasses import replace

import numpy as np
import pytest
from support.driver import Puppet, rig
from support.franka_limits import PRESENT, ControlUnit, speed_limits

import ulna
from ulna.common.poses import pose, wrench_transform
from ulna.common.records import blank
from ulna.driver.backends import fr3_stream
from ulna.driver.spec import DriverSpec
from ulna.driver.steady import SteadyClock


@pytest.fixture(scope="module")
def commands():
    """What the driver makes of setpoints that jump about, and beyond both ends of every range."""
    model, random = replace(ulna.load_model("fr3"), floor=None), np.random.default_rng(1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Puppet, "restrict", staticmethod(fr3_stream.restrict))
        with rig(model, model.home, servo=1_000_000) as r:
            r.play(lambda t: np.full(7, 9.0), 2.8)
            r.play(lambda t: np.full(7, -9.0), 3.5)
            for _ in range(25):
                goal = random.uniform(model.lower, model.upper)
                r.play(lambda t, goal=goal: goal, random.uniform(0.002, 0.2))
            r.tick(800)
            return r.column("cmd")


def send(commands, lost_commands=0.0, lost_states=0.0, burst=1):
    random, unit = np.random.default_rng(2), ControlUnit(commands[0] + 0.001)
    stream, errors = blank(fr3_stream.STREAM), []
    fr3_stream.begin(stream, unit.state[0], commands[0])
    cycles = deaf = mute = 0
    for cmd in commands:
        if not (deaf or mute) and random.random() < lost_commands + lost_states:
            length = random.integers(1, burst + 1)
            deaf, mute = (
                (length, 0)
                if random.random() * (lost_commands + lost_states) < lost_commands
                else (0, length)
            )
        if mute:
            fr3_stream.feed(stream, cmd)
        else:
            stream["reported"] = unit.state.astype(np.float32)
            fr3_stream.account(stream, cycles)
            fr3_stream.feed(stream, cmd)
            fr3_stream.answer(stream)
            cycles = 0
        unit.cycle(None if deaf or mute else stream["sent"][0])
        cycles, deaf, mute = cycles + 1, max(0, deaf - 1), max(0, mute - 1)
        errors.append(abs(unit.state[0] - stream["reference"][0]).max())
    assert not unit.violations
    assert unit.state[0] == pytest.approx(commands[-1], abs=1e-6)
    return max(errors[500:])


def test_with_no_loss_the_stream_is_the_moving_average(commands):
    model = ulna.load_model("fr3")
    assert commands.max(axis=0) == pytest.approx(model.upper, abs=0.02)
    assert commands.min(axis=0) == pytest.approx(model.lower, abs=0.02)
    assert send(commands) < 1e-8


def test_the_drivers_own_commands_would_be_refused(commands):
    unit = ControlUnit(commands[0])
    for cmd in commands[:10]:
        unit.cycle(cmd)
    assert "jerk" in unit.violations[0]


@pytest.mark.parametrize(
    ("lost_commands", "lost_states", "burst"), [(0.05, 0.05, 2), (0.004, 0.004, 10)]
)
def test_lost_packets_are_survived(commands, lost_commands, lost_states, burst):
    assert send(commands, lost_commands, lost_states, burst) < 0.02


def test_no_joint_is_sent_where_its_speed_limit_is_zero():
    model = ulna.load_model("fr3")
    assert model.upper[2] == -model.lower[2] == pytest.approx(2.8950, abs=5e-5)
    for end in (model.lower + 1e-4, model.upper - 1e-4):
        assert speed_limits(end, *PRESENT).min() > 0
    wide = [replace(joint, lower=-5.0, upper=5.0) for joint in model.joints]  # as a URDF may be
    planned = DriverSpec(backend="franka").narrow(replace(model, joints=tuple(wide)))
    for end in (planned.lower, planned.upper):
        assert min(speed_limits(end).min(), speed_limits(end, *PRESENT).min()) > 0.02


def test_planning_limits_leave_room_and_narrow_only_once():
    spec, model = DriverSpec(backend="franka"), ulna.load_model("fr3")
    once = spec.narrow(model)
    assert (once.max_acceleration < 10).all() and (once.max_velocity < model.max_velocity).all()
    assert spec.narrow(once).joints == once.joints
    assert DriverSpec().narrow(model).joints == model.joints


def test_the_wrench_becomes_a_load_on_the_flange():
    flange_T_k = pose((0, 0, 0.1), rpy=(0, 0, np.pi / 2))
    pushing_along_k_x = [10, 0, 0, 0, 0, 0]
    assert -wrench_transform(flange_T_k) @ pushing_along_k_x == pytest.approx([0, -10, 0, 1, 0, 0])


@pytest.mark.parametrize("period", [999_900, 1_100_000])
def test_the_steady_clock_follows_the_arm_without_its_jitter(period):
    steady, true = SteadyClock(1_000_000), np.arange(3000) * period
    jitter = np.random.default_rng(0).integers(0, 200_000, 3000)
    times = np.array([steady.advance(int(t)) for t in true + jitter])[1000:]
    assert abs(np.diff(times, 2)).max() < 500 and abs(times - true[1000:]).max() < 500_000
