"""What the servo loop costs at 400 Hz, and the rates that it can hold.

CPU time is the scheduler's account of each process, so it includes the system calls and the waking.
The high rates use the `ideal` back end, which does no physics, and solve at every tick.
After each cell runs a bare Python loop that only sleeps, at the same rate and the driver's
priority and core. It shows what the machine charges for waking, and how often it stalls.
"""

import multiprocessing
import os
import time
from multiprocessing.connection import Connection

import numpy as np

from benchmarks.timing.watching import Watch, shuttle
from ulna.shm.process import SECOND
from ulna.shm.realtime import RealtimeSpec

MOST_SHARE = 0.05  # of a core
MOST_LATE = 0.001  # of the ticks
RATES = ((1, 4000), (2, 2000))  # arms, Hz


def _sleep(rate: int, seconds: float, answer: Connection) -> None:
    spec, period = RealtimeSpec(), SECOND // rate
    os.sched_setaffinity(0, spec.cores_of("driver") or os.sched_getaffinity(0))
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(spec.priority_of("driver")))
    began, used, due, missed = time.monotonic_ns(), time.thread_time(), 0, 0
    while due < seconds * rate:
        due += 1
        time.sleep(max(began + due * period - time.monotonic_ns(), 1000) / SECOND)
        late = (time.monotonic_ns() - began) // period - due
        due, missed = due + late, missed + late
    answer.send(((time.thread_time() - used) / seconds, due, missed))


def _bare(rate: int, seconds: float) -> tuple[float, int, int]:
    """The bare loop's share of a core, its ticks, and those that it missed."""
    ours, theirs = multiprocessing.Pipe()
    loop = multiprocessing.get_context("fork").Process(target=_sleep, args=(rate, seconds, theirs))
    loop.start()
    loop.join()
    return ours.recv()


def report_cpu(seconds: float) -> bool:
    watch = Watch().run(shuttle(seconds))
    print("at 400 Hz     of a core   median tick, us")
    for name in ("trajectory", "driver"):
        busy = np.median(watch.records(f"{name}.heartbeat")["busy"])
        print(f"{name:<14}{watch.share(name):9.2%}{busy * 1e6:18.0f}")
    print(f"{'a bare loop':<14}{_bare(400, seconds)[0]:9.2%}")
    total = watch.share("trajectory") + watch.share("driver")
    print(f"  together {total:.2%} (target {MOST_SHARE:.0%})\n")
    return total <= MOST_SHARE


def report_rates(seconds: float) -> bool:
    print("arms    Hz  process       of a core    ticks  a period late")
    met = True
    for arms, rate in RATES:
        watch = Watch().run(shuttle(seconds, rate, arms, "ideal"))
        drivers = ["driver"] if arms == 1 else [f"driver-arm{i}" for i in range(arms)]
        worst = 0.0
        for name in ("trajectory", *drivers):
            beats = watch.records(f"{name}.heartbeat")
            missed = beats["missed"][-1] - beats["missed"][0]
            ticks = len(beats) + missed
            worst = max(worst, missed / ticks)
            print(f"{arms:4}{rate:6}  {name:<14}{watch.share(name):9.1%}{ticks:9}{missed:15}")
        share, ticks, missed = _bare(rate, seconds)
        print(f"{'':4}{rate:6}  {'a bare loop':<14}{share:9.1%}{ticks:9}{missed:15}")
        print(f"  {worst:.3%} late (target under {MOST_LATE:.1%})")
        met &= worst < MOST_LATE
    print()
    return met
