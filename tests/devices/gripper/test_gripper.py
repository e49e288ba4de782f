import numpy as np
import pytest
from support.devices import Bench, served, times

from ulna.devices import modbus
from ulna.devices.gripper import driver as gripper
from ulna.devices.spec import Gripper
from ulna.shm.layouts import GRIPPER, SIM_GRIPPER, Level


def test_frames_match_the_manuals_examples():
    close = modbus.write_request(9, gripper.REQUEST_REGISTER, bytes([9, 0, 0, 255, 255, 255]))
    assert close == bytes.fromhex("09 10 03E8 0003 06 0900 00FF FFFF 4229")
    assert modbus.read_request(9, gripper.STATUS_REGISTER, 3) == bytes.fromhex("090407D00003B1CE")
    (frame,) = gripper.splitter(9).feed(bytes.fromhex("09 04 06 B900 00FF BD00 5C9A"))
    status = gripper.Status(*frame[3:9])
    assert (status.stage, status.fingers, status.position) == (3, gripper.MET_CLOSING, 189)


def test_a_2f85_is_open_at_3_counts_and_shut_at_230():
    widths = [gripper.width_of(count, Gripper()) for count in (0, 3, 123, 230, 255)]
    assert widths == pytest.approx([0.085, 0.085, 0.04, 0, 0], abs=1e-4)
    assert [gripper.request_for(width, Gripper()) for width in (0.085, 0.04, 0)] == [0, 123, 255]


def test_position_speed_and_force_reach_the_fingers():
    with Bench(gripper={}) as bench:
        bench.run(0.1).grip(0.035, speed=0.05, force=100)
        records, goal = bench.run(1.4).records(GRIPPER), bench.latest(SIM_GRIPPER)
    assert [goal["speed"], goal["force"]] == pytest.approx([0.05, 100], rel=0.01)
    answered = records[records["goal_seq"] == 1]
    assert answered["gripper_moving"][0], "a stale 'arrived' would end the step at once"
    assert times(answered[answered["gripper_moving"]])[-1] == pytest.approx(1.15, abs=0.06)
    assert answered["gripper_width"][-1] == pytest.approx(0.035, abs=0.0004)
    assert not records["gripper_holding"].any()


def test_an_object_is_detected_and_let_go():
    with Bench(gripper={"counts": [12, 250]}) as bench:
        bench.world.object_width = 0.04
        bench.grip(0.0)
        state = bench.run(0.6).latest(GRIPPER)
        assert state["gripper_holding"] and not state["gripper_moving"]
        assert state["gripper_width"] == pytest.approx(0.04, abs=0.0004)
        bench.grip(0.085)
        state = bench.run(1.2).latest(GRIPPER)
        assert (state["goal_seq"], state["gripper_holding"], state["gripper_width"]) == (
            2,
            0,
            0.085,
        )


@pytest.mark.parametrize("wrong", ["silence", "torn", "bad_checksum", "unplug", "delay", "frozen"])
def test_a_goal_given_during_trouble_is_reached_afterwards(wrong):
    with Bench(gripper={"misbehave": [{"type": wrong, "at": 0.1, "duration": 0.7}]}) as bench:
        bench.run(0.2).grip(0.05)
        records = bench.run(1.7).records(GRIPPER)
        assert not bench.said(Level.FAULT)
        assert ("arm: the gripper" in bench.said()) == (wrong not in ("delay", "frozen"))
    assert (records["gripper_width"] > 0.0495).all()
    assert (records["goal_seq"][-1], records["gripper_moving"][-1]) == (1, False)
    assert records["gripper_width"][-1] == pytest.approx(0.05, abs=0.0004)


def test_a_port_that_closes_as_the_run_ends_is_not_called_unplugged():
    with Bench(gripper={"misbehave": [{"type": "unplug", "at": 0.2}]}) as bench:
        bench.run(0.19).halt("quit")
        assert "unplugged" not in bench.run(0.3).said()
        assert not bench.clock.loops["gripper"].connected


def test_a_width_that_the_fingers_cannot_have_reached_is_not_published():
    with Bench(gripper={"misbehave": [{"type": "jump", "at": 0.1, "duration": 0.1}]}) as bench:
        assert (bench.run(0.4).records(GRIPPER)["gripper_width"] == 0.085).all()
        assert "jumped" in bench.said()


def test_a_halt_stops_the_fingers_and_a_reset_does_not_restart_them():
    with Bench(gripper={}) as bench:
        bench.grip(0.0, speed=0.02)
        bench.run(0.3).halt()
        stopped = bench.run(0.5).latest(GRIPPER)["gripper_width"]
        bench.reset()
        assert 0.075 < stopped == bench.run(1.0).latest(GRIPPER)["gripper_width"]


def test_a_major_fault_is_named_and_only_a_reset_activates_again():
    with Bench(gripper={"misbehave": [{"type": "alarm", "at": 0.5, "duration": 0.05}]}) as bench:
        bench.grip(0.04)
        assert times(bench.run(1.0).records(GRIPPER))[-1] < 0.53
        assert bench.said(Level.FAULT).count("arm: the gripper drew too much current") == 1
        assert bench.latest(SIM_GRIPPER)["width"] == pytest.approx(0.04, abs=0.0004)
        bench.reset()
        assert bench.run(2.5).latest(GRIPPER)["gripper_width"] > 0.084
        bench.grip(0.07)
        assert bench.run(3.0).latest(GRIPPER)["gripper_width"] == pytest.approx(0.07, abs=0.0004)


def test_a_goal_that_is_not_a_number_moves_nothing():
    with Bench(gripper={}) as bench:
        bench.grip(np.nan)
        assert not bench.run(0.2).latest(SIM_GRIPPER)["seq"]


def test_pyrobotiqgripper_drives_the_emulator_and_our_driver_activates_it_again():
    from pyrobotiqgripper import RobotiqGripper

    with served(gripper={}) as far:
        far.world.object_width = 0.05
        client = RobotiqGripper(com_port=far.plug("gripper"))
        try:
            client.activate()
            client.move(60)
            assert (client.position(), client.objectDetection()) == (60, gripper.ARRIVED)
            client.close()
            assert (client.position(), client.objectDetection()) == (96, gripper.MET_CLOSING)
            far.world.object_width = 0.0
            for request, stop in ((0, 3), (255, 230)):
                client.move(request)
                assert (client.position(), client.objectDetection()) == (stop, gripper.ARRIVED)
            client.reset()
        finally:
            client.disconnect()
        with Bench(preview=False, gripper={"port": far.plug("gripper")}) as bench:
            bench.run_while(lambda: bench.latest(GRIPPER)["gripper_width"] < 0.08)
            assert not bench.said(Level.FAULT)
