"""The driver's wake-up lateness beside cyclictest's, on an idle machine and on a loaded one.

The driver moves a simulated arm at 400 Hz. cyclictest runs at the same time, with the same period,
priority and core, so that both meet the same disturbances. It wakes a quarter of a period after the
driver, as the driver does after the trajectory process. A deadline is missed for each whole period
of lateness. A stall of the whole machine costs either one a deadline more than the other, by
chance. The load is two processes a core: one allocates and copies memory, and one writes a file.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing.watching import Watch, shuttle
from ulna.common.errors import UlnaError
from ulna.shm.process import SECOND, Phase, Timing
from ulna.shm.realtime import RealtimeSpec

TARGET = 1.5
PERIOD = Timing().servo
_LEAD = 1.5  # s that cyclictest may take to begin

_BURDEN = """
import os, tempfile
parent, block, file = os.getppid(), bytearray({size}), tempfile.TemporaryFile(buffering=0)
while os.getppid() == parent:
    {work}
"""
_BURDENS = (
    _BURDEN.format(size=1 << 25, work="bytes(block)"),
    _BURDEN.format(size=1 << 20, work="file.seek(0); file.write(block)"),
)


@contextmanager
def _background(command: list[str], **options: Any) -> Iterator[None]:
    with subprocess.Popen(command, **options) as process:
        try:
            yield
        finally:
            process.terminate()


def _cyclictest(epoch: int, seconds: float) -> list[str]:
    spec = RealtimeSpec()
    phase = (epoch + Timing().offset(Phase.DRIVER + 0.25)) % PERIOD
    return [
        *("cyclictest", "--mlockall", "--verbose", "--nsecs", "--distance=0"),
        f"--interval={PERIOD // 1000}",
        f"--secaligned={phase // 1000}",
        f"--duration={seconds + 60:.0f}",
        f"--priority={spec.priority_of('driver')}",
        *(f"--affinity={core}" for core in spec.cores_of("driver")[:1]),
    ]


def measure(seconds: float, loaded: bool) -> dict[str, Any]:
    """Each one's lateness, in us, over the same span of time."""
    burdens = _BURDENS * len(os.sched_getaffinity(0)) if loaded else ()
    with tempfile.TemporaryFile("w+") as output:
        with ExitStack() as stack:

            def start(epoch: int) -> None:
                for burden in burdens:
                    stack.enter_context(_background([sys.executable, "-S", "-c", burden]))
                stack.enter_context(_background(_cyclictest(epoch, seconds), stdout=output))

            watch = Watch(on_start=start).run(shuttle(_LEAD + seconds))
            ended = time.monotonic_ns() - watch.epoch
        output.seek(0)
        late = np.array(re.findall(r"^ +0: *\d+: *(\d+)$", output.read(), re.MULTILINE), int)
    if not len(late):
        raise UlnaError("cyclictest measured nothing")
    elapsed = np.cumsum(1 + late // PERIOD) * PERIOD  # it skips the periods that it has missed
    beats = watch.records("driver.heartbeat")

    def within(stamps: Any) -> Any:
        return (stamps >= _LEAD * SECOND) & (stamps < (_LEAD + seconds) * SECOND)

    return {
        "driver": beats["late"][within(beats["stamp"])] * 1e6,
        "cyclictest": late[within(ended + elapsed - elapsed[-1])] / 1e3,
    }


def report(seconds: float, picture: Path | None) -> bool:
    if not shutil.which("cyclictest"):
        raise UlnaError("cyclictest is not installed. Run: apt install rt-tests")
    results = {"idle": measure(seconds, False), "under load": measure(seconds, True)}
    print("wake-up lateness, us     ticks  median     99%   99.9%   worst  missed")
    met = True
    for condition, both in results.items():
        missed = {who: int((late * 1000 // PERIOD).sum()) for who, late in both.items()}
        for who, late in both.items():
            figures = "".join(f"{x:8.0f}" for x in np.percentile(late, [50, 99, 99.9, 100]))
            print(f"{condition + ', ' + who:<23}{len(late):7}{figures}{missed[who]:8}")
        ratio = np.percentile(both["driver"], 99) / np.percentile(both["cyclictest"], 99)
        extra = missed["driver"] - missed["cyclictest"]
        print(f"  99%: {ratio:.2f} x cyclictest (target {TARGET}); missed: {extra:+} (target +0)")
        met &= bool(ratio <= TARGET and extra <= 0)
    print()
    if picture:
        draw(results, picture)
    return met


def draw(results: dict[str, dict[str, Any]], picture: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    everything = np.concatenate([late for both in results.values() for late in both.values()])
    edges = np.geomspace(max(0.8 * everything.min(), 0.1), max(everything.max(), 4000) * 1.2, 70)
    panels = figure.subplots(1, 2, sharey=True)
    for panel, (condition, both) in zip(panels, results.items(), strict=True):
        for who, late in both.items():
            label = f"{who} (99%: {np.percentile(late, 99):.0f} µs)"
            style = {"fill": True, "alpha": 0.6} if who == "driver" else {"color": "black"}
            panel.stairs(np.histogram(late, edges)[0], edges, label=label, **style)
        panel.axvline(PERIOD / 1000, color="tab:red", linestyle=":", label="one period")
        panel.set(xscale="log", yscale="log", xlabel="wake-up lateness, µs", title=condition)
        panel.xaxis.set_major_formatter("{x:g}")
        panel.legend(fontsize="small", loc="upper right", framealpha=1)
    panels[0].set(ylabel="ticks", ylim=(0.7, 2 * len(everything)))
    figure.savefig(picture, dpi=110)
