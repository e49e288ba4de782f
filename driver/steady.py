"""A smooth time for ticks that follow the arm's clock."""

_SMOOTHING, _PULL, _LEARNING = 12, 50, 300  # in ticks: time constants of step, phase and period
_LOST = 50_000_000  # ns behind the host's time, at which it jumps to that time


class SteadyClock:
    """A phase-locked loop: it advances by the arm's mean period, and stays near the host's time.

    The arm's packets arrive with jitter. Sampling the path at their times would shake the arm.
    """

    def __init__(self, period: int) -> None:
        self._shortest, self._time = period // 2, -2 * _LOST
        self._period = self._step = float(period)

    def advance(self, now: int) -> int:
        error = now - self._time - self._step
        if error > _LOST:
            self._time = max(0, now)
        else:
            self._period += error / (_PULL * _LEARNING)
            self._step += (self._period + error / _PULL - self._step) / _SMOOTHING
            self._time += max(round(self._step), self._shortest)
        return self._time
