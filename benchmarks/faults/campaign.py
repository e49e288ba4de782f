"""Runs cases, each in a process of its own, forked from one warm interpreter."""

import json
import os
import select
import shutil
import sys
import tempfile
import traceback
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from importlib import import_module
from pathlib import Path

import ulna
from benchmarks.faults import injecting, scenarios
from benchmarks.faults.cases import Case
from benchmarks.faults.judging import Judge
from benchmarks.faults.outside import Broken, Run

_PRIORITY = 90  # above the cell's, so that a freeze ends on time


@dataclass
class Verdict:
    problems: list[str]
    stopped: bool = False
    moving: bool = False
    delays: list[float] = field(default_factory=list)  # s from stale data to braking
    stretch: float = 0.0  # m


def warm(folder: Path) -> None:
    """Load all that a run loads, so that no case has to."""
    from ulna.cli import commands
    from ulna.master import cell, running

    cell.warm_everything()
    for path in Path(commands.__path__[0]).glob("[a-z]*.py"):
        import_module(f"{commands.__name__}.{path.stem}")
    for module in ("ulna.cli.progress", "ulna.sim.body"):
        import_module(module)
    path = folder / "warm.toml"
    path.write_text(scenarios.text(Case(0, "none", "single", 0.0, 0.0, False, "ft300")))
    running.run(path, preview=True)


def _try(case: Case, folder: Path) -> Verdict:
    (folder / "scenario.toml").write_text(scenarios.text(case))
    (disk := folder / "disk").mkdir()
    if case.kind == "full-disk":
        injecting.private_disk(disk)
    environment = injecting.false_clock(folder) if case.kind == "clock" else {}
    arguments = [f"{folder}/scenario.toml", "--capture", f"{disk}/run.mcap", "--json"]
    run = Run(["run", *arguments, "--name", injecting.CELL], folder, environment)
    try:
        run.await_start()
        with suppress(OSError):
            policy = os.SCHED_FIFO | os.SCHED_RESET_ON_FORK
            os.sched_setscheduler(0, policy, os.sched_param(_PRIORITY))
        run.watch_until(scenarios.start_of_move(case) + case.at)
        if run.status is not None:
            raise Broken(f"the run ended before the fault: {run.output('stderr')[-300:]}")
        fault = injecting.INJECT[case.kind](run, case)
        run.await_end()
        os.sched_setscheduler(0, os.SCHED_OTHER | os.SCHED_RESET_ON_FORK, os.sched_param(0))
        judge = Judge(case, run, fault, ulna.load_model("k1207"), disk / "run.mcap")
        problems = list(judge.problems())
        return Verdict(problems, judge.stopped, judge.moving, judge.delays, judge.stretch())
    except Broken as error:
        return Verdict([str(error)])
    finally:
        run.clear_up()


def _fork(case: Case, folder: Path, runtime: Path) -> tuple[int, int]:
    folder.mkdir()
    sys.stdout.flush()
    reading, writing = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            os.environ["ULNA_RUNTIME"] = str(runtime)
            try:
                verdict = _try(case, folder)
            except Exception:
                verdict = Verdict([f"the campaign itself failed: {traceback.format_exc()}"])
            os.write(writing, json.dumps(asdict(verdict)).encode())
        finally:
            os._exit(0)
    os.close(writing)
    return pid, reading


def run_cases(
    cases: Iterable[Case], jobs: int, keep: Path | None
) -> Iterator[tuple[Case, Verdict]]:
    """Cases in one lane share a cell's name, so each is the next start after the one before."""
    with tempfile.TemporaryDirectory(prefix="faults-") as name:
        root = Path(name)
        warm(root)
        waiting, lanes = list(cases)[::-1], [root / f"lane{i}" for i in range(jobs)]
        running: dict[int, tuple[int, Case, Path]] = {}
        while waiting or running:
            while waiting and lanes:
                case, lane = waiting.pop(), lanes.pop()
                pid, pipe = _fork(case, root / str(case.number), lane)
                running[pipe] = pid, case, lane
            for pipe in select.select(list(running), [], [])[0]:
                pid, case, lane = running.pop(pipe)
                with open(pipe, "rb") as stream:
                    verdict = Verdict(**json.loads(stream.read() or '{"problems": ["no verdict"]}'))
                os.waitpid(pid, 0)
                lanes.append(lane)
                if verdict.problems and keep:
                    shutil.copytree(
                        root / str(case.number), keep / str(case.number), dirs_exist_ok=True
                    )
                shutil.rmtree(root / str(case.number))
                yield case, verdict
