"""What the robot and the teleoperator share: finding a cell, and reading its state."""

import logging
from dataclasses import dataclass
from pathlib import Path

from ulna.client import CellError, Client, State, connect

log = logging.getLogger(__name__)
# LeRobot's process can stall for longer than the usual lease, which would cancel an approach or
# the guiding. A stream ends at its own timeout, whatever the lease.
_LEASE = 2.0  # s


@dataclass(kw_only=True)
class Address:
    """Where a cell is."""

    # The cell's name, or its tcp://host:port; by default, the only one that is running
    cell: str | None = None
    # For TCP: your .key_secret file
    key: Path | None = None
    # For TCP: the cell's .key file
    server_key: Path | None = None

    def open(self) -> Client:
        """A new client of the cell."""
        return connect(self.cell, key=self.key, server_key=self.server_key, lease=_LEASE)


class Monitor:
    """Passes a cell's warnings on to LeRobot's log, and ends its command at a stop."""

    def __init__(self, cell: Client) -> None:
        self._cell, self._name = cell, cell.description["name"]
        self._last_event = cell.state().last_event
        self._ended = ""

    def state(self) -> State:
        """The cell's state. Once the cell has stopped it raises `CellError`, even after a reset."""
        state = self._cell.state()
        if state.reason:
            self._ended = f"has stopped ({state.reason}). Run `ulna reset`, and start again."
        elif state.last_event > self._last_event:
            for event in self._cell.events(self._last_event):
                self._last_event = event["number"]
                if event["text"] == "reset":  # while LeRobot was busy, as with encoding a video
                    self._ended = "was stopped and reset. Nothing resumes by itself: start again."
                elif event["level"] != "info":
                    log.warning("%s: %s", self._name, event["text"])
        if self._ended:
            raise CellError(f"the cell {self._name!r} {self._ended}")
        return state
