"""The speed override: the rate r of the program's clock, which every unit shares. 0 is a pause.

A joint on a path q(t) accelerates at  q'' r^2 + q' dr/dt.  The first part is the move's own, so r
changes only as fast as what is left of each joint's limit allows. Every hand keeps to its path.
"""

import math
from collections.abc import Sequence
from typing import Any

from ulna.common.jit import kernel
from ulna.common.spatial import clamp
from ulna.kinematics.solver.interface import arm_of
from ulna.shm.bus import Bus
from ulna.shm.goals import SPEED
from ulna.shm.layouts import OVERRIDE, program_time
from ulna.trajectory.arm import ArmControl

_SHARE = 0.75  # of an acceleration limit, for the move and the change of rate together
_MOVE_SHARE = 0.98  # the most that a move takes of it at full speed
_FALL, _RISE = 10.0, 2.5  # 1/s: the steepest changes of rate
_EASING = 0.04  # s in which a change builds up, and dies away


@kernel
def steepest_change(solvers: Any, qd_before: Any, rate: float, slope: float, way: float) -> float:
    """The greatest |dr/dt| upwards (`way` is 1) or downwards (-1). `slope` was the last."""
    arm, steepest = arm_of(solvers), math.inf
    for j in range(arm.n):
        limit = arm.max_change[j] * arm.acceleration_fraction / arm.dt**2
        pace = arm.qd[j] / rate  # q'
        own = ((arm.qd[j] - qd_before[j]) / arm.dt - pace * slope) / limit
        taken = clamp(own * way * math.copysign(1.0, pace), 0.0, 1.0)
        room = max(_SHARE - taken, _SHARE * (1.0 - _MOVE_SHARE * rate * rate))
        steepest = min(steepest, room * limit / (abs(pace) + 1e-12))
    return steepest


class Override:
    def __init__(self, bus: Bus, arms: Sequence[ArmControl], dt: float) -> None:
        self._orders, self._shown = bus.reader("cell", SPEED), bus.writer("cell", OVERRIDE)
        self._arms, self._dt = arms, dt
        self.rate = self._wanted = 1.0
        self.slope = 0.0  # dr/dt

    def take_orders(self, now: int) -> None:
        if self._orders.poll():
            self._wanted = float(self._orders.data["rate"])
            if not self._shown.data["seq"]:  # a cell starts at its speed
                self.rate = self._wanted
                self._publish(now)

    def advance(self, now: int) -> None:
        """Call it once for each period, before the units move."""
        if self.rate != self._wanted:
            self._ramp(self._wanted - self.rate)
            self._publish(now)
        else:
            self.slope = 0.0

    def _ramp(self, gap: float) -> None:
        way, rate, slope = math.copysign(1.0, gap), self.rate, self.slope
        steepest = _RISE if gap > 0.0 else _FALL
        for arm in self._arms if rate else ():
            most = steepest_change(arm.resolver.memory, arm.qd_before, rate, slope, way)
            steepest = min(steepest, most)
        bend = max(steepest, abs(slope)) / _EASING  # 1/s^2
        wanted = min(steepest, math.sqrt(2.0 * bend * abs(gap)))
        self.slope = way * min(wanted, way * slope + bend * self._dt)
        if way * self.slope * self._dt >= abs(gap) - 1e-6:
            self.rate = self._wanted
        else:
            self.rate = min(max(rate + self.slope * self._dt, 0.0), 1.0)

    def _publish(self, now: int) -> None:
        shown = self._shown.data
        shown["time"], shown["override"] = program_time(shown, now), self.rate
        self._shown.publish(now)
