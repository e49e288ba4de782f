"""Cancels the lag of an arm's rail.

The arm's *nominal* resolver shares the motion among all the joints as if the rail were perfect, and
that gives the rail's command. A second resolver, whose rail never moves, then finds the arm's
joints that put the hand in the same place with the rail where it really is.
"""

import math

import numpy as np

from ulna.kinematics.arm import Arm
from ulna.kinematics.redundancy import pack
from ulna.kinematics.tick_resolver import TickResolver
from ulna.shm.process import SECOND
from ulna.trajectory.records import forward_kinematics

_BANDWIDTH = 70.0  # 1/s, of each of three filters that take the steps out of the measurement


class RailCompensator:
    def __init__(self, arm: Arm, nominal: TickResolver, dt: float) -> None:
        model = arm.equipped
        self._nominal, self._dt = nominal, dt
        self._axis = model.link_poses(arm.start)[1, :3, 2]
        self._home = float(np.clip(0.0, model.lower[0], model.upper[0]))
        self._posture, self._pose = arm.start.copy(), np.eye(4)
        self._arm = TickResolver(model, arm.start, dt, pack(None, model), floor=model.floor)
        self._place_tip = forward_kinematics(model)
        self._gain = 1.0 - math.exp(-_BANDWIDTH * dt)
        self._first = self._second = self._third = self.lag = 0.0
        self.q, self.qd = arm.start.copy(), np.zeros(model.n)

    def reset(self) -> None:
        self.q[:], self.qd[:] = self._nominal.q, self._nominal.qd
        self._posture[:] = self._nominal.q
        self._posture[0] = self._home
        self._arm.reset(self._posture)
        self._arm.fail(0, self._home)
        self._first = self._second = self._third = self.lag = 0.0

    def update(self, now: int, state: np.void, cancel: bool) -> None:
        """Follow the nominal resolver's newest step. Without `cancel`, copy its joints."""
        nominal = self._nominal
        ahead = (now - int(state["stamp"])) / SECOND + self._dt
        measured = state["q"][0] + state["qd"][0] * min(ahead, 0.1)
        self._first += self._gain * (nominal.q[0] - measured - self._first)
        self._second += self._gain * (self._first - self._second)
        self._third += self._gain * (self._second - self._third)
        self.lag = 3.0 * self._second - 2.0 * self._third  # m; this sum undoes the filters' delay
        self._posture[1:] = nominal.q[1:]
        if cancel:
            self._place_tip(self._posture, self._pose)
            self._pose[:3, 3] += self.lag * self._axis
            self._arm.advance(self._pose, math.nan, None, self._posture)
        else:
            self._arm.follow(self._posture)
        self.q[:], self.qd[:] = self._arm.q, self._arm.qd
        self.q[0], self.qd[0] = nominal.q[0], nominal.qd[0]

    @property
    def resolver(self) -> TickResolver:
        return self._arm
