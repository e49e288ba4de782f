"""Watches the sensors that a unit's behaviours and bounds use, and says when one is late.

Silence is counted in the trajectory's own periods, so a pause of the whole machine is none.
"""

import math
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any

from ulna.shm.bus import Reader

GRACE = 0.004  # s beyond a sensor's period before the unit brakes: two ticks at 400 Hz
TIMEOUT = 0.1  # s beyond its period before a fault latches
_FIRST_SAMPLE = 3.0  # s that a device may take to connect


class Verdict(Enum):
    FINE = "the step goes on"
    OVERDUE = "a sensor is late, and the unit brakes until it is back"
    OVER = "the step ends"


FINE, OVERDUE, OVER = Verdict


class Feed:
    """One sensor's samples. `take` uses the one last read, and says whether it was a good one."""

    def __init__(self, title: str, reader: Reader, take: Callable[[], bool]) -> None:
        self.title, self.reader, self.take = title, reader, take
        self.kind = reader.channel.layout.name
        self.patience = 0.0  # s of silence after which it is overdue; 0 while it is not in use
        self.silence = 0.0  # s
        self.heard = 0  # the stamp of the last good sample

    def poll(self) -> bool:
        return self.reader.poll() and self.take()

    def resume(self, now: int) -> None:
        """Come back into use. A sample from long ago counts as overdue, not as a new one."""
        sample = self.reader.latest()
        self.heard = int(sample["stamp"])
        self.silence = min((now - self.heard) * 1e-9, self.patience)
        if not (sample["seq"] and self.take()):
            self.silence = self.patience

    def judge_silence(self) -> Verdict:
        allowed = TIMEOUT - GRACE if self.reader.data["seq"] else _FIRST_SAMPLE
        return OVERDUE if self.silence <= self.patience + allowed else OVER


class ClientFeed(Feed):
    """A client's visual targets or stick. Its silence matters only while it moves the unit.

    So the first sample of a step may take any time to come.
    """

    def __init__(self, title: str, reader: Reader, take: Callable[[], bool], seen: Any) -> None:
        super().__init__(title, reader, take)
        self._seen = seen  # one number, which `take` sets: it has a target, or a held dead-man

    def resume(self, now: int) -> None:
        super().resume(now)
        if self.silence >= self.patience:
            self._seen[0] = 0

    def judge_silence(self) -> Verdict:
        return super().judge_silence() if self._seen[0] else FINE


class Watchdog:
    def __init__(self, feeds: Sequence[Feed], patience: Any, dt: float) -> None:
        """`patience` is the live field of that name in an array of one PARAMETERS record."""
        self._feeds, self._dt = {feed: patience[feed.kind].data for feed in feeds}, dt
        self._resuming: list[Feed] = []
        self.watched: list[Feed] = []
        self.valid_for = 0.0  # s until the first sensor in use is overdue; 0 if there is none
        self.reason = ""  # for the verdict OVER

    def update(self) -> None:
        """Watch each kind of sensor for which the parameters have a time, and no others."""
        for feed, patience in self._feeds.items():
            before, feed.patience = feed.patience, patience[0]
            if feed.patience and not before:
                self._resuming.append(feed)
        self.watched = [feed for feed in self._feeds if feed.patience]

    def restart(self) -> None:
        self._resuming = list(self.watched)

    def check(self, now: int, making_up: bool) -> Verdict:
        """Take the new samples. A period that is `making_up` for a lost tick has no new `now`."""
        while self._resuming:
            self._resuming.pop().resume(now)
        verdict, left = FINE, math.inf
        for feed in self.watched:
            if feed.reader.poll() and feed.take():
                feed.silence, feed.heard = 0.0, feed.reader.header[1]
            elif not making_up or feed.silence + self._dt <= (now - feed.heard) * 1e-9:
                feed.silence += self._dt
            if feed.silence <= feed.patience:
                left = min(left, feed.patience - feed.silence + 1e-9)
            elif (judged := feed.judge_silence()) is OVER:
                silence = f"{1000 * feed.silence:.0f} ms"
                verdict, self.reason = (
                    OVER,
                    f"{feed.title} went stale: no good sample for {silence}",
                )
            elif verdict is FINE:
                verdict = judged
        self.valid_for = left if left < math.inf else 0.0
        return verdict
