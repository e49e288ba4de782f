"""The cell's speed override and its pause: who may change them, and the program's clock.

Anyone may pause or slow the cell. An *operator* is a person at the console or the command line. A
program cannot undo what an operator or another client did for safety's sake.
"""

from ulna.common.errors import InputError, UlnaError
from ulna.shm.bus import Bus, Log
from ulna.shm.goals import SLOWEST, SPEED
from ulna.shm.layouts import OVERRIDE, program_time

OPERATOR = b""  # in the place of a client's identity


def checked_speed(speed: float) -> float:
    if not SLOWEST <= speed <= 1.0:
        cure = f"Give a share of full speed from {SLOWEST:g} to 1, such as 0.25. To stand, pause."
        raise InputError(f"{speed:g} is out of range", cure, key="speed")
    return speed


class Override:
    def __init__(self, bus: Bus, log: Log) -> None:
        self._orders, self._shown = bus.writer("cell", SPEED), bus.reader("cell", OVERRIDE)
        self._log = log
        self.speed = self._ceiling = 1.0  # the ceiling is the speed that an operator set
        self.changed = False  # and the trajectory has not heard of it
        self._paused_by: set[bytes] = set()
        self._publish(0)

    @property
    def paused(self) -> bool:
        return bool(self._paused_by)

    @property
    def rate(self) -> float:
        """Of the program's clock at this moment. It takes a while to reach `speed`, or 0."""
        return float(self._shown.latest()["override"])

    def time(self, now: int) -> int:
        """The program's clock, in ns."""
        return program_time(self._shown.latest(), now)

    def pause(self, now: int, who: bytes) -> None:
        if who not in self._paused_by:
            self._log.info(now, f"paused by {'an operator' if who == OPERATOR else 'a client'}")
        self._paused_by.add(who)
        self._publish(now)

    def resume(self, now: int, who: bytes) -> None:
        others = self._paused_by - {who}
        if who == OPERATOR:
            self._paused_by = {who} if self.paused else set()
        self.withdraw(now, who)
        if self.paused:
            by = "an operator" if OPERATOR in others else "another client"
            raise UlnaError(f"{by} has paused the cell. Use `ulna resume` or the console.")

    def withdraw(self, now: int, who: bytes) -> None:
        """End that client's pause, if it has one. Those of others stand."""
        if self._paused_by == {who}:
            self._log.info(now, f"resumed at {self.speed:.0%} speed")
        self._paused_by.discard(who)
        self._publish(now)

    def set_speed(self, now: int, speed: float, who: bytes) -> None:
        checked_speed(speed)
        if who == OPERATOR:
            self._ceiling = speed
        elif speed > self._ceiling:
            held = f"an operator has limited the speed to {self._ceiling:.0%}"
            self._log.warn(now, f"a client asked for {speed:.0%}, but {held}")
            speed = self._ceiling
        if f"{speed:.0%}" != f"{self.speed:.0%}":
            self._log.info(now, f"speed {speed:.0%}")
        self.speed = speed
        self._publish(now)

    def _publish(self, now: int) -> None:
        self._orders.data["rate"] = 0.0 if self.paused else self.speed
        self._orders.publish(now)
        self.changed = True
