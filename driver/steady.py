"""A smooth time for ticks that follow the arm's clock."""

_PULL, _SMOOTHING = 50, 12  # ticks; together they are critically damped
_LOST = 50_000_000  # ns


class SteadyClock:
    """Advances about one period a tick, and drifts towards the host's time.

    The arm's packets arrive with jitter. Sampling the path at their times would shake the arm.
    """

    def __init__(self, period: int) -> None:
        self._period, self._time, self._slip = period, -_LOST - 2 * period, 0.0

    def advance(self, now: int) -> int:
        error = now - self._time - self._period
        if error > _LOST:
            self._time = now
        else:
            self._slip += (error / _PULL - self._slip) / _SMOOTHING
            self._time += max(self._period + round(self._slip), self._period // 2)
        return self._time
