"""A client whose cell is simulated in the same process, on a clock that the client advances."""

import gc
from collections.abc import Callable, Iterator, Mapping
from os import PathLike
from threading import RLock
from typing import TYPE_CHECKING, Any

import msgspec
from numpy.typing import ArrayLike

from ulna.client.client import Client
from ulna.client.connection import HEARTBEAT
from ulna.client.link import CellError, encode, result_of

if TYPE_CHECKING:
    from ulna.master.lockstep import LockstepCell
    from ulna.master.scenario.loading import Scenario

Capture = str | PathLike[str] | bool
_WATCH_PERIOD = 0.02  # s
_MOST_GARBAGE = 150.0  # MB of closed cells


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

    def replace(self, start: Callable[[], "LockstepCell"] | None) -> None:
        """Close the cell, and go on with the one that `start` makes. If it fails, the old stays."""
        with self._lock:
            old, self._cell, self._heard = self.cell, start and start(), 0
            old.close()

    def close(self) -> None:
        self.replace(None)


class LockstepClient(Client):
    """The client of a cell in lockstep, which it can also start afresh."""

    _connection: LockstepConnection
    _garbage = 0.0  # MB, of all this process's restarts since the last collection

    def __init__(self, scenario: "Scenario", capture: Capture, overwrite: bool) -> None:
        self._scenario = scenario
        self._use(LockstepConnection(_start(scenario, capture, overwrite)), None)

    def restart(
        self,
        *,
        seed: int | None = None,
        start: Mapping[str, ArrayLike] | None = None,
        capture: Capture = False,
        overwrite: bool = False,
    ) -> None:
        """Begin again at time zero, with the arms and the scene as the scenario has them.

        `seed` picks the sensors' noise. `start` gives arms other joints, by name, in rad or m.
        """
        from ulna.master.lockstep import varied

        scenario, age = varied(self._scenario, seed, start), self.time()
        self._connection.replace(lambda: _start(scenario, capture, overwrite))
        vars(self).pop("description", None)
        # A closed cell is a cycle of few objects but much memory, so Python is slow to collect it.
        LockstepClient._garbage += 4 + min(age, 10)  # its rings fill at about 1 MB/s
        if LockstepClient._garbage > _MOST_GARBAGE:
            LockstepClient._garbage = 0.0
            gc.collect()


def _start(scenario: "Scenario", capture: Capture, overwrite: bool) -> "LockstepCell":
    from ulna.master.lockstep import LockstepCell

    return LockstepCell(scenario, capture, overwrite)


def lockstep(
    scenario: "Scenario | str | PathLike[str]", *, capture: Capture = False, overwrite: bool = False
) -> LockstepClient:
    """Simulate a scenario's cell in this process, and return its client. Its steps are not run.

    Time passes only in `sleep` and in the calls that block. `capture` is as for `ulna.run`.
    """
    from ulna.master.running import with_back_end_limits
    from ulna.master.scenario.loading import load_scenario

    return LockstepClient(with_back_end_limits(load_scenario(scenario)), capture, overwrite)
