"""Scales the time of a move so that the hand can keep up, and judges when a move has stalled.

The master has already stretched a move to fit the joints' limits. The clock slows it further, on
the same path, for the unforeseen: a singularity, an obstacle, a failed joint or a late driver.
The cell's speed override comes on top: it shortens each `period`, and is no part of `Clock.rate`.
"""

import math
from collections.abc import Sequence

from ulna.common.poses import Array
from ulna.trajectory.records import LEVER, joint_gap

_NEAR, _FAR = 3e-4, 3e-3  # m of lag at which the clock starts to slow, and at which it stops
_BRAKING = 0.7  # of the joints' acceleration limits
_RESTART = 0.3  # s, at least, from a stopped clock to full speed

PATIENCE = 1.0  # s without progress that make a stall, if the joints are at rest
_MOVING_PATIENCE = 6.0  # s, if they still move
_HELD, _STANDING = 0.1, 0.01  # clock rates below which the first and the second time run
_CREEP = 1e-3 / LEVER  # rad (0.2 deg): joints that move less in PATIENCE are at rest
_GAIN, _GAIN_SHARE = 2e-4, 0.05  # progress is this many m, or this share of the distance left


class Clock:
    def __init__(self, dt: float) -> None:
        self._dt = self.period = dt  # the period is in the program's time
        self.restart(False)

    def restart(self, waits_for_hand: bool) -> None:
        self.t, self.rate = 0.0, 1.0
        self.waited = 0.0  # s for a hand that was behind
        self.waits_for_hand = waits_for_hand  # it slows when the hand falls behind the reference

    def needs_scaling(self, lag: float) -> bool:
        return lag > _NEAR or self.rate < 1.0

    def rescale(self, lag: float, stopping_time: float) -> None:
        """Change the rate to suit the lag (m), no faster than the joints can follow."""
        wanted = min(max((_FAR - lag) / (_FAR - _NEAR), 0.0), 1.0)
        full_stop = stopping_time / (_BRAKING * max(self.rate, 0.05))  # s, from a rate of 1
        fall = self._dt / max(full_stop, self._dt)
        rise = self._dt / max(2.0 * full_stop, _RESTART)
        self.rate = min(max(wanted, self.rate - fall), self.rate + rise)
        if _NEAR < lag < math.inf:
            self.waited += (1.0 - self.rate) * self.period

    def tick(self) -> float:
        self.t += self.rate * self.period
        return self.t


class Stall:
    """Tells when a unit has stopped getting nearer. `joints` are its arms' live commands.

    An arm that is pressed against an obstruction never quite stops: it creeps along it. So rest is
    judged by how far the joints went in a second, and not by their speed.
    """

    def __init__(self, joints: Sequence[Array], dt: float) -> None:
        self.period = dt  # in the program's time
        self._joints = [(q, q.copy()) for q in joints]  # each with where the rest began
        self.restart()

    def restart(self) -> None:
        self._best = self._rest_distance = math.inf
        self._idle = self._rested = 0.0

    def stalled(self, distance: float, rate: float = 0.0) -> bool:
        """Call it every period, with the metres left and, on a path, the rate of its clock."""
        if rate > _HELD:
            self.restart()
            return False
        if rate > _STANDING or distance < 0.995 * self._best - 1e-7:
            self._best, self._idle = distance, 0.0
        if self._makes_progress(distance):
            self._rest_distance, self._rested = distance, 0.0
            for q, rest in self._joints:
                rest[:] = q
        self._idle += self.period
        self._rested += self.period
        return self._rested > PATIENCE or self._idle > _MOVING_PATIENCE

    def _makes_progress(self, distance: float) -> bool:
        if self._rest_distance - distance > min(_GAIN, _GAIN_SHARE * distance) + 1e-7:
            return True
        return any(joint_gap(q, rest) > _CREEP for q, rest in self._joints)
