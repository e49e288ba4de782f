"""Runs previews in a process of its own, so that the view and Stop never wait for one.

The console writes its request as a line of JSON, and reads the outcome as another.
"""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace
from setproctitle import setproctitle

from ulna.client import Client
from ulna.common.errors import UlnaError
from ulna.common.poses import Array

_STRIDE = 4  # every fourth of the preview's 100 samples a second is sent back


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
        self._worker: subprocess.Popen[str] | None = None
        self.busy = False
        self._launch()

    def _launch(self) -> None:
        self._worker = worker = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, json.dumps(self._connection)],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, start_new_session=True,
        )  # fmt: skip
        self._answers = answers = SimpleQueue[str]()

        def listen() -> None:
            assert worker.stdout
            with worker.stdout:
                for line in worker.stdout:
                    answers.put(line if line.endswith("\n") else "")
            answers.put("")

        threading.Thread(target=listen, daemon=True).start()

    def start(self, steps: list[dict[str, Any]], with_scenario: bool) -> None:
        """Begin a preview, in place of any that is under way."""
        if self.busy or not self._worker or self._worker.poll() is not None:
            self.close()
            self._launch()
        assert self._worker and self._worker.stdin
        self.busy = True
        with suppress(OSError):  # `poll` reports its death
            print(json.dumps([steps, with_scenario]), file=self._worker.stdin, flush=True)

    def poll(self) -> Outcome | None:
        if not self.busy or self._answers.empty():
            return None
        self.busy = False
        if not (line := self._answers.get()):
            self.close()
            return Outcome(False, "the preview's process died. The console's terminal says why.")
        answer = json.loads(line)
        q = {name: np.array(rows) for name, rows in answer.pop("q", {}).items()}
        return Outcome(**{**answer, "t": np.array(answer.get("t", [])), "q": q})

    def close(self) -> None:
        if worker := self._worker:
            self._worker, self.busy = None, False
            with suppress(OSError):
                assert worker.stdin
                worker.stdin.close()
            worker.terminate()  # a preview ends on this, and clears its shared memory away
            worker.wait()


def scenario_steps(description: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The steps of a cell's own scenario as a client sends them: in SI units, with no files."""
    from ulna.master.scenario.loading import parse_scenario
    from ulna.master.scenario.steps import FilePath, HandPath, Waypoint

    tables = []
    for step in parse_scenario(description["scenario"], description["scenario_file"]).steps:
        if isinstance(path := step.path, FilePath):
            key, rows = ("pose", path.read) if path.turns else ("position", path.read[:, :3, 3])
            poses = tuple(Waypoint(**{key: row}) for row in rows.tolist())
            step = replace(step, path=HandPath(poses=poses))
        tables.append(msgspec.to_builtins(step))
    return tables


def _answer(connection: dict[str, Any], steps: Any, with_scenario: bool) -> dict[str, Any]:
    try:
        with Client(**connection) as client:
            more = scenario_steps(client.description) if with_scenario else []
            preview = client.preview([*steps, *more])
    except UlnaError as error:
        return {"ok": False, "reason": str(error)}
    rows = [*range(0, len(preview.t) - 1, _STRIDE), -1] if len(preview.t) else []
    return {
        "ok": preview.summary.ok,
        "reason": preview.summary.reason,
        "warnings": preview.summary.warnings[:5],
        "t": preview.t[rows].tolist(),
        "q": {name: q[rows].tolist() for name, q in preview.q.items()},
        "plan": preview.plans[-1] if preview.plans else None,
        "scenario_steps": more,
    }


def _serve(connection: dict[str, Any]) -> None:
    from ulna.master.supervision import cell

    setproctitle("ulna-previewer")
    os.nice(2)
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # so that nothing that a library prints is taken for an answer
    cell.warm()
    with suppress(BrokenPipeError), answers:
        for line in sys.stdin:  # which ends when the console does, however that happens
            print(json.dumps(_answer(connection, *json.loads(line))), file=answers, flush=True)


if __name__ == "__main__":
    _serve(json.loads(sys.argv[1]))
