"""Runs previews in a process of its own, so that the view and Stop never wait for one.

The console sends its request down a pipe, and the outcome comes back by the same one.
"""

import json
import os
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, Pipe
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace
from setproctitle import setproctitle

from ulna.client import Client
from ulna.common.errors import InputError, UlnaError
from ulna.common.poses import Array
from ulna.common.schema import table
from ulna.common.text import parse_toml, read_text
from ulna.kinematics.model import Model

_STRIDE = 4  # every fourth of the preview's 100 samples a second is sent back
_COPY = "Copy the cell's scenario and its files to the same paths on this machine."


@dataclass(frozen=True)
class Outcome:
    ok: bool
    reason: str
    warnings: list[str] = field(default_factory=list)
    t: Array = field(default_factory=lambda: np.empty(0))
    q: dict[str, Array] = field(default_factory=dict)
    plan: dict[str, Any] | None = None  # the last one
    scenario_steps: list[dict[str, Any]] = field(default_factory=list)  # if they were asked for

    @property
    def duration(self) -> float:
        return float(self.t[-1]) if len(self.t) else 0.0


class Previewer:
    def __init__(self, connection: dict[str, Any]) -> None:
        self._connection = connection
        self._launch()

    def _launch(self) -> None:
        self.busy = False
        self._pipe, theirs = Pipe()
        with theirs:
            command = [sys.executable, "-P", "-m", __name__, json.dumps(self._connection)]
            self._worker = subprocess.Popen(command, stdin=theirs.fileno(), start_new_session=True)

    def start(self, steps: list[dict[str, Any]], with_scenario: bool) -> None:
        """Begin a preview, in place of any that is under way."""
        if self.busy or self._worker.poll() is not None:
            self.close()
            self._launch()
        self.busy = True
        with suppress(OSError):  # `poll` reports its death
            self._pipe.send((steps, with_scenario))

    def poll(self) -> Outcome | None:
        if not self.busy or not self._pipe.poll():
            return None
        self.busy = False
        try:
            return Outcome(**self._pipe.recv())
        except (EOFError, OSError):
            self.close()
            return Outcome(False, "the preview's process died. The console's terminal says why.")

    def close(self) -> None:
        self.busy = False
        self._pipe.close()
        self._worker.terminate()  # a preview ends on this, and clears its shared memory away
        self._worker.wait()


def may_read_files(cell: str, description: Mapping[str, Any]) -> bool:
    """A remote cell's scenario may name files here only if this machine has that scenario too."""
    if "://" not in cell:
        return True
    file, text = description["scenario_file"], description["scenario"]
    with suppress(InputError):
        if os.path.isfile(file) and read_text(file) == text:
            return True
    if table(parse_toml(text)).get("function"):  # no preview can do without its code
        raise InputError("is not run for a remote cell", _COPY, key="function", file=file)
    return False


def scenario_steps(
    description: Mapping[str, Any], models: Mapping[str, Model] | None = None
) -> list[dict[str, Any]]:
    """The steps of a cell's own scenario as a client sends them: in SI units, with no files.

    Given the cell's `models`, it reads no file, and refuses a step that needs one.
    """
    from ulna.master.scenario.loading import parse_scenario
    from ulna.master.scenario.moves import Waypoint
    from ulna.master.scenario.paths import FilePath, HandPath
    from ulna.master.scenario.trajectories import Recording

    scenario = parse_scenario(description["scenario"], description["scenario_file"], models)
    steps, tables = scenario.steps, []
    if models:
        given = table(parse_toml(scenario.text)).get("step", ())
        try:
            steps = scenario.read_steps(given, scenario.obstacles, scenario.file_units.units())
        except InputError as error:
            raise InputError(error.problem, _COPY, key=error.key, file=scenario.file) from None
    for step in steps:
        if isinstance(path := step.path, FilePath):
            key, rows = ("pose", path.read) if path.turns else ("position", path.read[:, :3, 3])
            poses = tuple(Waypoint(**{key: row}) for row in rows.tolist())
            step = replace(step, path=HandPath(poses=poses))
        if isinstance(step.trajectory, Recording):
            step = replace(step, trajectory=step.trajectory.as_sent())
        tables.append(msgspec.to_builtins(step))
    return tables


def _answer(connection: dict[str, Any], steps: Any, with_scenario: bool) -> dict[str, Any]:
    try:
        with Client(**connection) as client:
            about = client.description
            models = None if may_read_files(connection.get("cell") or "", about) else client.models
            more = scenario_steps(about, models) if with_scenario else []
            preview = client.preview([*steps, *more])
    except UlnaError as error:
        return {"ok": False, "reason": str(error)}
    rows = [*range(0, len(preview.t) - 1, _STRIDE), -1] if len(preview.t) else []
    return {
        "ok": preview.summary.ok,
        "reason": preview.summary.reason,
        "warnings": preview.summary.warnings[:5],
        "t": preview.t[rows],
        "q": {name: q[rows] for name, q in preview.q.items()},
        "plan": preview.plans[-1] if preview.plans else None,
        "scenario_steps": more,
    }


def _serve(connection: dict[str, Any]) -> None:
    from ulna.master.supervision import cell

    setproctitle("ulna-previewer")
    os.nice(2)
    os.dup2(2, 1)  # so that nothing that a library prints joins the console's own output
    cell.warm()
    with suppress(EOFError, ConnectionError), Connection(sys.stdin.fileno()) as pipe:
        while True:  # until the console ends, however that happens
            pipe.send(_answer(connection, *pipe.recv()))


if __name__ == "__main__":
    _serve(json.loads(sys.argv[1]))
