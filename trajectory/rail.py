"""Cancels the lag of an arm's rail.

The arm's resolver shares the motion among all the joints as if the rail were perfect, and that is
the rail's command. A second resolver, whose rail never moves, then puts the hand where the first
did from where the rail really is.
"""

import math

import numpy as np

from ulna.kinematics.arm import Arm
from ulna.kinematics.resolver import Resolver
from ulna.shm.process import SECOND
from ulna.trajectory.records import Tip

_BANDWIDTH = 70.0  # 1/s, of each of three filters that take the steps out of the measurement


class RailCompensator:
    def __init__(self, arm: Arm, plan: Resolver, dt: float) -> None:
        model = arm.equipped
        self._plan, self._dt = plan, dt
        self._axis = model.link_poses(arm.start)[1, :3, 2]
        self._home = float(np.clip(0.0, model.lower[0], model.upper[0]))
        self._posture, self._pose = arm.start.copy(), np.eye(4)
        self._arm = Resolver(model, arm.start, dt, floor=model.floor)
        self._tip = Tip(model)
        self._gain = 1.0 - math.exp(-_BANDWIDTH * dt)
        self._rough = self._smooth = self._late = self.lag = 0.0
        self.q, self.qd = arm.start.copy(), np.zeros(model.n)

    def reset(self) -> None:
        self.q[:], self.qd[:] = self._plan.q, self._plan.qd
        self._posture[:] = self._plan.q
        self._posture[0] = self._home
        self._arm.reset(self._posture)
        self._arm.fail(0, self._home)
        self._rough = self._smooth = self._late = self.lag = 0.0

    def update(self, now: int, state: np.void, cancel: bool) -> None:
        """Follow the plan's newest step. Without `cancel`, copy its joints."""
        plan = self._plan
        ahead = (now - int(state["stamp"])) / SECOND + self._dt
        measured = state["q"][0] + state["qd"][0] * min(ahead, 0.1)
        self._rough += self._gain * (plan.q[0] - measured - self._rough)
        self._smooth += self._gain * (self._rough - self._smooth)
        self._late += self._gain * (self._smooth - self._late)
        self.lag = 3.0 * self._smooth - 2.0 * self._late  # undoes their delay of a ramp
        self._posture[1:] = plan.q[1:]
        if cancel:
            self._tip.place(self._posture, self._pose)
            self._pose[:3, 3] += self.lag * self._axis
            self._arm.advance(self._pose, math.nan, None, self._posture)
        else:
            self._arm.follow(self._posture)
        self.q[:], self.qd[:] = self._arm.q, self._arm.qd
        self.q[0], self.qd[0] = plan.q[0], plan.qd[0]

    @property
    def resolver(self) -> Resolver:
        return self._arm
