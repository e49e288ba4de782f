"""What the trajectory process's first tick of a step costs, against the step's other ticks.

    python -m benchmarks.first_tick [--beside 9a7edc1] [--cells 3]

A cell is served in real time, and a client gives it each kind of step several times. A tick's time
is the `busy` of the process's own heartbeat, so it includes refilling the caches after the sleep.
A step's first tick is the one that first reports its goal. Its ordinary tick is the median of the
rest. Each figure is a median over all cells, in ordinary ticks of the same step:

    first    the first tick
    new      the same, the first time that the process takes that kind of step
    near     the slowest of the tick before the first and the two after it
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path

import numpy as np

import ulna
from benchmarks.starting import CHECKOUT, export
from ulna.common.endpoints import live_cells
from ulna.shm.bus import Reader, attach
from ulna.shm.layouts import HEARTBEAT, TRACKING

REPEATS, DURATION = 6, 0.25
ARM = """
[[arm]]
name = "{}"
model = "k1207"
mount = {{ position = [{}, 0, 0] }}
start = [-1.571, -0.78, 0, -1.56, 0, -2.37, 1.571]
driver = {{ backend = "ideal" }}
"""
ONE_ARM = ARM.format("unit", 0)
TWO_ARMS = ARM.format("left", -0.4) + ARM.format("right", 0.4)
TWO_ARMS += '[[group]]\nname = "unit"\narms = ["left", "right"]\n'
BEHAVIOURS = [{"type": "dither", "amplitude": [0.001, 0, 0]}, {"type": "joint_limits"}]


def line(cell, way, **keys):
    cell.move(position=[0, 0, way], relative=True, duration=DURATION, arm="unit", **keys)


def stream(cell, way):
    for _ in range(round(DURATION / 0.02)):
        cell.stream_twist([0, 0, way, 0, 0, 0], timeout=0.1)
        time.sleep(0.02)
    time.sleep(0.2)


KINDS = {
    ONE_ARM: {
        "line": line,
        "joint move": lambda cell, way: cell.move(
            joints=[way] * 7, relative=True, duration=DURATION
        ),
        "route": lambda cell, way: line(cell, way, plan=True),
        "stream": stream,
        "hold": lambda cell, way: cell.step(wait=DURATION),
        "line with behaviours": lambda cell, way: line(cell, way, behaviours=BEHAVIOURS),
    },
    TWO_ARMS: {"line of a group": line},
}


@contextmanager
def served(tree, scenario):
    """A cell of the source in `tree`: its client, and readers of the heartbeat and the tracking."""
    name = f"first-tick-{time.monotonic_ns()}"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cell.toml").write_text(scenario)
        command = [sys.executable, "-m", "ulna", "serve", "cell.toml", "--name", name]
        environment = {**os.environ, "PYTHONPATH": str(tree)}
        with subprocess.Popen(
            [*command, "--no-capture"],
            cwd=folder,
            env=environment,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        ) as master:
            try:
                while name not in live_cells():
                    assert master.poll() is None, f"`ulna serve` failed in {tree}"
                    time.sleep(0.1)
                with ulna.connect(name, timeout=600) as cell:
                    prefix = min(Path("/dev/shm").glob(f"ulna-*-{master.pid}-*")).name
                    channels = (("trajectory", HEARTBEAT), ("unit", TRACKING))
                    yield cell, *(Reader(attach(prefix, *channel)) for channel in channels)
            finally:
                master.terminate()


def measure(step, way, cell, heartbeat, tracking):
    """The seconds of one step's first tick, of the slowest near it, and of its ordinary tick."""
    time.sleep(0.05)
    heartbeat.drain()
    tracking.drain()
    before = tracking.latest()["goal_id"]
    time.sleep(0.01)
    step(cell, way)
    reports, beats = tracking.drain(), heartbeat.drain()
    began = reports["stamp"][reports["goal_id"] != before][0]
    first, busy = np.searchsorted(beats["stamp"], began), beats["busy"]
    near = busy[[first - 1, first + 1, first + 2]].max()
    return busy[first], near, np.median(busy[first + 3 : first + 90])


def compare(trees, scenario, results):
    """Serve a cell of each tree at once, and let them take turns under the same load."""
    with ExitStack() as stack:
        cells = {name: stack.enter_context(served(tree, scenario)) for name, tree in trees.items()}
        for (kind, step), repeat, name in product(KINDS[scenario].items(), range(REPEATS), trees):
            results[name][kind].append(measure(step, 0.01 * (-1) ** repeat, *cells[name]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--beside", default="9a7edc1", metavar="REVISION")
    parser.add_argument("--cells", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        trees = {"this checkout": CHECKOUT, options.beside: Path(scratch, "revision")}
        export(options.beside, trees[options.beside])
        results = {name: defaultdict(list) for name in trees}
        for _, scenario in product(range(options.cells), KINDS):
            compare(trees, scenario, results)
    for name, kinds in results.items():
        print(f"{name:<22}{'ordinary, us':>13}{'first, us':>11}{'first':>7}{'new':>7}{'near':>7}")
        for kind, rows in kinds.items():
            first, near, ordinary = np.transpose(rows)
            times = f"{1e6 * np.median(ordinary):13.0f}{1e6 * np.median(first):11.0f}"
            ratios = first / ordinary, (first / ordinary)[::REPEATS], near / ordinary
            print(f"  {kind:<20}{times}" + "".join(f"{np.median(r):7.1f}" for r in ratios))


if __name__ == "__main__":
    main()
