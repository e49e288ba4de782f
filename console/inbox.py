"""Carries the operator's actions from viser's thread to the console's one loop, in order."""

from collections.abc import Callable, Iterator
from functools import partial
from queue import SimpleQueue
from typing import Any

Action = Callable[[], object]
Gui = Any  # viser's GuiApi, whose controls' values mypy takes to be read-only


class Inbox:
    def __init__(self) -> None:
        self._waiting: SimpleQueue[Action] = SimpleQueue()

    def on(self, subscribe: Callable[[Any], Any], action: Action) -> None:
        """Run `action` after each event of, say, `button.on_click`."""
        self._listen(subscribe, lambda: action)

    def on_press(self, group: Any, action: Callable[[str], object]) -> None:
        """Run `action` with the label of each button of a group that is pressed."""
        self._listen(group.on_click, lambda: partial(action, group.value))

    def _listen(self, subscribe: Callable[[Any], Any], choose: Callable[[], Action]) -> None:
        async def post(event: Any) -> None:
            if event.client_id is not None:  # else the console itself set the value
                self._waiting.put(choose())

        subscribe(post)

    def take(self) -> Iterator[Action]:
        """What has come since last time. A drag's many events count as one."""
        last = None
        for _ in range(self._waiting.qsize()):
            action = self._waiting.get()
            if action is not last:
                yield (last := action)
