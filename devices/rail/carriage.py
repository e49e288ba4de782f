"""Leads GRBL along a moving command at a steady lag, and knows where it is between reports.

GRBL plans to stop at the end of its queue, so it runs smoothly only while the queue is longer than
its braking distance. Each jog therefore goes to the present command and is timed to end one `lag`
later. A model of GRBL's jog queue is given the same jogs. Their targets are absolute, so the model
can be wrong only about when things happen, and the status reports correct its clock.
"""

import math
from collections import deque

from ulna.devices.rail.jog_queue import BLOCKS, COMMITTED, SEGMENT, JogQueue

MIN_FEED = 1e-4  # m/s
SEGMENT_STEPS = 1.25  # the fewest motor steps that GRBL puts in one segment
MAX_RESIDUAL = 0.005  # m between a report and the model, beyond which the report is not believed
CATCH_UP = 0.1  # the share of an error in the lag that one jog makes up
SETTLE = 0.08  # s: the time constant of corrections
MAX_SLIP = 0.3  # the most by which the model's clock runs fast or slow, as a share
PROMPT = 0.006  # s: if a report's time is known this closely, the middle of the span is used


class Carriage:
    """Positions are GRBL's machine coordinates, in m; times are in s."""

    def __init__(self, position: float, speed: float, acceleration: float, step: float) -> None:
        self._model = JogQueue(position, acceleration)
        self._max_speed, self._step = speed, step
        # GRBL stretches a segment that holds too few steps. Below this feed it commits motion
        # further ahead than the model does, and is late when the command speeds up.
        self._min_feed = max(MIN_FEED, SEGMENT_STEPS * step / SEGMENT)
        reserve = COMMITTED + speed / (2 * acceleration) + 0.02
        self.interval = max(0.025, reserve / (BLOCKS - 6))  # between jogs
        self.lag = reserve + 2 * self.interval
        self._past: deque[tuple[float, float]] = deque(maxlen=2000)
        self._now: float | None = None
        self._sent: tuple[float, float] | None = None  # GRBL has it by our next tick
        self._cancelled = False
        self._commanded_at = -math.inf
        self._behind = 0.0  # s by which the model is behind GRBL
        self._offset = 0.0  # hides a step in the model's position, and fades
        self._slip = 0.0

    @property
    def position(self) -> float:
        return self._model.position + self._offset

    @property
    def speed(self) -> float:
        return self._model.speed * (1 + self._slip) - self._offset / SETTLE

    @property
    def moving(self) -> bool:
        return self._model.moving or self._sent is not None

    def reach(self) -> tuple[float, float]:
        """The span in which it can end up, if it gets no more jogs."""
        model = self._model
        places = [model.position, model.end, *(block.target for block in model.blocks)]
        return min(places) - MAX_RESIDUAL, max(places) + MAX_RESIDUAL

    def advance(self, now: float) -> None:
        elapsed, self._now = 0.0 if self._now is None else now - self._now, now
        fade = math.exp(-elapsed / SETTLE)
        self._slip = min(max(self._behind / max(SETTLE, elapsed), -MAX_SLIP), MAX_SLIP)
        self._behind -= self._slip * elapsed
        self._offset = self._offset * fade if abs(self._offset) > 1e-9 else 0.0
        self._model.advance(elapsed * (1 + self._slip))
        if self._sent:
            self._model.add(*self._sent)
        if self._cancelled:
            self._model.cancel()
        self._sent, self._cancelled = None, False
        self._past.append((now, self._model.position))

    def jog_to(self, command: float, stamp: float) -> tuple[float, float] | None:
        """The target and the feed of the jog that is due, if one is."""
        model, since = self._model, stamp - self._commanded_at
        if since < self.interval - 1e-6 or len(model.blocks) > BLOCKS - 3:
            return None
        target = round(command / self._step) * self._step
        if abs(target - model.end) < self._step / 2:
            return None
        allowed = self.lag - model.time_queued
        duration = min(since, max(allowed, self.interval))
        duration = max(duration + CATCH_UP * (allowed - duration), 0.7 * duration)
        feed = min(max(abs(target - model.end) / duration, self._min_feed), self._max_speed)
        self._commanded_at, self._sent = stamp, (target, feed)
        return self._sent

    def cancel(self) -> None:
        self._cancelled = True

    def rest_at(self, position: float) -> None:
        """GRBL stands here, whatever the model thought."""
        self._offset = self.position - position
        self._model.place(position)
        self._past.clear()
        self._behind = 0.0

    def correct(self, position: float, earliest: float, latest: float) -> bool:
        """Use a position reported at some time between two others. False if it cannot be true."""
        margin = min(latest - earliest, PROMPT) / 2
        low, high = sorted((self._at(earliest + margin), self._at(latest - margin)))
        error = position - min(max(position, low), high)
        if abs(error) > MAX_RESIDUAL:
            return False
        speed = self._model.speed
        # Near rest a position says little about time, and an error in time does little harm.
        self._behind = error * speed / (speed**2 + 0.005**2)
        return True

    def _at(self, time: float) -> float:
        later = None
        for then, position in reversed(self._past):
            if then <= time:
                share = (time - then) / (later[0] - then) if later else 0.0
                return position + share * (later[1] - position) if later else position
            later = then, position
        return later[1] if later else self._model.position
