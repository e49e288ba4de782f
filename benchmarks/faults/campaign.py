"""Runs cases, each in a process of its own, forked from one warm interpreter."""

import gc
import io
import json
import math
import os
import select
import shutil
import sys
import tempfile
import time
import traceback
from collections.abc import Iterable, Iterator
from contextlib import redirect_stderr, redirect_stdout, suppress
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

import numpy as np
from setproctitle import getproctitle, setproctitle

from benchmarks.faults import cases, injecting, scenarios, streaming
from benchmarks.faults.cases import Case
from benchmarks.faults.judging import Judge, Verdict
from benchmarks.faults.outside import Broken, Run
from ulna import cli
from ulna.driver.torque import control as torque

_PRIORITY = 90  # above the cell's, so that a freeze ends on time
_ATTEMPTS = 5


def _warm(folder: Path, console: bool) -> None:
    """Load all that a run loads, so that no case has to."""
    path = folder / "warm.toml"
    path.write_text(scenarios.text(cases.make(0, 0, "none", "contact", 0)))
    sys.argv = ["ulna", "run", str(path), "--preview", "--capture", str(folder / "warm.mcap")]
    title = getproctitle()
    with suppress(SystemExit), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        cli.main()
    setproctitle(title)
    torque.warm()
    if console:
        import_module("ulna.console.live")
        import_module("ulna.console.web.server")
    gc.collect()
    gc.freeze()  # or each fork's collector would copy the whole heap


def _schedule(policy: int, priority: int) -> None:
    with suppress(OSError):
        os.sched_setscheduler(0, policy | os.SCHED_RESET_ON_FORK, os.sched_param(priority))


def _try(case: Case, folder: Path, keep: Path | None) -> Verdict:
    (folder / "scenario.toml").write_text(scenarios.text(case))
    (disk := folder / "disk").mkdir()
    if case.kind == "full-disk":
        injecting.private_disk(disk)
    if not case.locked:
        injecting.forbid_locking()
    environment = injecting.false_clock(folder) if case.kind == "clock" else {}
    arguments = [
        f"{folder}/scenario.toml",
        "--capture",
        f"{disk}/run.mcap",
        "--name",
        injecting.CELL,
    ]
    served = case.kind == "client"
    run = Run(
        ["serve", *arguments] if served else ["run", *arguments, "--json"], folder, environment
    )
    try:
        run.await_start()
        if case.target == "console":
            run.start_beside("console", ["console", injecting.CELL, "--port", "0"])
        if served:
            run.call_beside("client", lambda: streaming.send_chunks(case))
        _schedule(os.SCHED_FIFO, _PRIORITY)
        run.watch_until(scenarios.start_of_move(case))
        if not case.scripted:
            run.await_motion()
            run.watch_until(run.now() + case.at - 0.05)
        fault = (streaming.lose_client if served else injecting.INJECT[case.kind])(run, case)
        run.await_end()
        _schedule(os.SCHED_OTHER, 0)
        run.end_beside()
        judge = streaming.ClientJudge if served else Judge
        verdict = judge(case, run, fault, disk / "run.mcap").verdict()
    except Broken as error:
        verdict = Verdict([str(error)])
    finally:
        run.clear_up()
    if verdict.problems and keep:
        np.savez(folder / "records", **{name: run.records(name) for name in run.readers})
        ballast = shutil.ignore_patterns("ballast")
        shutil.copytree(folder, keep / str(case.number), ignore=ballast, dirs_exist_ok=True)
    return verdict


def _fork(case: Case, folder: Path, runtime: Path, keep: Path | None) -> tuple[int, int]:
    folder.mkdir()
    sys.stdout.flush()
    reading, writing = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            os.environ["ULNA_RUNTIME"] = str(runtime)
            try:
                verdict = _try(case, folder, keep)
            except Exception:
                verdict = Verdict([f"the campaign itself failed: {traceback.format_exc()}"])
            os.write(writing, json.dumps(asdict(verdict)).encode())
        finally:
            os._exit(0)
    os.close(writing)
    return pid, reading


def run_cases(
    chosen: Iterable[Case], jobs: int, keep: Path | None = None, seconds: float = math.inf
) -> Iterator[tuple[Case, Verdict]]:
    """Begins no case after `seconds`.

    Cases in one lane share a cell's name, so each is the next start after the one before. A lane
    ends with a run that has no fault, whose number is negative.
    """
    deadline, waiting = time.monotonic() + seconds, list(chosen)[::-1]
    with tempfile.TemporaryDirectory(prefix="faults-") as name:
        root = Path(name)
        _warm(root, any(case.target == "console" for case in waiting))
        running: dict[int, tuple[int, Case, int, list[str]]] = {}

        def begin(case: Case, lane: int, *earlier: str) -> None:
            pid, pipe = _fork(case, root / f"case{lane}", root / f"lane{lane}", keep)
            running[pipe] = pid, case, lane, list(earlier)

        for lane in range(min(jobs, len(waiting))):
            begin(waiting.pop(), lane)
        while running:
            for pipe in select.select(list(running), [], [])[0]:
                pid, case, lane, earlier = running.pop(pipe)
                with open(pipe, "rb") as stream:
                    verdict = Verdict(**json.loads(stream.read() or '{"problems": ["no verdict"]}'))
                os.waitpid(pid, 0)
                shutil.rmtree(root / f"case{lane}")
                if verdict.spoiled and not verdict.problems:
                    if time.monotonic() > deadline and case.number >= 0:
                        continue  # it is left for the next time
                    if len(earlier) + 1 < _ATTEMPTS:
                        begin(case, lane, *earlier, verdict.spoiled)
                        continue
                    verdict.problems.append(f"no attempt went as meant: {verdict.spoiled}")
                if waiting and time.monotonic() < deadline:
                    begin(waiting.pop(), lane)
                elif case.number >= 0:
                    begin(cases.make(0, -1 - lane, "none", "single", 0), lane)
                verdict.earlier = earlier
                yield case, verdict
