"""Decides when each of a stream's targets is due, as a jitter buffer does for audio.

A target is played late enough that the next one has come by then, so the arm can move between them
at a steady speed. Times are in seconds on the cell's clock, and stamps on the sender's.
"""

import math
from typing import NamedTuple

from ulna.common.poses import Array
from ulna.master.endpoint.cadence import Cadence
from ulna.master.endpoint.targets import Chunk, Options
from ulna.shm.goals import SAME_TIME, SPLICE

_LONGEST, _LONGEST_STAMPED = 0.3, 0.5  # s of delay that the cell chooses by itself
_LONGEST_TWIST = 0.05  # s over which one velocity becomes the next
_SMOOTHING = 0.02  # s, for chunks, and until the interval between targets is known
_JOINING = 0.3  # s that even the shortest chunk is given, for the arm to join it
_SLEW = 0.02  # by this share, stamped targets may play fast or slow while their delay changes
_HEADROOM, _BURST = 5.0, 0.32  # a hold-up makes it allow for so many times as much, up to so many s
_FIRST_BURST = 0.05  # s after a stream's start in which its delay may leap up
_HOPELESS = 2.0  # s of backlog that are skipped
_KEPT = 4.0  # times the mean jitter: spare delay that is given up only slowly
_DRIFT = 1e-3  # the most by which two clocks' rates differ


class Schedule(NamedTuple):
    times: list[float]
    keep: float  # the earlier targets hold until then
    smoothing: float
    silent_from: float  # when the timeout begins to run


def _smoothing(interval: float, jitter: float = 0.0) -> float:
    """Enough to round the corners between targets, and to bridge the gaps of an uneven sender."""
    uneven = max(jitter / interval - 0.05, 0.0)
    return 0.009 + 0.14 * interval + min(0.5 * uneven, 0.055 + 0.3 * interval)


class Playout:
    def __init__(self, twists: bool, lead: float) -> None:
        """`lead` is the time from the computing of a setpoint until the arm is there."""
        self._twists, self._lead = twists, lead
        self._stamp, self._transit = -math.inf, math.inf  # the least: arrival less stamp
        self._due = -math.inf  # the last target's time

    def schedule(self, now: float, request: Options, values: Array) -> Schedule | None:
        """None for targets that a newer one has overtaken, or that repeat it."""
        if request.stamp is not None:
            if request.stamp <= self._stamp:
                return None
            drift = _DRIFT * (request.stamp - self._stamp)
            self._transit = min(self._transit + drift, now - request.stamp)
        schedule = self._schedule(now, request, values)
        self._stamp = self._stamp if request.stamp is None else request.stamp
        if self._twists:  # a change of velocity needs more than a change of position
            schedule = schedule._replace(smoothing=max(schedule.smoothing, 0.04))
        return schedule._replace(smoothing=request.smoothing or schedule.smoothing)

    def lateness(self, now: float, stamp: float) -> float:
        """By how much a delivery was slower than the quickest so far."""
        return now - stamp - self._transit

    def _schedule(self, now: float, request: Options, values: Array) -> Schedule:
        raise NotImplementedError

    def _after_last(self, now: float, due: float) -> float:
        """The `keep` of a single target. If the last has been played, the way to it begins now."""
        keep, self._due = min(max(self._due, now), due - SAME_TIME), due
        return keep


class ByArrival(Playout):
    """Targets without stamps: each is taken to have been sampled about when it arrived."""

    _arrived = _sampled = _interval = math.nan
    _jitter = _keep = 0.0
    _delay = 0.02  # time for the stream to start
    _smoothing = _SMOOTHING

    def __init__(self, twists: bool, lead: float) -> None:
        super().__init__(twists, lead)
        self._cadence = Cadence()

    def _schedule(self, now: float, request: Options, values: Array) -> Schedule:
        gap = now - self._arrived
        burst = gap <= self._delay / 8  # then only the newest of it is fresh, and replaces the rest
        sampled = now if burst else self._cadence.sampled(now, values)
        if gap > 0 and not burst:
            self._learn(min(gap, _LONGEST), min(now - self._sampled, _LONGEST))
        longest = min(_LONGEST_TWIST if self._twists else _LONGEST, request.timeout)
        delay = min(self._delay, longest) if request.delay is None else request.delay
        due = max(sampled + delay, now)
        keep = self._after_last(now, due)
        if not burst:
            self._arrived, self._sampled, self._keep = now, sampled, keep
        silent_from = now + (request.delay or 0.0)
        return Schedule([due], min(self._keep, keep), self._smoothing, silent_from)

    def _learn(self, gap: float, age: float) -> None:
        """`age` is that of the last target when this one came: the delay that it needed."""
        if math.isnan(self._interval):
            self._interval = gap
        self._jitter += 0.2 * (min(abs(gap - self._interval), self._interval) - self._jitter)
        self._interval += 0.2 * (gap - self._interval)
        doubt = self._cadence.doubt
        needed = age + doubt * min(self._jitter, 0.1 * gap)
        spare = self._delay - needed
        # Every change of delay is one of speed, so what the jitter will soon need again is kept.
        unneeded = max(spare - (1.0 - doubt) * _KEPT * self._jitter, 0.1 * spare)
        self._delay = max(needed, self._delay - min(0.1 * unneeded, 0.25 * gap))
        self._smoothing = _smoothing(self._interval, doubt * self._jitter)


class ByStamp(Playout):
    """Stamped targets keep the sender's spacing, however they arrive."""

    _shift = math.inf  # a target's time less its stamp
    _slowest = -math.inf  # the greatest recent transit
    _began = math.inf
    _asked: float | None = None

    def _schedule(self, now: float, request: Options, values: Array) -> Schedule:
        assert request.stamp is not None
        interval = request.stamp - self._stamp if math.isfinite(self._stamp) else 0.0
        needed = self._needed_delay(now - request.stamp, interval)
        wanted = self._transit + (needed if request.delay is None else request.delay)
        excess, self._began = self._shift - wanted, min(self._began, now)
        starved = request.delay is None and self._due < now
        first_burst = excess < 0 and now - self._began < _FIRST_BURST
        if starved or first_burst or request.delay != self._asked or abs(excess) > _HOPELESS:
            self._shift, self._asked = wanted, request.delay
        else:  # a long backlog is worked off faster, but without a lunge
            slew = interval * min(_SLEW + max(excess - _LONGEST_STAMPED, 0.0), 0.5)
            self._shift -= min(max(excess, -slew), slew)
        due = request.stamp + self._shift
        smoothing = _smoothing(min(interval, _LONGEST)) if interval else _SMOOTHING
        return Schedule([due], self._after_last(now, due), smoothing, max(due, now))

    def _needed_delay(self, transit: float, interval: float) -> float:
        self._slowest = max(transit, self._slowest - _SLEW * interval)
        late = self._slowest - self._transit
        return min(interval + max(min(_HEADROOM * late, _BURST), late), _LONGEST_STAMPED)


class ByChunk(Playout):
    """A chunk has its own times. It is played early by the smoothing's delay, which cancels it."""

    def _schedule(self, now: float, request: Options, values: Array) -> Schedule:
        assert isinstance(request, Chunk)
        sent = now if request.stamp is None else request.stamp + self._transit
        start = sent + (request.delay or 0.0) - (request.smoothing or _SMOOTHING) - self._lead
        times = [start + time for time in request.times]
        over = max(times[-1], now + _JOINING)
        return Schedule(times, min(now, times[0] - SPLICE), _SMOOTHING, over)


def playout_for(request: Options) -> type[Playout]:
    if isinstance(request, Chunk):
        return ByChunk
    return ByArrival if request.stamp is None else ByStamp
