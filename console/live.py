"""The console's loop on a running cell."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from ulna.client import CellError, Client
from ulna.console.controls.operator_panel import OperatorPanel
from ulna.console.controls.previewer import Previewer
from ulna.console.controls.program import Program
from ulna.console.view import readout
from ulna.console.view.layout import Page
from ulna.console.web.server import WebServer

PERIOD = 0.04  # s between frames
NAME = "the console"  # in the cell's events
_TEXT_EVERY, _HEALTH_EVERY = 4, 25  # frames


def run(
    web: WebServer,
    connection: dict[str, Any],
    ready: Callable[[], None],
    visuals: Sequence[Path] = (),
) -> None:
    """Show the cell until interrupted. If it goes away, wait for it to come back."""
    programs: dict[str, Program] = {}  # by scenario, so that waypoints outlive a restart
    # The top bar has a connection of its own, so that it never queues behind another request.
    with (
        Client(**connection, timeout=3.0) as stopper,
        _attending(connection),
        closing(Previewer(connection)) as previewer,
    ):
        web.stop = lambda: stopper.stop("stopped from the console")
        web.overrides = {
            "pause": partial(stopper.pause, operator=True),
            "resume": partial(stopper.resume, operator=True),
            **{
                f"speed/{percent}": partial(stopper.set_speed, percent / 100, operator=True)
                for percent in range(1, 101)
            },
        }
        while True:
            with suppress(CellError), Client(**connection, timeout=3.0) as client:
                if client.models.keys() <= client.state().arms.keys():
                    program = programs.setdefault(client.description["scenario"], Program())
                    session = _Session(web, client, previewer, program, visuals)
                    ready()
                    session.run()
            reason = "The cell does not answer. This picture is old."
            web.banner = {**web.banner, "state": "offline", "reason": reason}
            time.sleep(0.5)


@contextmanager
def _attending(connection: dict[str, Any]) -> Iterator[None]:
    """Tell the cell that the console is there, so that it can report its loss."""
    leaving = threading.Event()

    def attend() -> None:
        while True:
            last = leaving.is_set()
            with suppress(CellError):
                client.request("attend", name=NAME, leaving=last)
            if last:
                return
            leaving.wait(0.5)

    with Client(**connection, timeout=1.0) as client:
        (thread := threading.Thread(target=attend, daemon=True)).start()
        try:
            yield
        except KeyboardInterrupt:  # any other end is a loss
            leaving.set()
            thread.join()
            raise


class _Session:
    def __init__(
        self,
        web: WebServer,
        client: Client,
        previewer: Previewer,
        program: Program,
        visuals: Sequence[Path],
    ) -> None:
        self._web, self._client, about = web, client, client.description
        self._page = Page(
            web.server, client.models, about["scenery"], about["scenario"], client.state(), visuals
        )
        self._panel = OperatorPanel(client, self._page, previewer, program)
        self._events = deque[tuple[float, str, str]](maxlen=6)
        self._last_event, self._health = 0, ""
        self._planned_step, self._plan_sought = 0, -1

    def run(self) -> None:
        frame, before = 0, 0.0
        while True:
            began = time.monotonic()
            self._panel.read_state()
            if self._panel.state.t < before:
                return  # this is another run of the cell
            before = self._panel.state.t
            self._panel.tick()
            self._show(frame)
            frame += 1
            time.sleep(max(PERIOD - (time.monotonic() - began), 0.005))

    def _show(self, frame: int) -> None:
        state, page, client = self._panel.state, self._page, self._client
        self._web.banner = {
            "name": client.description["name"],
            "state": state.state,
            "reason": state.reason,
            "paused": state.paused,
            "speed": state.speed,
        }
        page.view.show(state, self._panel.obstacles)
        if frame % _TEXT_EVERY:
            return
        page.view.extend_traces(state)
        page.show_arm(self._panel.arm, state)
        if state.last_event != self._last_event:
            events = client.events(self._last_event)
            self._events.extend((e["t"], e["level"], e["text"]) for e in events)
            self._last_event = events[-1]["number"] if events else state.last_event
        if frame % _HEALTH_EVERY < _TEXT_EVERY:
            self._health = readout.health(client.status()["processes"])
            self._show_plan()
        page.chart.tick()
        page.show_more(self._health, readout.events(self._events))

    def _show_plan(self) -> None:
        """Skipped while the console moves the cell, since drawing could delay its heartbeat."""
        state = self._panel.state
        news = state.running or state.last_event != self._plan_sought
        if news and not self._panel.moving:
            self._plan_sought, plan = state.last_event, self._client.last_plan()
            if plan and plan["step"] != self._planned_step:
                self._planned_step = plan["step"]
                self._page.chart.draw(plan, f"{plan['arm']}, step {plan['step']}")
