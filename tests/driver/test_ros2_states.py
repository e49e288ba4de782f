"""The ros2 back end tick by tick. Within one process DDS delivers at once, so nothing is timed."""

import gc
import math
import sys
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from cyclonedds.domain import DomainParticipant
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic
from support import ros_namespace
from support.driver import START, rig, swing
from support.namespace import enter

import ulna
from ulna.common.ros.messages import Float64MultiArray, Header, JointState, stamp
from ulna.common.ros.participant import Participant
from ulna.driver.backends.ros2 import Ros2
from ulna.driver.backends.ros2_controller import Controller
from ulna.driver.backends.ros2_states import JointStates
from ulna.shm.layouts import DriverState

NAMES = list("abcdefg")


class Looped(Ros2):
    """Its states come from the test, at 100 Hz, and its commands go to a list."""

    def _connect(self):
        joints = self.arm.model.joints[self.joints]
        self.sent, self.writer = [], self._ros.writer("/states", JointState)
        self._controller = SimpleNamespace(send=lambda v: self.sent.append(+v), watch=lambda: None)
        self._states = JointStates(self._ros, "/states", NAMES, joints, self.spec.effort)
        self.publish(1.0, self.arm.start[self.joints], effort=[1.0] * 7)
        assert self._states.find({0: self._ros.dds.guid})
        for k in range(1, 20):
            self.publish(1 + k / 100, self.arm.start[self.joints], effort=[1.0] * 7)
        self._learn_rate("/states")

    def publish(self, t, q, qd=(), effort=(), names=NAMES):
        values = (np.array(each, float)[::-1].tolist() for each in (q, qd, effort))
        self.writer.write(JointState(Header(stamp(t), ""), names[::-1], *values))


@contextmanager
def looped(*arm, **settings):
    with rig(*arm, backend="__main__:Looped", **settings) as made:
        try:
            yield made, made.arm
        finally:
            made.loop.close()


def test_states_commands_and_silence(tmp_path):
    ros_namespace.run(__file__, cwd=tmp_path)


def check_slow_and_lost_states_are_bridged_and_silence_is_not():
    with looped() as (driver, arm):
        path = swing()
        for k in range(100):
            if k % 10 not in (4, 5):
                arm.publish(2 + k / 100, driver.cmd)  # with no velocities
            driver.play(path, 0.01)
        assert (driver.column("driver_state")[2:] == DriverState.FOLLOWING).all()
        assert abs(driver.column("q") - driver.column("cmd")).max() < 0.004
        assert abs(driver.column("qd") - driver.column("cmd_qd")).max() < 0.1
        assert np.isnan(driver.state["external_torque"])  # efforts are not believed unasked

        driver.play(path, 0.045)
        assert driver.state["driver_state"] == DriverState.STALE and not driver.faults()
        driver.play(path, 0.1)
        assert "no measurement came from the arm" in driver.faults()[0]
        driver.tick(400)
        driver.assert_within_limits()
        assert (np.array(arm.sent[-40:]) == driver.cmd).all()
        count = len(arm.sent)
        driver.tick(100)
    assert len(arm.sent) == count  # nothing at rest, nor on closing


def check_only_a_newer_state_of_the_whole_arm_is_taken():
    with looped(effort=True) as (_, arm):

        def reads(t, shift, **more):
            arm.publish(t, START + shift, np.zeros(7), range(7), **more)
            arm.read(0)
            return np.allclose(arm.q, START + shift)

        assert reads(10.0, 0.01) and arm.torque.tolist() == list(range(7))
        assert not reads(10.0, 0.02) and not reads(9.9, 0.02) and not reads(9.95, 0.02)
        assert not reads(5.0, 0.02) and reads(10.01, 0.03)
        assert not reads(10.02, 0.04, names=[*NAMES[1:], "other"])
        assert not reads(10.02, 0.04, names=[*NAMES, "other"])  # a position is missing
        assert not reads(3.0, 0.05) and reads(3.01, 0.05)  # the clock was set back
        assert reads(0.0, 0.06)  # no stamps


def check_an_endless_joint_does_not_wrap_and_nan_is_a_fault():
    model = ulna.load_model("k1207")
    endless = replace(model.joints[4], lower=-math.inf, upper=math.inf)
    model = replace(model, joints=(*model.joints[:4], endless, *model.joints[5:]))
    with looped(model) as (driver, arm):
        arm.publish(2.0, START + np.eye(7)[4] * (math.tau - 0.01))
        driver.tick()
        assert np.isclose(driver.state["q"][4], -math.pi - 0.01)
        arm.publish(2.01, START * np.nan)
        driver.tick()
        assert "not finite" in driver.faults()[0]
        reset(driver)  # it may really have turned, so the arm's own reading counts
        arm.publish(2.02, START + np.eye(7)[4] * (math.tau - 0.01), np.zeros(7))
        driver.tick()
        assert np.isclose(arm.sent[-1][4], math.pi - 0.01)


def live(driver, arm, q, seconds, path=lambda t: START):
    """The arm reports `q()`, at 100 Hz."""
    for _ in range(round(seconds * 100)):
        arm.publish(2 + driver.ticks * driver.dt, q(), np.zeros(7))
        driver.play(path, 0.01)


def reset(driver):
    driver.order(resets=driver.control.data["resets"] + 1)
    driver.tick()


def check_an_arm_that_was_moved_at_rest_does_not_jump_back_but_may_sag():
    for moved in (0.0, 0.05):
        with looped() as (driver, arm):
            live(driver, arm, lambda: START - 0.03, 0.2)
            count, there = len(arm.sent), START - 0.03 - moved * np.eye(7)[2]
            live(driver, arm, lambda q=there: q, 0.1)
            live(driver, arm, lambda q=there: q, 0.05, swing(delay=0.3))
            if not moved:
                assert len(arm.sent) > count and not driver.faults()
                continue
            assert len(arm.sent) == count and "joint 3 was moved" in driver.faults()[0]
            reset(driver)
            live(driver, arm, lambda q=there: q, 0.01, lambda t, q=there: q)
            assert np.allclose(arm.sent[count:], there) and len(driver.faults()) == 1


def check_a_refused_reset_leaves_no_old_position_to_send():
    def inactive():
        raise ulna.UlnaError("it is inactive")

    with looped() as (driver, arm):
        live(driver, arm, lambda: driver.cmd, 0.2, swing())
        arm._controller.watch = inactive
        while not driver.faults():
            live(driver, arm, lambda: driver.cmd, 0.01, swing())
        reset(driver)  # while it brakes
        live(driver, arm, lambda: driver.cmd, 0.3)
        arm.sent.clear()
        live(driver, arm, lambda: START + 0.2, 0.1)  # another controller has moved it
        arm._controller.watch = lambda: None
        reset(driver)
        live(driver, arm, lambda: START + 0.2, 0.01, lambda t: START + 0.2)
        assert arm.sent and np.allclose(arm.sent, START + 0.2)


def check_a_stuck_arm_is_left_with_its_own_position():
    with looped() as (driver, arm):
        live(driver, arm, lambda: START, 0.7, swing())
        assert "following error" in driver.faults()[0] and abs(arm.sent[-1] - START).max() > 0.1
        arm.publish(9.0, START, np.zeros(7))
    assert np.allclose(arm.sent[-1], START)


def check_velocities_end_with_zero_and_nothing_grows():
    with looped(mode="velocity", watchdog=True) as (driver, arm):
        gc.disable()
        for k in range(1500):
            if k == 500:
                blocks = sys.getallocatedblocks()
            arm.sent.clear()
            arm.publish(2 + k / 100, START + 0.01)
            driver.send(START)
            driver.loop.tick(k * 2_500_000)
        assert sys.getallocatedblocks() - blocks < 200
        assert (arm.sent[-1] < 0).all()
    assert len(arm.sent) > 5 and not np.any(arm.sent[1:])


def check_watching_the_controller_grows_nothing():
    with Participant() as ros:
        controller, other = Controller(ros, "/arm"), DomainParticipant(ros.domain)
        reader = DataReader(other, Topic(other, "rt/arm/commands", Float64MultiArray))
        controller.bind(reader.participant.guid)
        gc.disable()
        blocks = sys.getallocatedblocks()
        for _ in range(500):
            controller.watch()
            controller.send(START)
        assert sys.getallocatedblocks() - blocks < 400


if __name__ == "__main__":
    enter()
    for name, check in list(globals().items()):
        if name.startswith("check_"):
            check()
