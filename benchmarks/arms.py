"""Time per tick and memory, for cells of 1, 2, 4 and 8 arms.

    python -m benchmarks.arms [--spacing 1.5]

The K-1207s stand in a row, near enough to have to watch their neighbours, and all move at once.
Time is that of the process loops, ticked in lockstep. Memory is the proportional set size of all
the processes of a real run, shared memory included.
"""

import argparse
import time
from collections import defaultdict
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from benchmarks.memory import settled_megabytes
from ulna.master.scenario.loading import parse_scenario
from ulna.master.supervision import cell as cells
from ulna.master.supervision.loop import Master
from ulna.shm.process import Lockstep, Process

COUNTS = (1, 2, 4, 8)
ROLES = ("trajectory", "driver", "sim")
ARM = """
[[arm]]
name = "a{0}"
model = "k1207"
mount = {{ position = [{1}, 0, 0] }}
start = [-90, -44.7, 0, -89.4, 0, -135.8, 90]
[[step]]
arm = "a{0}"
parallel = true
move = {{ position = [0.15, -0.12, -0.3], rpy = [0, -15, 20], relative = true }}
duration = 4
"""


def scenario(count: int, spacing: float) -> str:
    return 'units = { angle = "deg" }\n' + "".join(ARM.format(i, i * spacing) for i in range(count))


def tick_times(text: str) -> list[float]:
    """For each role, the sum over its processes of the median tick, in microseconds."""
    samples = defaultdict(list)

    def timed(process: Process) -> Process:
        loop, times = process.build(), samples[process]

        def tick(now: int) -> None:
            began = time.perf_counter_ns()
            loop.tick(now)
            times.append(time.perf_counter_ns() - began)

        return replace(process, build=lambda: SimpleNamespace(tick=tick, close=loop.close))

    with cells.Cell(parse_scenario(text), True, None, False) as cell:
        master = Master(cell)
        for step in cell.scenario.steps:
            master.sequencer.submit(step)
        with Lockstep([timed(process) for process in cell.processes]) as lockstep:
            master.begin(1)
            now = cell.master_offset
            while not master.sequencer.idle:
                lockstep.run_until(now)
                master.tick(now)
                now += cells.MASTER_PERIOD
        assert not master.halt and not master.sequencer.failure
    return [sum(np.median(t) for p, t in samples.items() if p.role == r) / 1e3 for r in ROLES]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--spacing", type=float, default=1.5, help="metres between the bases")
    parser.add_argument("--no-memory", action="store_true")
    options = parser.parse_args()
    cells.warm(behaviours=False)
    texts = [scenario(count, options.spacing) for count in COUNTS]
    times = np.min([[tick_times(text) for text in texts] for _ in range(3)], axis=0)
    print("arms  trajectory us  drivers us   sim us   all us  all/arm, over one's  memory MB")
    for count, text, row in zip(COUNTS, texts, times, strict=True):
        ratio = row.sum() / count / times[0].sum()
        used = "" if options.no_memory else f"{settled_megabytes(text):.0f}"
        print(
            f"{count:>4}{row[0]:>15.1f}{row[1]:>12.1f}{row[2]:>9.1f}{row.sum():>9.1f}"
            f"{ratio:>21.2f}{used:>11}"
        )


if __name__ == "__main__":
    main()
