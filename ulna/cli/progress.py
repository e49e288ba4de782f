"""What a run shows on the terminal. All of it goes to standard error, but for the summary."""

import math
import sys
import threading
import time
from collections import deque
from contextlib import AbstractContextManager, suppress
from typing import Any

from numba.core import event

from ulna.common.errors import printable
from ulna.master.running import Observer
from ulna.master.supervision.loop import Event, Master
from ulna.master.supervision.summary import Summary
from ulna.shm.layouts import TRACKING

_REFRESH = 0.1  # s
_BAR = 24


class _Compiling(event.Listener):
    def __init__(self) -> None:
        self._announced = False
        self._shown = self._began = time.monotonic()

    def on_start(self, started: Any) -> None:
        if not self._announced:
            print("Compiling the kernels. They are cached, so this happens once.", file=sys.stderr)
        self._announced = True
        if time.monotonic() - self._shown > 2:
            self._shown, function = time.monotonic(), started.data
            name = f"{function.__module__.removeprefix('ulna.')}.{function.__name__}"
            print(f"  {self._shown - self._began:3.0f} s  {name}", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


def compile_progress() -> AbstractContextManager[Any]:
    return event.install_listener("ulna:compile", _Compiling())


class Terminal(Observer):
    """Writes from a thread of its own, so that a blocked terminal never holds up the master."""

    def __init__(self, serving: bool = False) -> None:
        self._serving = serving
        self._lines: deque[str] = deque(maxlen=10_000)
        self._status = ""
        self._live = sys.stderr.isatty()
        self._finished = threading.Event()
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._refreshed = 0.0
        self._tracking: dict[str, Any] = {}

    def event(self, event: Event) -> None:
        label = "" if event.level == "info" else f"{event.level}: "
        self._lines.append(f"{event.t:8.2f} s  {label}{printable(event.text)}")

    def started(self, master: Master, name: str | None) -> None:
        cell = master.cell
        self._tracking = {
            unit: cell.bus.reader(unit, TRACKING) for unit in master.sequencer.commanders
        }
        names = ", ".join(["master", *(process.name for process in cell.processes)])
        title = printable(cell.scenario.name)
        self._lines.append(f"{title}: {names}, {'in real time' if name else 'in lockstep'}")
        if self._serving:
            self._lines.append(f"The cell '{name}' is waiting for clients. Ctrl-C ends it.")
        self._writer.start()

    def tick(self, master: Master) -> None:
        if time.monotonic() - self._refreshed < (_REFRESH if self._live else 2.0):
            return
        self._refreshed = time.monotonic()
        parts, override = [], master.sequencer.override
        for job in master.sequencer.running:
            if job.step.arm and not self._serving:
                tracking = self._tracking[job.step.arm].latest()
                done, left = float(tracking["progress"]), float(tracking["time_left"])
                left /= override.speed
                bar = ("#" * round(_BAR * done)).ljust(_BAR, ".")
                ahead = f"[{bar}] {left:.1f} s left" if math.isfinite(left) else "until it ends"
                parts.append(f"step {job.number}/{len(master.cell.scenario.steps)} {ahead}")
        if parts and override.paused:
            parts = ["paused: `ulna resume` goes on", *parts]
        self._status = f"{master.now / 1e9:8.2f} s  {'  '.join(parts[:2])}" if parts else ""
        if self._status and not self._live:
            self._lines.append(self._status)

    def _write(self) -> None:
        last = False
        while not last:
            last = self._finished.wait(_REFRESH)
            text = "\r\x1b[K" if self._live else ""
            while self._lines:
                text += self._lines.popleft() + "\n"
            with suppress(OSError):
                sys.stderr.write(text + (self._status if self._live and not last else ""))
                sys.stderr.flush()

    def close(self) -> None:
        self._finished.set()
        if self._writer.is_alive():
            self._writer.join(2.0)


def describe(summary: Summary) -> str:
    lines = [f"{summary.status}: {summary.reason}"]
    pace = f"{summary.duration / summary.elapsed:.0f} times " if summary.preview else ""
    lines.append(f"  time       {summary.duration:.2f} s, at {pace}real time")
    for name, arm in summary.arms.items():
        place = ", ".join(f"{round(x, 4) + 0.0:.4f}" for x in arm["position"])
        angle = round(math.degrees(arm["arm_angle"]), 1) + 0.0
        lines.append(f"  {name:<10} hand at ({place}) m, arm angle {angle:.1f} deg")
    for name, timing in summary.processes.items():
        if name.startswith(("driver", "trajectory")):
            worst = f"at worst {1000 * timing['worst_lateness']:.2f} ms late"
            lines.append(
                f"  {name:<10} {timing['ticks']} ticks, {timing['missed']} missed, {worst}"
            )
    for label, path in (("capture", summary.capture), ("black box", summary.black_box)):
        if path:
            lines.append(f"  {label:<10} {path}")
    return printable("\n".join(lines))
