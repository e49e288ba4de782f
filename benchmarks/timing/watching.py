"""Runs a cell in real time, with its capture on, and keeps what its processes publish."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import ulna
from ulna.common.errors import UlnaError
from ulna.master.running import Observer
from ulna.master.scenario.loading import parse_scenario
from ulna.master.supervision.loop import Master
from ulna.shm.bus import Reader
from ulna.shm.layouts import CONTROL, HEARTBEAT, Layout
from ulna.shm.process import SECOND

SETTLE = SECOND // 2  # left out of every figure: the first ticks touch their pages

ARM = """
[[arm]]
name = "{name}"
model = "k1207"
mount = {{ position = [{x}, 0, 0] }}
start = [-90, -44.7, 0, -89.4, 0, -135.8, 90]
driver = {{ backend = "{backend}" }}
"""
_MOVE = """
[[step]]
arm = "{name}"
parallel = true
duration = 2
move = {{ position = [{x}, {y}, {z}], rpy = [0, 0, {yaw}], arm_angle = {yaw}, relative = true }}
"""


def head(rate: float) -> str:
    return f'units = {{ length = "mm", angle = "deg" }}\ncontrol = {{ rate = {rate} }}\n'


def shuttle(seconds: float, rate: float = 400, arms: int = 1, backend: str = "sim") -> str:
    """K-1207s that move in pose and arm angle all the time, with every check on."""
    names = [f"arm{i}" for i in range(arms)]
    text = head(rate)
    text += "".join(ARM.format(name=n, x=800 * i, backend=backend) for i, n in enumerate(names))
    for leg in range(math.ceil(seconds / 2)):
        way = -1 if leg % 2 else 1
        goal = {"x": 100 * way, "y": -120 * way, "z": 140 * way, "yaw": 10 * way}
        text += "".join(_MOVE.format(name=name, **goal) for name in names)
    return text


def _cpu_times() -> dict[str, int]:
    """The ns that each child has run, in the kernel too."""
    pids = Path("/proc/thread-self/children").read_text().split()
    return {
        Path(f"/proc/{pid}/cmdline").read_text().split("\0")[0].strip().removeprefix("ulna-"): int(
            Path(f"/proc/{pid}/schedstat").read_text().split()[0]
        )
        for pid in pids
    }


class Watch(Observer):
    def __init__(self, *layouts: Layout, on_start: Callable[[int], Any] | None = None) -> None:
        self._layouts, self._on_start = (HEARTBEAT, *layouts), on_start
        self._readers: dict[str, Reader] = {}
        self._rows: dict[str, list[Any]] = {}
        self._cpu: list[tuple[int, dict[str, int]]] = []
        self._due, self._ended = SETTLE, 0

    def run(self, scenario: str) -> "Watch":
        with tempfile.TemporaryDirectory() as folder:
            summary = ulna.run(parse_scenario(scenario), capture=f"{folder}/t.mcap", observer=self)
        if not summary.ok:
            raise UlnaError(summary.reason)
        self._drain()
        return self

    def started(self, master: Master, name: str | None) -> None:
        bus = master.cell.bus
        self._readers = {c.name: Reader(c) for c in bus if c.layout in self._layouts}
        self._rows = {name: [] for name in self._readers}
        self.epoch = int(bus.reader("cell", CONTROL).latest()["epoch"])
        if self._on_start:
            self._on_start(self.epoch)

    def tick(self, master: Master) -> None:
        if not master.sequencer.idle:
            self._ended = master.now
        if self._ended >= self._due:
            self._due += SECOND // 2
            self._cpu.append((master.now, _cpu_times()))
            self._drain()

    def _drain(self) -> None:
        for name, reader in self._readers.items():
            self._rows[name].append(reader.drain())

    def records(self, name: str) -> Any:
        """Those from while the steps ran."""
        rows = np.concatenate(self._rows[name])
        return rows[(rows["stamp"] >= SETTLE) & (rows["stamp"] <= self._ended)]

    def share(self, process: str) -> float:
        """Of one core, while the arms were moving."""
        (began, before), (ended, after) = self._cpu[0], self._cpu[-1]
        return (after[process] - before[process]) / (ended - began)
