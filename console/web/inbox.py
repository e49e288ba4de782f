"""Carries the operator's actions from viser's thread to the console's one loop, in order.

An action gets the value that its control had at the event: the loop may have written another since.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from queue import SimpleQueue
from typing import Any

from ulna.console.view.nodes import pose_of

Action = Callable[[], object]
Handler = Callable[[Any], object]
Gui = Any  # viser's GuiApi, whose controls' values mypy takes to be read-only


class Inbox:
    def __init__(self, gui: Gui) -> None:
        self._gui = gui
        self._waiting: SimpleQueue[tuple[Any, Action]] = SimpleQueue()

    def button(self, label: str, action: Action, **options: Any) -> Any:
        """Add a button to the page, and queue `action` at each click."""
        button = self._gui.add_button(label, **options)
        self._listen(button.on_click, button, lambda: action)
        return button

    def on_press(self, group: Any, handler: Handler) -> None:
        """The handler gets the label of the button that was pressed."""
        self._listen(group.on_click, None, lambda: partial(handler, group.value))

    def on_change(self, control: Any, handler: Handler) -> None:
        self._listen(control.on_update, control, lambda: partial(handler, control.value))

    def on_drag(self, handle: Any, handler: Handler) -> None:
        """The handler gets the handle's 4x4 pose."""
        self._listen(handle.on_update, handle, lambda: partial(handler, pose_of(handle)))

    def on_upload(self, button: Any, handler: Callable[[str, bytes], object]) -> None:
        """The handler gets the file's name and content."""
        button.on_upload(
            lambda _: self.post(partial(handler, button.value.name, button.value.content))
        )

    def post(self, action: Action) -> None:
        self._waiting.put((None, action))

    def _listen(self, subscribe: Handler, source: Any, capture: Callable[[], Action]) -> None:
        async def post(event: Any) -> None:
            if event.client_id is not None:  # else the console itself set the value
                self._waiting.put((source, capture()))

        subscribe(post)

    def take(self) -> Iterator[Action]:
        """The new actions. Of consecutive events from one control, only the last is kept."""
        events = [self._waiting.get() for _ in range(self._waiting.qsize())]
        for (source, action), (following, _) in pairwise([*events, (None, object)]):
            if source is None or source is not following:
                yield action
