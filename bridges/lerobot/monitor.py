"""Reads a cell's state for LeRobot, passes on its warnings, and ends the command at a stop."""

import logging

from ulna.client import CellError, Client, State

log = logging.getLogger(__name__)


class Monitor:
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
