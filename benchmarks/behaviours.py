"""The whole trajectory tick with six behaviours, against PlaCo's plain step.

    python -m benchmarks.behaviours

The tick is `polish`'s, from reading the driver's state to the last record published. The example is
previewed once, and every record that the trajectory process was sent is kept. A fresh one is then
fed those and timed with its ticks back to back, as PlaCo's steps are. The tick inside the preview,
where the simulator and the devices take the caches in between, is shown too.
"""

import gc
import time
from dataclasses import replace

import numpy as np

from benchmarks.peers import Peer
from ulna.master.scenario.loading import load_scenario
from ulna.master.supervision import cell as cells
from ulna.master.supervision.loop import Master
from ulna.shm.layouts import RR_GOAL
from ulna.shm.process import Lockstep

TARGET = 5.0
RUNS, STRETCH = 5, 400  # ticks between two of PlaCo's rounds
INPUTS = {
    *("arm.aState", "arm.force", "arm.joystick", "arm.aGoal", "arm.behaviours", "arm.redundancy"),
    *("cell.control", "cell.obstacles", "master.heartbeat"),
}


def timed(tick, now):
    start = time.perf_counter()
    tick(now)
    return time.perf_counter() - start


class Recorded:
    """The trajectory process, with each tick's time and inputs noted."""

    def __init__(self, bus, loop):
        self._loop, self.close = loop, loop.close
        self._readers = [bus.reader(c.owner, c.layout) for c in bus if c.name in INPUTS]
        self.ticks, self.times = [], []

    def tick(self, now):
        news = [(r.channel.name, each) for r in self._readers if r.pending() for each in r.drain()]
        self.ticks.append((now, news))
        self.times.append(timed(self._loop.tick, now))


def preview(scenario):
    """The first step's recording, and its last setpoint."""
    with cells.Cell(scenario, True, None, False) as cell:
        processes = [
            replace(p, build=lambda p=p: Recorded(cell.bus, p.build()))
            if p.role == "trajectory"
            else p
            for p in cell.processes
        ]
        master = Master(cell)
        job = master.sequencer.submit(scenario.steps[0])
        with Lockstep(processes) as lockstep:
            master.begin(1)
            now = cell.master_offset
            while job.status in ("waiting", "running"):
                lockstep.run_until(now)
                master.tick(now)
                now += cells.MASTER_PERIOD
        assert job.status == "done", job.reason
        return lockstep.loops["trajectory"], cell.bus.reader("arm", RR_GOAL).latest()["goal_q"]


def replay(scenario, ticks, last_setpoint, placo):
    """For each stretch of the recording: the median tick, and PlaCo's step just after it."""
    with cells.Cell(scenario, True, None, False) as cell:
        writers = {c.name: cell.bus.writer(c.owner, c.layout) for c in cell.bus if c.name in INPUTS}
        tick = next(p for p in cell.processes if p.role == "trajectory").build().tick
        for first in range(0, len(ticks), STRETCH):
            times = []
            for now, news in ticks[first : first + STRETCH]:
                for name, record in news:
                    writers[name].array[0] = record
                    writers[name].publish(int(record["stamp"]))
                times.append(timed(tick, now))
            yield np.median(times), placo.round()
        assert (cell.bus.reader("arm", RR_GOAL).latest()["goal_q"] == last_setpoint).all()


def main():
    scenario = load_scenario("polish")
    cells.warm()
    gc.disable()  # as in the real process
    recording, setpoint = preview(scenario)
    with Peer("placo") as placo:
        rounds = [
            r for _ in range(RUNS) for r in replay(scenario, recording.ticks, setpoint, placo)
        ]
    tick, plain = np.median(rounds, axis=0)
    print("behaviours:", ", ".join(b.__struct_config__.tag for b in scenario.steps[0].behaviours))
    for title, seconds in (
        (f"PlaCo {placo.version}, plain step", plain),
        ("trajectory tick", tick),
        ("  inside a preview", np.median(recording.times)),
    ):
        print(f"{title:<28}{1e6 * seconds:7.1f} us{seconds / plain:7.2f}")
    print(f"ratio {tick / plain:.2f}; target: at most {TARGET:g}")


if __name__ == "__main__":
    main()
