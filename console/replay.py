"""Plays a capture in the console's view. It has no connection to any cell."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ulna.capture.reading.loading import Capture
from ulna.client.state import State
from ulna.collision.obstacles import Obstacle
from ulna.common.errors import InputError
from ulna.common.poses import inverse, matrix
from ulna.common.schema import decode
from ulna.common.spatial import from_quaternion
from ulna.console.live import PERIOD
from ulna.console.view import readout
from ulna.console.view.layout import Page
from ulna.console.web.inbox import Gui
from ulna.console.web.server import WebServer
from ulna.kinematics.redundancy import SCHEMES

_TRACE_POINTS = 3000
_SPEEDS = ("0.1", "0.25", "1", "4", "16")


class Recording:
    """A capture as the states that a client would have seen."""

    def __init__(self, capture: Capture) -> None:
        self.capture, self.t = capture, capture.t
        self._fields = [
            (info.owner, field, capture[f"{info.owner}.{field}"])
            for info in capture.manifest.channels
            for field in info.fields
        ]
        self.rows = np.flatnonzero(
            np.all([np.isfinite(capture[f"{a}.q"]).all(axis=1) for a in capture.arms], axis=0)
        )
        if not len(self.rows):
            raise InputError("has no samples to replay", "Choose another.", file=capture.path)
        changes = [(note.t, note.value) for note in capture.notes if note.kind == "obstacles"]
        self._scenes = [(0.0, capture.extras.get("obstacles", [])), *changes]
        self._plans = [note for note in capture.notes if note.kind == "plan"]

    def row(self, t: float) -> int:
        return int(self.rows[max(int(np.searchsorted(self.t[self.rows], t, "right")) - 1, 0)])

    def state(self, t: float) -> State:
        row = self.row(t)
        owners: dict[str, dict[str, Any]] = {}
        for owner, field, values in self._fields:
            owners.setdefault(owner, {})[field] = values[row].tolist()
        for fields in owners.values():
            if "scheme" in fields:
                known = fields["scheme"] in range(len(SCHEMES))
                fields["scheme"] = SCHEMES[int(fields["scheme"])] if known else ""
        head = {"t": self.t[row], "state": "replay", "reason": "", "running": (), "last_event": 0}
        return State.from_message({**head, "owners": owners})

    def obstacles(self, t: float) -> list[Obstacle]:
        since, tables = next(scene for scene in reversed(self._scenes) if scene[0] <= max(t, 0))
        return [self._moved(each, since, t) for each in decode(tables, tuple[Obstacle, ...])]

    def _moved(self, obstacle: Obstacle, since: float, t: float) -> Obstacle:
        if not obstacle.held_by:
            return obstacle.after(t - since)
        hands = self.capture[f"{obstacle.held_by[0]}.hand"][[self.row(since), self.row(t)]]
        before, now = (matrix(from_quaternion(*hand[3:]), hand[:3]) for hand in hands)
        return obstacle.at(now @ inverse(before) @ obstacle.frame())

    def plan(self, t: float) -> Any:
        """The note of the newest plan, if there has been one."""
        return next((note for note in reversed(self._plans) if note.t <= t + 0.1), None)

    def route(self, note: Any) -> tuple[Any, Any]:
        """The hand's positions and the arm angles during a planned step."""
        arm, capture = note.value["arm"], self.capture
        rows = self.rows[capture[f"{arm}.step"][self.rows] == note.value["step"]]
        return capture[f"{arm}.hand"][rows, :3], capture[f"{arm}.arm_angle"][rows]


def run(
    web: WebServer, recording: Recording, ready: Callable[[], None], visuals: Sequence[Path] = ()
) -> None:
    capture = recording.capture
    gui: Gui = web.server.gui
    first, last = (round(float(t), 3) for t in recording.t[recording.rows[[0, -1]]])
    scenery = capture.extras.get("scenery", [])
    state = recording.state(first)
    page = Page(web.server, capture.models, scenery, capture.scenario, state, visuals)
    arm = gui.add_dropdown("Arm", capture.arms, visible=len(capture.arms) > 1)
    slider = gui.add_slider("Time, s", 0.0, max(last, 0.01), 0.01, 0.0)
    playing = gui.add_checkbox("Play", False)
    speed = gui.add_dropdown("Speed", _SPEEDS, initial_value="1")
    outcome = capture.note("summary") or {}
    gui.add_html(readout.block(*(readout.remark(text, "warning") for text in capture.warnings)))
    for name, trace in page.view.traces.items():
        rows = recording.rows[:: len(recording.rows) // _TRACE_POINTS + 1]
        trace.show(capture[f"{name}.hand"][rows, :3])
    reason = f"{outcome['status']}: {outcome['reason']}" if outcome else ""
    web.banner = {"name": capture.name, "state": "replay", "reason": reason}
    ready()
    t, shown, plan, before = 0.0, None, None, time.monotonic()
    while True:
        time.sleep(PERIOD)
        elapsed, before = time.monotonic() - before, time.monotonic()
        if slider.value != round(t, 2):
            t = float(slider.value)
        if playing.value:
            t = 0.0 if t >= last else min(t + elapsed * float(speed.value), last)
            slider.value = round(t, 2)
        if (note := recording.plan(t)) is not plan:
            plan = note
            page.chart.hide()
            if note:
                title = f"{note.value['arm']}, step {note.value['step']}"
                page.chart.draw(note.value, title, recording.route(note))
        page.chart.tick()
        if (t, arm.value) != shown or page.view.objects.outdated:
            shown, state = (t, arm.value), recording.state(t)
            page.view.show(state, recording.obstacles(t))
            page.show_arm(arm.value, state)
            past = [(e.t, e.level, e.text) for e in capture.events if e.t <= t]
            page.show_more(readout.events(past[-8:]))
