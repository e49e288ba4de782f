"""How soon a run first moves, and how much faster than real time a preview is.

    python -m benchmarks.runs [--rounds 5]

Both use the `ulna` command as a user does, with warm caches and the capture on.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time

import ulna

FIRST_MOTION, SPEED_UP = 3.0, 10.0  # s, and times real time
ULNA = [sys.executable, "-m", "ulna"]


def first_motion(folder: str) -> float:
    """From starting the command until a client sees the driver command a speed."""
    began = time.monotonic()
    command = [*ULNA, "run", "triangle", "--name", "first-motion"]
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as run:
        try:
            with ulna.connect("first-motion", timeout=60) as cell:
                while not cell.state().arm["cmd_qd"].any():
                    time.sleep(0.005)
                return time.monotonic() - began
        finally:
            run.terminate()


def preview(folder: str, example: str) -> tuple[float, float]:
    """Control time over wall time: once started, and for the whole command."""
    began = time.monotonic()
    command = [*ULNA, "run", example, "--preview", "--json"]
    summary = json.loads(subprocess.run(command, cwd=folder, capture_output=True).stdout)
    whole = time.monotonic() - began
    return summary["duration"] / summary["elapsed"], summary["duration"] / whole


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    rounds = range(parser.parse_args().rounds)
    subprocess.run([*ULNA, "compile"], check=True, stdout=subprocess.DEVNULL)
    with tempfile.TemporaryDirectory() as folder:
        wait = statistics.median(first_motion(folder) for _ in rounds)
        print(f"first motion after {wait:.2f} s: {wait / FIRST_MOTION:.2f} of the target\n")
        print(f"preview, times real time (target {SPEED_UP:g})   running   with start-up")
        for example in ("triangle", "lab-move", "obstacle", "dual-carry", "door-force"):
            results = [preview(folder, example) for _ in rounds]
            running, whole = map(statistics.median, zip(*results, strict=True))
            print(f"{example:<38}{running:>8.1f}{whole:>16.1f}")


if __name__ == "__main__":
    main()
