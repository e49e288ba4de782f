"""How the driver stops the arm, what it says, and how it starts again."""

from dataclasses import replace

import numpy as np
import pytest
from support.driver import START, rig, swing

import ulna
from ulna.common.errors import InputError, UlnaError
from ulna.common.schema import decode
from ulna.driver.spec import DriverSpec
from ulna.kinematics.arm import Tool
from ulna.kinematics.parts import Joint
from ulna.shm.layouts import DriverState, ServoMode

PATH = swing()


def assert_stopped(r, *words):
    (fault,) = r.faults()
    assert all(word in fault for word in ("arm: ", *words)), fault
    assert r.state["driver_state"] == DriverState.FAULT and not r.state["cmd_qd"].any()
    assert np.isfinite(r.column("q")).all()
    r.assert_within_limits()


@pytest.mark.parametrize("steps", [1, 10])
def test_stale_setpoints_brake_within_10_ms_in_a_straight_line(steps):
    with rig(steps=steps) as r:
        r.play(PATH, 0.5)
        speed = r.state["cmd_qd"][:7].copy()
        r.tick(3)
        assert r.state["driver_state"] == DriverState.STALE
        assert abs(r.state["cmd_qd"][0]) < abs(speed[0])
        begun, speed = r.cmd, r.state["cmd_qd"][:7].copy()
        r.tick(100)
        assert np.ptp((r.cmd - begun) / speed) < 1e-9
        assert_stopped(r, "trajectory process")


def test_setpoints_that_return_in_time_are_followed_again():
    with rig() as r:
        r.play(PATH, 0.5)
        r.tick(30)
        r.play(PATH, 1)
        assert r.cmd == pytest.approx(PATH(r.ticks * r.dt), abs=1e-12) and not r.faults()
        r.assert_within_limits()


def test_a_pause_of_the_whole_machine_is_not_a_fault():
    with rig() as r:
        r.play(PATH, 0.5)
        r.ticks += 4000
        r.tick()
        r.play(lambda t: PATH(t - 10), 1)
        assert not r.faults()
        r.assert_within_limits()


def fail(error):
    raise error


@pytest.mark.parametrize(
    ("meddle", "words"),
    [
        (lambda arm: arm.q.put(3, np.nan), ["joint 4", "not finite"]),
        (lambda arm: arm.torque.put(0, np.inf), ["joint 1", "not finite"]),
        (lambda arm: arm.q.put(0, START[0]), ["following error", "joint 1", "5.7 deg"]),
        (lambda arm: setattr(arm, "fresh", False), ["no measurement"]),
        (lambda arm: fail(UlnaError("motor 2 is hot")), ["arm: motor 2 is hot"]),
        (lambda arm: fail(OSError("unplugged")), ["OSError: unplugged"]),
    ],
)
def test_a_faulty_arm_is_stopped_until_a_reset(meddle, words):
    with rig() as r:
        r.play(PATH, 0.5)
        r.arm.meddle = lambda: meddle(r.arm)
        r.play(PATH, 0.5)
        r.arm.meddle, r.arm.fresh, r.arm.torque[:] = lambda: None, True, 0
        r.play(PATH, 0.2)
        assert_stopped(r, *words)
        held = r.cmd
        r.order(resets=1)
        r.tick(50)
        assert r.state["generation"] == 2 and r.state["driver_state"] == DriverState.HOLDING
        assert r.arm.recoveries == 1 and (r.cmd == held).all()
        r.play(lambda t: held + 0.01, 0.3)
        assert r.cmd == pytest.approx(held + 0.01)


def test_a_reset_waits_for_rest_and_starts_from_the_measured_joints():
    with rig() as r:
        r.arm.meddle = lambda: r.arm.q.put(0, START[0])
        while not r.faults():
            r.play(PATH, r.dt)
        r.order(resets=1)
        r.tick(5)
        assert r.state["generation"] == 1
        r.tick(100)
        assert r.state["generation"] == 2 and r.cmd[0] == START[0]


def test_a_fault_that_outlasts_a_reset_is_told_again():
    with rig() as r:
        r.arm.meddle = lambda: fail(UlnaError("still hot"))
        r.tick(5)
        r.order(resets=1)
        r.tick(5)
        assert r.faults() == ["arm: still hot"] * 2 and r.state["generation"] == 1


@pytest.mark.parametrize("field", ["goal_q", "goal_qd"])
def test_a_setpoint_that_is_not_finite(field):
    with rig() as r:
        r.play(PATH, 0.5)
        r.goal.data[field][4] = np.nan
        r.goal.publish(r.ticks * r.timing.servo)
        r.tick()
        r.play(PATH, 0.5)
        assert_stopped(r, "joint 5", "not finite")


def test_a_failed_joint_is_passed_on_and_the_run_goes_on():
    with rig() as r:
        r.arm.measured["failed_joints"] = 1
        r.arm.meddle = lambda: r.arm.q.put(0, START[0])
        r.play(PATH, 1)
        assert r.state["failed_joints"] == 1 and not r.faults()


def test_a_halt_that_the_trajectory_ignores():
    with rig() as r:
        r.order(halt=True)
        r.play(PATH, 1)
        assert not r.faults()
        r.play(PATH, 1.5)
        assert_stopped(r, "had not stopped")


def test_late_setpoints_do_not_restart_an_arm_that_has_come_to_rest_in_a_stop():
    with rig(timeout=1.0) as r:
        r.play(PATH, 0.5)
        r.tick(200)
        r.order(halt=True)
        rest, generation = r.cmd, r.state["generation"]
        assert r.state["driver_state"] == DriverState.STALE and not r.state["cmd_qd"].any()
        r.send(rest + 0.05)
        r.tick(40)
        assert (r.cmd == rest).all() and r.state["generation"] == generation + 1 and not r.faults()
        r.order(halt=False, resets=1)
        r.play(lambda t: rest + 0.01, 0.5)
        assert r.cmd == pytest.approx(rest + 0.01)


def test_late_setpoints_in_a_stop_do_not_begin_a_rails_compensation_again():
    model = ulna.load_model("k1207").on_rail(Joint("rail", -1, 1, 0.3, 1.0, 10.0), (1, 0, 0))
    with rig(model, start := np.append(0.0, START), on_rail=True, timeout=1.0) as r:
        r.order(halt=True)
        for tick in range(80):
            r.rail.data["ready"] = True
            r.rail.publish(r.ticks * r.timing.servo)
            if not 40 < tick < 60:
                r.send(start)
            r.tick()
        assert DriverState.STALE in r.column("driver_state") and r.state["generation"] == 1


def test_an_arm_that_braked_while_the_driver_was_frozen():
    with rig() as r:
        r.play(PATH, 0.5)
        r.ticks += 400
        r.arm.measured["seq"], r.arm.measured["braked"] = 400, True
        r.play(PATH, 0.5)
        assert_stopped(r, "driver process stalled for 1000 ms")


def test_a_start_far_outside_the_range_is_refused():
    with rig(start=np.where(np.arange(7) == 1, 0.5, START)) as r:
        r.play(PATH, 0.1)
        assert_stopped(r, "joint 2", "28.6 deg")
        assert r.cmd[1] == 0.5


def lowest(model, q):
    poses = model.link_poses(q)
    return min(
        (poses[i] @ (*end, 1))[2] - capsule.radius
        for i, link in enumerate(model.links[2:], 2)
        for capsule in link.capsules
        for end in (capsule.start, capsule.end)
    )


@pytest.mark.parametrize("seed", range(4))
def test_it_brakes_before_the_floor_and_may_then_move_away(seed):
    model = replace(ulna.load_model("k1207"), floor=-0.45)
    dive = START + np.random.default_rng(seed).uniform(-0.3, 0.3, 7) + [0, -1.5, 0, 1, 0, 0, 0]
    with rig(model, tool=Tool(position=(0, 0, 0.15))) as r:
        r.play(lambda t: dive, 2)
        assert_stopped(r, "floor")
        gap = min(lowest(r.arm.arm.equipped, q) for q in r.column("cmd")[::4]) + 0.45
        assert 0 <= gap < 0.02
        r.order(resets=1)
        r.tick(2)
        held = r.cmd
        r.play(lambda t: held + np.array([0, 0.3, 0, 0, 0, 0, 0]), 1)
        assert len(r.faults()) == 1 and r.cmd[1] == pytest.approx(held[1] + 0.3)


def test_links_that_stand_on_the_floor_may_turn():
    model = replace(ulna.load_model("fr3"), floor=0.15)
    with rig(model, model.home) as r:
        r.play(swing(np.array(model.home), size=0.1), 2)
        assert not r.faults()


def test_the_rail_is_measured_by_its_device():
    model = ulna.load_model("k1207").on_rail(Joint("rail", 0, 2, 0.3, 1.0, 10.0), (1, 0, 0))
    start = np.array([0.5, *START])
    path = swing(start, size=0.1)
    with rig(model, start, on_rail=True) as r:
        r.tick(4000)
        assert r.state["seq"] == 0 and not r.faults() and len(r.arm.q) == 7

        def report(position, speed):
            r.rail.data["ready"] = True
            r.rail.data["rail_position"], r.rail.data["rail_speed"] = position, speed
            r.rail.publish(r.ticks * r.timing.servo)

        report(0.5, 0)
        r.tick()
        begun = r.ticks * r.dt
        for _ in range(60):
            report(r.cmd[0] - 0.02, r.state["cmd_qd"][0])
            r.play(lambda t: path(t - begun), 0.01)
        assert r.state["q"][0] == pytest.approx(r.cmd[0] - 0.02, abs=3e-4) and not r.faults()
        r.play(lambda t: path(t - begun), 0.5)
        assert_stopped(r, "rail")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"backend": "frank"}, "Did you mean 'franka'"),
        ({"backend": "no_such_module:Arm"}, "PYTHONPATH"),
        ({"backend": "json:JSONDecoder"}, "subclass"),
        ({"timeout": 0}, "at least 0.01"),
    ],
)
def test_bad_settings(table, words):
    with pytest.raises(InputError, match=words):
        assert decode(table, DriverSpec).hardware


def test_a_users_back_end_counts_as_hardware():
    assert DriverSpec(backend="support.driver:Puppet").hardware
    assert not DriverSpec(backend="Ideal").hardware and not DriverSpec(backend="ideal").simulated
    assert DriverSpec(backend="Sim").simulated


@pytest.mark.parametrize("setting", ["position", "velocity"])
@pytest.mark.parametrize("unknown", [2, 3, -1])
def test_an_unknown_mode_is_a_fault_and_the_arm_brakes_in_the_last_one(unknown, setting):
    with rig(mode=setting) as r:
        r.goal.data["servo_mode"] = ServoMode.VELOCITY
        r.play(PATH, 0.5)
        r.goal.data["servo_mode"] = unknown
        r.play(PATH, 0.0025)
        assert r.state["driver_state"] == DriverState.FAULT
        r.play(PATH, 0.5)
        assert r.arm.by_velocity
        assert_stopped(r, f"unknown servo mode, {unknown}")
