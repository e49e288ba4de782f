"""Any arm that ros2_control exposes, through its joint states and a forward command controller."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ulna.common.errors import InputError, UlnaError
from ulna.common.ros import setup
from ulna.driver.backends.base import Backend
from ulna.driver.settings import Settings
from ulna.kinematics.arm import Arm
from ulna.shm.process import Timing

PATIENCE = 5.0  # s to wait for each thing that the other side must provide
SHORT_PATIENCE = 2.0  # and for each that it may lack
_WATCH = 0.25  # s between looks at the controller
_REPEAT = 0.1  # s for which the last command is repeated, since any one message may be lost
_SLOWEST = 0.041  # s between joint states
_POLL = 0.01  # s
_MOVED = 0.1  # of the following error limit: how far a joint at rest may leave its command
_STILL = 0.02  # rad/s or m/s


class Ros2(Backend):
    lag = 0.05

    @classmethod
    def check(cls, arm: Arm, spec: Settings, timing: Timing) -> None:
        if spec.mode == "velocity" and not spec.watchdog:
            problem = "a forward velocity controller keeps the arm moving for ever if Ulna dies"
            cure = "Use position mode. If something stops the arm when commands cease, set "
            raise InputError(problem, cure + "watchdog = true.", key="driver.mode")
        count = arm.model.n - arm.on_rail
        for key in ("joint_names", "controller_joints"):
            if (names := getattr(spec, key)) and not len(names) == len(set(names)) == count:
                cure = f"Name each of the arm's {count} joints once."
                raise InputError(f"has {len(names)} names", cure, key=f"driver.{key}")
        if spec.address:
            cure = "Remove it. To reach another machine, name this one's network interface."
            raise InputError("means nothing to ROS 2", cure, key="driver.address")
        _topics(spec)
        if not timing.preview:
            setup.check_library("driver.backend")
            setup.domain_id(spec.domain, "driver.domain")
            setup.check_interface(spec.interface, "driver.interface")

    def open(self) -> None:
        from ulna.common.ros.participant import Participant

        # DDS starts its threads here, so they keep ordinary priority and may use any core.
        self._ros = Participant(self.spec.domain, self.spec.interface)
        try:
            self._connect()
        except UlnaError as error:
            self._ros.close()
            raise InputError(f"{self.arm.name}: {error}") from None
        self._by_velocity = self.spec.mode == "velocity"  # a setpoint cannot change the controller
        self._sent = np.full_like(self.cmd, np.nan)
        self._least_gap = self._sent.copy()  # from each joint to its command, since the last one
        sliding, spec = self.arm.model.prismatic[self.joints], self.spec
        self._limit = np.where(sliding, spec.prismatic_following_error, spec.following_error)
        self._repeats = self._ticks = self._age = 0

    def read(self, now: int) -> bool:
        """Between states the joints are extrapolated, until the third in a row is overdue."""
        states = self._states
        self._age = 0 if states.update() else self._age + 1
        self._ticks += 1
        if self._ticks % math.ceil(_WATCH / self.period) == 0:
            self._controller.watch()
        age = self._age * self.period
        if age > self._longest_gap:
            return False
        self.q[:], self.qd[:] = states.position + age * states.velocity, states.velocity
        self.torque[:] = states.effort
        return True

    def write(self, now: int) -> None:
        """An arm at rest is sent no positions, since its controller keeps the last.

        Otherwise an arm that was moved by hand would jump back when its controller was restarted.
        """
        if self._by_velocity:
            self._controller.send(self.cmd_qd)
            return
        if (self.cmd != self._sent).any():
            if not self._repeats:
                self._refuse_a_jump()
            self._sent[:], self._repeats = self.cmd, math.ceil(_REPEAT / self.period)
        gap = abs(self.q - self._sent)
        self._least_gap = gap if self._repeats else np.minimum(self._least_gap, gap)
        if self._repeats:
            self._repeats -= 1
            self._controller.send(self._sent)

    def recover(self) -> None:
        """Nothing more is written until a state arrives, and no old position ever again."""
        self._stop()
        self._sent[:], self._repeats = np.nan, 0
        self._states.forget_turns()
        self._controller.watch()

    def close(self) -> None:
        try:
            for _ in range(round(_REPEAT / _POLL)):
                self._stop()
                if self._states.update() and self._is_stuck():
                    self._sent[:], self._repeats = self._states.position, 1
                time.sleep(_POLL)
        finally:
            self._ros.close()

    def _stop(self) -> None:
        if self._by_velocity:
            self._controller.send(np.zeros_like(self.cmd))
        elif self._repeats:
            self._controller.send(self._sent)

    def _refuse_a_jump(self) -> None:
        """A forward controller takes a command in one step. Sag and lag were there all along."""
        moved = (abs(self.q - self._sent) - self._least_gap) / self._limit
        if moved.max() > _MOVED:
            raise UlnaError(
                f"joint {self.joints.start + moved.argmax() + 1} was moved while the arm was at "
                "rest, and would jump back. Reset, to go on from where it is. If the arm is only "
                "soft, raise driver.following_error."
            )

    def _is_stuck(self) -> bool:
        """Whether the arm stands far from its command, to which it would leap when it is freed."""
        far = (abs(self._states.position - self._sent) / self._limit).max() > 1
        return bool(far and abs(self._states.velocity).max() < _STILL)

    def _connect(self) -> None:
        from ulna.driver.backends.ros2_controller import Controller
        from ulna.driver.backends.ros2_states import JointStates

        spec, joints = self.spec, self.arm.model.joints[self.joints]
        names = [spec.joint_prefix + name for name in spec.joint_names or [j.name for j in joints]]
        node, topic = _topics(spec)
        self._controller = controller = Controller(self._ros, node)
        self._states = states = JointStates(self._ros, topic, names, joints, spec.effort)
        if not _wait(controller.subscribers, PATIENCE):
            raise UlnaError(
                f"no controller listens on {node}/commands in ROS domain {self._ros.domain}, on "
                f"the interface '{spec.interface}'. Start it, or set controller, namespace, domain "
                "or interface in driver. It must use Fast DDS or Cyclone DDS, not Zenoh."
            )
        confirmed = self._learn_order(names)
        state = _wait(controller.ask_state, SHORT_PATIENCE)
        if not _wait(lambda: states.find(controller.subscribers()), PATIENCE):
            raise UlnaError(states.why_not_found())
        controller.bind(states.process)
        controller.watch()
        wanted = [f"{names[j]}/{spec.mode}" for j in controller.order]
        if confirmed and state and (claims := controller.claims(len(names))) != wanted:
            raise UlnaError(
                f"{node} commands {', '.join(claims)}, which is not what its parameters say. If "
                "they were changed after it was configured, unload it and load it again."
            )
        if not state:
            self._warn(f"no controller manager says whether {node} is active. Make sure of it.")
        if spec.mode == "velocity":
            self._warn("if Ulna dies, only your watchdog stops this arm.")
        self._learn_rate(topic)

    def _learn_order(self, names: list[str]) -> bool:
        """Returns whether the controller itself has confirmed the order."""
        controller, given = self._controller, list(self.spec.controller_joints)
        node, mode = controller.node, self.spec.mode
        answer = _wait(controller.ask_parameters, SHORT_PATIENCE if given else PATIENCE)
        if not (answer or given):
            raise UlnaError(
                f"{node} does not tell its joints and interface_name. If it is a forward {mode} "
                "controller, copy its list of joints, in order, to driver.controller_joints."
            )
        order, interface = answer or (given, mode)
        if interface != mode:
            raise UlnaError(
                f"{node} commands {interface}, and the driver's mode is {mode}. Name a forward "
                f"{mode} controller in driver.controller."
            )
        if given and given != order:
            raise UlnaError(
                f"driver.controller_joints is not the list that {node} has. Remove it: the list is "
                + ", ".join(order)
            )
        if sorted(order) != sorted(names):
            raise UlnaError(
                f"{node} has other joints than the model. {_cure_for_names(order, names)} It has "
                f"{', '.join(order)}; the model has {', '.join(names)}."
            )
        if not answer:
            self._warn(f"{node} does not confirm its joints' order, or that it commands {mode}.")
        controller.order = [names.index(name) for name in order]
        return bool(answer)

    def _learn_rate(self, topic: str) -> None:
        period = _wait(self._states.measure_period, PATIENCE)
        if not period or period > _SLOWEST:
            raise UlnaError(
                f"{topic} comes at under 25 Hz, or its stamps stand still. Raise the update_rate "
                "of the controller manager and its joint state broadcaster."
            )
        self._longest_gap = 3 * period + 0.01
        if period < 0.9 * self.period and self.spec.mode == "position":
            self._warn(
                f"the arm runs at {1 / period:.0f} Hz and is commanded at {1 / self.period:.0f} "
                "Hz, so it will move in steps. Raise rate under [control] to match."
            )

    def _warn(self, text: str) -> None:
        self.driver_log.warn(0, f"{self.arm.name}: {text}")


def _topics(spec: Settings) -> tuple[str, str]:
    """The full names of the controller's node and of the joint states."""
    setup.full_name("node", spec.namespace, "driver.namespace")
    controller = spec.controller or f"forward_{spec.mode}_controller"
    return (
        setup.full_name(controller, spec.namespace, "driver.controller"),
        setup.full_name(spec.joint_states, spec.namespace, "driver.joint_states"),
    )


def _cure_for_names(theirs: list[str], ours: list[str]) -> str:
    if len(theirs) != len(ours):
        return f"Give it exactly the arm's {len(ours)} joints."
    for prefix in (name.removesuffix(ours[0]) for name in theirs):
        if sorted(prefix + name for name in ours) == sorted(theirs):
            return f'Set driver.joint_prefix = "{prefix}".'
    return "List its names in driver.joint_names, from the base to the hand."


def _wait(attempt: Callable[[], Any], seconds: float) -> Any:
    """The first true result, or None. Attempts are counted, so a pause of the machine costs one."""
    for _ in range(round(seconds / _POLL)):
        if result := attempt():
            return result
        time.sleep(_POLL)
    return None
