"""What emulators share, and the one process that runs all of an arm's."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack

from ulna.devices.ports import Port


class Emulator:
    period = 0  # ns between calls of `act`; 0 is every tick

    def __init__(self, port: Port) -> None:
        self.port, self.faults = port, port.faults
        self._due = 0

    def act(self, now: int, received: list[bytes]) -> None:
        raise NotImplementedError

    def tick(self, now: int) -> None:
        if now >= self._due:
            if self.period:
                self._due = now - now % self.period + self.period
            self.act(now, self.port.receive(now))
            self.port.flush(now)

    def close(self) -> None:
        self.port.close()


class Emulators:
    def __init__(self, builders: Sequence[Callable[[], Emulator]]) -> None:
        self.members: list[Emulator] = []
        with ExitStack() as stack:
            for build in builders:
                self.members.append(build())
                stack.callback(self.members[-1].close)
            self.close = stack.pop_all().close

    def tick(self, now: int) -> None:
        for member in self.members:
            member.tick(now)
