"""How soon a stop is answered while the cell works on the largest requests that a client may send.

    python -m benchmarks.stop [--seconds 40]

One client submits, and another stops the cell at a random moment of the work that this causes. Each
such stop is paired with one of the idle cell, after the same pause. The submitting client is a
process of its own, so that its encoding does not delay the one that is timed.
"""

import argparse
import math
import multiprocessing
import random
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import ulna

CELL = '[[arm]]\nmodel = "iiwa14"\n'
NAME = "stop-benchmark"
GOALS = {"goals": [{"type": "manipulability"}, {"type": "gravity"}]}
Batches = list[list[dict[str, Any]]]


def circle(centre: Any, points: int, turns: float) -> list[dict[str, Any]]:
    x, y, z = map(float, centre)
    angles = (2 * math.pi * turns * i / points for i in range(1, points + 1))
    return [{"position": [x + 0.03 * math.sin(a), y + 0.03 * (1 - math.cos(a)), z]} for a in angles]


def loads(hand: Any) -> dict[str, tuple[Batches, bool, float]]:
    """The requests; whether the pause begins once they are accepted; the longest pause in s."""
    *via, last = circle(hand, 256, 12)
    move = {"move": {**last, "via": via}, "redundancy": GOALS}
    path = {"path": {"poses": circle(hand, 100_000, 3)}}
    changes = {"wait": 9, "changes": [{"at": 0, "redundancy": GOALS}] * 1000}
    return {
        "rehearsing 256 waypoints": ([[move]], True, 0.3),
        "reading 100,000 poses": ([[path]], False, 1.0),
        "planning 100,000 poses": ([[path]], True, 1.0),
        "1,000 changes at once": ([[changes]], True, 0.3),
        "20,000 steps waiting": ([[{"wait": 9}] * 1000] * 20, True, 0.1),
    }


def command(orders: Connection) -> None:
    with ulna.connect(NAME, timeout=300) as cell:
        known = loads(cell.state().arm.position)
        orders.send({name: load[1:] for name, load in known.items()})
        while name := orders.recv():
            with suppress(ulna.CellError):
                for batch in known[name][0]:
                    cell.submit(batch, block=False)
            orders.send("answered")


def stop_after(cell: ulna.Client, pause: float) -> float:
    time.sleep(pause)
    began = time.perf_counter()
    cell.stop()
    return time.perf_counter() - began


def measure(seconds: float) -> None:
    orders, theirs = multiprocessing.Pipe()
    commander = multiprocessing.Process(target=command, args=(theirs,), daemon=True)
    commander.start()
    chance = random.Random(0)
    with ulna.connect(NAME, timeout=300) as cell:
        columns = ("stops", "median", "idle", "ratio", "worst", "idle")
        print(f"{'ms to answer a stop':<28}" + "".join(f"{column:>8}" for column in columns))
        for name, (accepted, longest) in orders.recv().items():
            busy, idle, end = list[float](), list[float](), time.monotonic() + seconds
            while time.monotonic() < end or len(busy) < 5:
                pause = chance.uniform(0, longest)
                orders.send(name)
                if accepted:
                    orders.recv()
                busy.append(1000 * stop_after(cell, pause))
                if not accepted:
                    orders.recv()
                cell.reset()
                idle.append(1000 * stop_after(cell, pause))
                cell.reset()
            medians = statistics.median(busy), statistics.median(idle)
            figures = (*medians, medians[0] / medians[1], max(busy), max(idle))
            row = "".join(f"{figure:>8.2f}" for figure in figures)
            print(f"{name:<28}{len(busy):>8}{row}", flush=True)
        master = next(row for row in cell.status()["processes"] if row["name"] == "master")
        print(f"the master's latest tick of the whole run was {1000 * master['worst']:.0f} ms late")
    orders.send("")
    commander.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=40, help="for each load")
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cell.toml").write_text(CELL)
        serve = [sys.executable, "-m", "ulna", "serve", "cell.toml", "--name", NAME]
        quiet: Any = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(serve, cwd=folder, **quiet) as cell:
            try:
                measure(seconds)
            finally:
                cell.terminate()


if __name__ == "__main__":
    main()
