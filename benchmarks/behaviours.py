"""The whole trajectory tick with six behaviours, against PlaCo's plain step.

    python -m benchmarks.behaviours

It times every trajectory tick of the `polish` example, from reading the driver's state to the last
record published. The rest of the cell ticks in between, in the same process, so the tick finds the
caches as they left them; PlaCo's steps run back to back.
"""

import gc
import time
from dataclasses import replace

import numpy as np

from benchmarks.peers import Peer
from ulna.master import cell as cells
from ulna.master.body import Master
from ulna.master.scenario import load_scenario
from ulna.shm.process import Lockstep

TARGET = 5.0
RUNS, STRETCH = 5, 200  # ticks between two of PlaCo's rounds


class Timed:
    def __init__(self, body, times):
        self._tick, self.close, self._times = body.tick, body.close, times

    def tick(self, now):
        tick, start = self._tick, time.perf_counter()
        tick(now)
        self._times.append(time.perf_counter() - start)


def measure(scenario, placo):
    """For each stretch of the scenario's first step: its ticks' times, and then PlaCo's step."""
    times, rounds = [], []
    with cells.Cell(scenario, True, None, False) as cell:
        processes = [
            replace(p, build=lambda p=p: Timed(p.build(), times)) if p.role == "trajectory" else p
            for p in cell.processes
        ]
        master = Master(cell)
        job = master.sequencer.submit(scenario.steps[0])
        with Lockstep(processes) as lockstep:
            master.begin(1)
            now = cell.master_offset
            gc.disable()
            while job.status in ("waiting", "running"):
                lockstep.run_until(now)
                master.tick(now)
                now += cells.MASTER_PERIOD
                if len(times) >= STRETCH:
                    rounds.append((times[-STRETCH:], placo.round()))
                    times.clear()
            gc.enable()
    assert job.status == "done", job.reason
    return rounds


def main():
    scenario = load_scenario("polish")
    step = scenario.steps[0]
    cells.warm()
    with Peer("placo") as placo:
        rounds = [each for _ in range(RUNS) for each in measure(scenario, placo)]
    ours, theirs = zip(*rounds, strict=True)
    tick, plain = np.median(ours), np.median(theirs)
    print("behaviours:", ", ".join(each.__struct_config__.tag for each in step.behaviours))
    print(f"{'trajectory tick, median':<34}{1e6 * tick:7.1f} us")
    print(f"{'  99th percentile':<34}{1e6 * np.percentile(ours, 99):7.1f} us")
    print(f"{f'PlaCo {placo.version}, plain step':<34}{1e6 * plain:7.1f} us")
    print(f"{'ratio':<34}{tick / plain:7.2f}    target: at most {TARGET:g}")


if __name__ == "__main__":
    main()
