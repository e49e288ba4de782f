"""What the servo loop costs at 400 Hz, and the rates that it can hold.

CPU time is the scheduler's account of each process, so it includes the system calls and the waking.
The high rates use the `ideal` back end, which does no physics, and solve at every tick.
A bare Python loop that only sleeps shows what the machine charges for waking.
"""

import os
import time
from pathlib import Path

import numpy as np

from benchmarks.timing.watching import Watch, shuttle

MOST_SHARE = 0.05  # of a core
MOST_LATE = 0.001  # of the ticks
RATES = ((1, 4000), (2, 2000))  # arms, Hz


def _bare_share(seconds: float) -> float:
    used = time.thread_time()
    for _ in range(round(400 * seconds)):
        time.sleep(1 / 400)
    return (time.thread_time() - used) / seconds


def _stolen() -> float:
    """The seconds for which a virtual machine's host has kept its cores waiting."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def report_cpu(seconds: float) -> bool:
    watch = Watch().run(shuttle(seconds))
    print("at 400 Hz     of a core   median tick, us")
    for name in ("trajectory", "driver"):
        busy = np.median(watch.records(f"{name}.heartbeat")["busy"])
        print(f"{name:<14}{watch.share(name):9.2%}{busy * 1e6:18.0f}")
    print(f"{'a bare loop':<14}{_bare_share(seconds):9.2%}")
    total = watch.share("trajectory") + watch.share("driver")
    print(f"  together {total:.2%} (target {MOST_SHARE:.0%})\n")
    return total <= MOST_SHARE


def report_rates(seconds: float) -> bool:
    print("arms    Hz  process       of a core    ticks  a period late")
    met = True
    for arms, rate in RATES:
        stolen = _stolen()
        watch = Watch().run(shuttle(seconds, rate, arms, "ideal"))
        drivers = ["driver"] if arms == 1 else [f"driver-arm{i}" for i in range(arms)]
        worst = 0.0
        for name in ("trajectory", *drivers):
            beats = watch.records(f"{name}.heartbeat")
            missed = beats["missed"][-1] - beats["missed"][0]
            ticks = len(beats) + missed
            worst = max(worst, missed / ticks)
            print(f"{arms:4}{rate:6}  {name:<14}{watch.share(name):9.1%}{ticks:9}{missed:15}")
        print(f"  {worst:.3%} late (target under {MOST_LATE:.1%})", end="; ")
        print(f"the host took {_stolen() - stolen:.2f} s of the cores")
        met &= worst < MOST_LATE
    print()
    return met
