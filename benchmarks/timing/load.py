"""What the servo loop costs at 400 Hz, and the rates that it can hold.

CPU time is the scheduler's account of each process, so it includes the system calls and the waking.
The high rates use the `ideal` back end, which does no physics, and solve at every tick.
"""

import numpy as np

from benchmarks.timing.watching import Watch, shuttle

MOST_SHARE = 0.05  # of a core
MOST_LATE = 0.001  # of the ticks
RATES = ((1, 4000), (2, 2000))  # arms, Hz


def report_cpu(seconds: float) -> bool:
    watch = Watch().run(shuttle(seconds))
    print("at 400 Hz     of a core   median tick, us")
    for name in ("trajectory", "driver"):
        busy = np.median(watch.records(f"{name}.heartbeat")["busy"])
        print(f"{name:<14}{watch.share(name):9.2%}{busy * 1e6:18.0f}")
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
        print(f"  {worst:.3%} late (target under {MOST_LATE:.1%})")
        met &= worst < MOST_LATE
    print()
    return met
