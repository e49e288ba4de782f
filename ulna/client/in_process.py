"""A client whose cell is simulated in the same process, on a clock that the client advances."""

from collections.abc import Iterator
from os import PathLike
from threading import RLock
from typing import TYPE_CHECKING, Any

import msgspec

from ulna.client.client import Client
from ulna.client.connection import HEARTBEAT
from ulna.client.link import CellError, encode, result_of

if TYPE_CHECKING:
    from ulna.master.lockstep import LockstepCell
    from ulna.master.scenario.loading import Scenario

_WATCH_PERIOD = 0.02  # s


class LockstepConnection:
    shared = False

    def __init__(self, cell: "LockstepCell") -> None:
        self._cell: LockstepCell | None = cell
        self._lock = RLock()
        self._heard = 0  # ns: when the last heartbeat was sent

    @property
    def cell(self) -> "LockstepCell":
        if self._cell is None:
            raise CellError("this client is closed. Call `ulna.lockstep` again.")
        return self._cell

    def request(self, op: str, **args: Any) -> Any:
        with self._lock:
            return result_of(msgspec.msgpack.decode(self.cell.answer(encode(op, 1, args))))

    command = request

    def post(self, op: str, commands: bool, /, **args: Any) -> None:
        self.request(op, **args)

    def poll(self) -> Any:
        return self.request("state")

    def states(self) -> Iterator[Any]:
        while True:
            self.sleep(_WATCH_PERIOD)
            yield self.request("state")

    def time(self) -> float:
        return self.cell.now / 1e9

    def sleep(self, seconds: float) -> None:
        end, period = self.cell.now + round(seconds * 1e9), round(HEARTBEAT * 1e9)
        while (now := self.cell.now) < end:
            with self._lock:
                if now - self._heard >= period:
                    self._heard = now
                    self.request("ping")
                self.cell.advance(min(end - now, period))

    def close(self) -> None:
        with self._lock:
            cell, self._cell = self.cell, None
            cell.close()


def lockstep(
    scenario: "Scenario | str | PathLike[str]",
    *,
    capture: str | PathLike[str] | bool = False,
    overwrite: bool = False,
) -> Client:
    """Simulate a scenario's cell in this process, and return its client. Its steps are not run.

    Time passes only in `sleep` and in the calls that block. `capture` is as for `ulna.run`.
    """
    from ulna.master.lockstep import LockstepCell
    from ulna.master.scenario.loading import load_scenario

    return Client.over(
        LockstepConnection(LockstepCell(load_scenario(scenario), capture, overwrite))
    )
