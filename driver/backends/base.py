"""The interface between the driver and an arm."""

import math
from typing import Any, NamedTuple

import numpy as np

from ulna.driver.settings import Settings
from ulna.kinematics.arm import Arm
from ulna.shm.bus import Bus, Log
from ulna.shm.layouts import FORCE, SERVO, SIM_STATE, ServoMode
from ulna.shm.process import Timing


class Limits(NamedTuple):
    """What the driver holds the arm's joints to. Each is an array that `restrict` may tighten."""

    lower: Any  # the joints' least positions, in rad or m
    upper: Any  # their greatest positions
    velocity: Any  # their speed limits, per s
    acceleration: Any  # their acceleration limits, per s²
    # At a distance d from the end of its range, a joint's speed towards that end is at most
    # sqrt(2 approach d + creep^2) - creep. Where creep is 0, only the need to brake limits it.
    approach: Any
    creep: Any  # per s: see `approach`


class Backend:
    """One arm. Each tick the driver calls `read`, works out a safe command, and calls `write`.

    `q`, `qd` and `torque` are measured, and `cmd`, `cmd_qd` and `cmd_torque` commanded, in SI
    units. These arrays have an entry for each of the arm's own `joints` (a rail is not among them).
    Fill them in place. An exception from `read`, `write`, `wait` or `recover` latches a fault with
    its text.

    `arm` has the name and the model, and `spec` the scenario's `driver` table. `period` is the
    tick's, in s, and `now` is in ns since the run began. See docs/backends.md.
    """

    hardware = True  # it can move something real, so a run needs --real
    provides_force = False  # `read` calls `report_force`
    takes_torque = False  # `write` can send `cmd_torque`, and the arm holds still if they cease
    # `cmd_torque` includes gravity. If the arm itself adds what holds up its links and its tool,
    # set this, and the driver leaves that out. The weight of a held object is always included.
    compensates_gravity = False
    max_torque_rate = math.inf  # N m/s that the control unit accepts
    lag = 0.0  # s by which the joints may trail their command: the default of `driver.lag`
    own_clock = False  # `wait` sets the pace, in place of the driver's timer
    backlog = 0  # with `own_clock`: cycles that the arm has already run, after this tick's
    driver_log: Log  # `driver_log.warn(now, text)` tells the user; it is set before `open`

    def __init__(self, bus: Bus, arm: Arm, spec: Settings, timing: Timing, force: bool) -> None:
        self.bus, self.arm, self.spec = bus, arm, spec
        self.period = timing.servo / 1e9
        self.measured = np.zeros(1, SIM_STATE.dtype)[0]
        self.command = np.zeros(1, SERVO.dtype)[0]
        self.joints = own = slice(int(arm.on_rail), arm.model.n)
        self.q, self.qd, self.torque = (self.measured[name][own] for name in ("q", "qd", "torque"))
        self.cmd, self.cmd_qd = self.command["q"][own], self.command["qd"][own]
        self.cmd_torque = self.command["torque"][own]
        self._force = bus.writer(arm.name, FORCE) if force else None

    @classmethod
    def check(cls, arm: Arm, spec: Settings, timing: Timing) -> None:
        """Raise InputError if the scenario does not suit this arm. It runs in the master."""

    @classmethod
    def restrict(cls, limits: Limits) -> None:
        """Tighten the model's limits to what the control unit accepts. It must be idempotent."""

    def open(self) -> None:
        """Connect, without moving. It runs in the driver's process, before real time begins."""

    def wait(self) -> None:
        """With `own_clock`: block until the arm wants its next command."""

    def read(self, now: int) -> bool:
        """Fill `q`, `qd` and `torque`. Return False if nothing new has arrived."""
        raise NotImplementedError(f"{type(self).__name__} must define read")

    def write(self, now: int) -> None:
        """Send `cmd`; or `cmd_qd` if `by_velocity`; or `cmd_torque` if `by_torque`.

        The first command is the measured posture, or the torque that holds it. In torque mode
        `cmd_torque` is always valid, and within its limits. `by_torque` is false only while
        measurements are missing: an arm that can change modes then holds `cmd` instead.
        """
        raise NotImplementedError(f"{type(self).__name__} must define write")

    def recover(self) -> None:
        """The operator has reset a fault: clear the arm's errors. The arm is at rest."""

    def close(self) -> None:
        """Leave the arm stopped, and disconnect."""

    @property
    def by_velocity(self) -> bool:
        """Whether `write` is to send `cmd_qd`."""
        return int(self.command["mode"]) == ServoMode.VELOCITY

    @property
    def by_torque(self) -> bool:
        """Whether `write` is to send `cmd_torque`."""
        return int(self.command["mode"]) == ServoMode.TORQUE

    def report_force(self, now: int, wrench: Any, compensated: bool) -> None:
        """Publish the load on the tool, in the flange frame, unless the arm has its own sensor."""
        if self._force:
            self._force.data["sensor"], self._force.data["compensated"] = wrench, compensated
            self._force.publish(now)
