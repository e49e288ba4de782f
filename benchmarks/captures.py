"""How fast captures are written, loaded and exported.

    python -m benchmarks.captures [--minutes 60]

Writes a capture of one arm at 20 Hz, with the heartbeats of a real-time run, and one ten times as
long. Every value is random, which is the worst case for compression and for CSV.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

import ulna
from ulna.capture import wiring
from ulna.capture.reading.loading import load_capture
from ulna.capture.spec import CaptureSpec
from ulna.kinematics.arm import Arm, Tool
from ulna.shm import ring
from ulna.shm.bus import Bus, Channel
from ulna.shm.layouts import A_STATE, HEARTBEAT, RR_GOAL, TRACKING
from ulna.shm.process import SECOND, Timing, enlist, history

TIMING = Timing()
BATCH = SECOND // 2


def fill(channel: Channel, stamps: np.ndarray, rng: np.random.Generator) -> None:
    """Publish many records at once. Nobody reads meanwhile."""
    words = channel.words
    slots = words[ring.HEADER :].view(channel.layout.dtype)
    seqs = words[ring.HEAD] + 1 + np.arange(len(stamps))
    records = rng.random((len(stamps), words[ring.WIDTH])).view(slots.dtype)[:, 0]
    for field in channel.layout.fields:
        if field.kind != "f8":
            records[field.name] = 1
    records["seq"], records["stamp"] = seqs, stamps
    slots[seqs % len(slots)] = records
    words[ring.HEAD] = seqs[-1]


def write(path: Path, seconds: float, rate: float, step: int) -> float:
    """Capture a cell that publishes every `step` ns. Returns the capture's CPU time per tick."""
    model, rng = ulna.load_model("k1207"), np.random.default_rng(0)
    arms = [Arm("arm", model, np.zeros(model.n), Tool())]
    recording = wiring.Recording(path, arms, CaptureSpec(rate=rate), TIMING, "benchmark", "")
    with Bus() as bus, mock.patch("os.fdatasync"):  # waiting for the disk costs no CPU
        owned = [("arm", layout) for layout in (A_STATE, RR_GOAL, TRACKING)]
        owned += [(process, HEARTBEAT) for process in ("sim", "trajectory", "driver")]
        channels = [bus.create(owner, layout, history(TIMING.servo)) for owner, layout in owned]
        (process,) = wiring.wire(bus, recording)
        enlist(bus, [process])
        loop, spent = process.build(), 0.0
        loop.tick(0)
        for start in range(0, round(seconds * SECOND), BATCH):
            for channel in channels:
                fill(channel, np.arange(start, start + BATCH, step), rng)
            began = time.process_time()
            loop.tick(start + BATCH)
            spent += time.process_time() - began
        loop.close()
    return spent / (seconds * SECOND / TIMING.servo)


def export(path: Path, option: str) -> tuple[float, float]:
    """The CPU seconds and the peak megabytes of `ulna export`, start-up included."""
    target = path.with_suffix(".out")
    # Linux hands a parent's peak memory on to its child, so a small parent stands between.
    between = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "use = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(use.ru_utime + use.ru_stime, use.ru_maxrss * 1024 / 1e6)"
    )
    command = [sys.executable, "-c", between, sys.executable, "-m", "ulna", "export", str(path)]
    result = subprocess.run([*command, option, str(target)], capture_output=True, check=True)
    target.unlink()
    seconds, megabytes = map(float, result.stdout.split())
    return seconds, megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60, help="length of the shorter capture")
    seconds = parser.parse_args().minutes * 60
    with tempfile.TemporaryDirectory() as folder:
        for rate in (20, 400):
            cost = write(Path(folder, f"cost{rate}.mcap"), 20, rate, TIMING.servo)
            print(f"writing at {rate} Hz: {cost * 1e6:.1f} us of CPU for each 2.5 ms tick")
        short, long = Path(folder, "short.mcap"), Path(folder, "long.mcap")
        write(short, seconds, 20, SECOND // 20)
        began, began_cpu = time.perf_counter(), time.process_time()
        capture = load_capture(short)
        wall, cpu = time.perf_counter() - began, time.process_time() - began_cpu
        print(
            f"loading {seconds / 60:g} min ({len(capture.t)} rows, {len(capture.columns)} columns, "
            f"{short.stat().st_size / 1e6:.0f} MB): {wall:.2f} s, {cpu:.2f} s of CPU "
            "(target: under 2 s for an hour)"
        )
        write(long, 10 * seconds, 20, SECOND // 20)
        for option in ("--csv", "--parquet"):
            (first, small), (second, large) = export(short, option), export(long, option)
            print(
                f"export {option}: {first:.1f} s in {small:.0f} MB; ten times as long: "
                f"{second:.1f} s in {large:.0f} MB; ratio {second / first:.1f} "
                "(targets: at most 12, under 300 MB)"
            )


if __name__ == "__main__":
    main()
