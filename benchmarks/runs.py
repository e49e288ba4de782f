"""How much faster than real time a preview is.

    python -m benchmarks.runs [--rounds 5]

It uses the `ulna` command as a user does, with warm caches and the capture on.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time

ULNA = [sys.executable, "-m", "ulna"]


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
        print(f"{'preview, times real time':<39}running   with start-up")
        for example in ("triangle", "lab-move", "obstacle", "dual-bar", "door-force"):
            results = [preview(folder, example) for _ in rounds]
            running, whole = map(statistics.median, zip(*results, strict=True))
            print(f"{example:<38}{running:>8.1f}{whole:>16.1f}")


if __name__ == "__main__":
    main()
