"""The clock of a move, and the judgement that a move has stalled.

The master has already stretched a move to fit the joints. This slows it further, on the same path,
for what could not be foreseen: a singularity, an obstacle, a failed joint, a late driver.
"""

_NEAR, _FAR = 3e-4, 3e-3  # m behind the reference at which the clock starts to slow, and stands
_BRAKING = 0.7  # of the joints' acceleration limits
_RESTART = 0.3  # s, at least, from standing to full speed

PATIENCE = 1.0  # s without progress, at rest
_RESTLESS_PATIENCE = 6.0  # and while the joints still move


class Clock:
    def __init__(self, dt: float) -> None:
        self._dt = dt
        self.t = 0.0
        self.rate = 1.0

    def restart(self) -> None:
        self.t, self.rate = 0.0, 1.0

    def needs_pacing(self, lag: float) -> bool:
        return lag > _NEAR or self.rate < 1.0

    def pace(self, lag: float, stopping_time: float) -> None:
        """Change the rate, no faster than the joints can follow."""
        wanted = min(max((_FAR - lag) / (_FAR - _NEAR), 0.0), 1.0)
        full_stop = stopping_time / (_BRAKING * max(self.rate, 0.05))  # s, from a rate of 1
        fall = self._dt / max(full_stop, self._dt)
        rise = self._dt / max(2.0 * full_stop, _RESTART)
        self.rate = min(max(wanted, self.rate - fall), self.rate + rise)

    def tick(self) -> float:
        self.t += self.rate * self._dt
        return self.t


class Stall:
    """Fires once the distance left has stopped shrinking."""

    def __init__(self, dt: float) -> None:
        self._dt = dt
        self.restart()

    def restart(self) -> None:
        self._best, self._idle = float("inf"), 0.0

    def stalled(self, distance: float, still: bool) -> bool:
        if distance < 0.995 * self._best - 1e-7:
            self._best, self._idle = distance, 0.0
        self._idle += self._dt
        return self._idle > (PATIENCE if still else _RESTLESS_PATIENCE)
