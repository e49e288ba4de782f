"""Whether any process grows over a long dual-arm run.

    python -m benchmarks.soak [--minutes 20] [--ordinary]

Two arms carry a bar to and fro in real time, with the capture on. Growth is the most that a
process's memory (resident or swapped) ever exceeded what it was after the first minute.
"""

import argparse
import json
import math
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

SETTLE = 60.0  # s
LIMIT = 1.0  # MB
LAP = 10.0  # s

CELL = """\
version = 1
units = { length = "mm", angle = "deg" }
group = [{ name = "bar", arms = ["left", "right"] }]
sim = { bar = [{ arms = ["left", "right"] }] }
"""
ARM = """
[[arm]]
name = "{}"
model = "k1207"
mount = {{ position = [{}, 0, 0] }}
start = [-90, -44.7, 0, -89.4, 0, -135.8, 90]
"""
MOVE = """
[[step]]
arm = "bar"
duration = 5
move = {{ position = {}, rpy = {} }}
"""


def memory(pid: int) -> float:
    """In MB. smaps_rollup walks the pages, where the counters in `status` lag."""
    text = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return sum(map(int, re.findall(r"^(?:Rss|Swap): +(\d+)", text, re.MULTILINE))) * 1024 / 1e6


def processes(master: int) -> dict[str, int]:
    pids = [master, *map(int, Path(f"/proc/{master}/task/{master}/children").read_text().split())]
    return {Path(f"/proc/{pid}/cmdline").read_text().split("\0")[0].strip(): pid for pid in pids}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--ordinary", action="store_true", help="without real-time priority")
    options = parser.parse_args()
    seconds = max(options.minutes * 60, SETTLE + LAP)
    lap = MOVE.format([170, 700, 220], [0, 4, 6]) + MOVE.format([0, 899.4, 0], [0, 0, 0])
    cell = CELL + "realtime = { enabled = false }\n" * options.ordinary
    for name, x in (("left", -400), ("right", 400)):
        cell += ARM.format(name, x) + "driver = { timeout = 5 }\n" * options.ordinary
    subprocess.run([sys.executable, "-m", "ulna", "compile"], check=True, capture_output=True)
    samples: dict[str, list[float]] = {}
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as output:
        Path(folder, "soak.toml").write_text(cell + lap * (math.ceil(seconds / LAP) + 1))
        command = [sys.executable, "-m", "ulna", "run", "soak.toml", "--json"]
        with subprocess.Popen(command, cwd=folder, stdout=output, stderr=subprocess.DEVNULL) as run:
            while run.poll() is None and not list(Path(folder).glob("*.mcap")):
                time.sleep(0.1)
            end, pause = time.monotonic() + seconds, SETTLE
            while True:
                with suppress(subprocess.TimeoutExpired):
                    run.wait(pause)
                if run.returncode is not None or time.monotonic() > end:
                    break
                with suppress(OSError):
                    for name, pid in processes(run.pid).items():
                        samples.setdefault(name, []).append(memory(pid))
                pause = 5.0
            lasted = run.returncode is None
            run.terminate()
        output.seek(0)
        summary = json.load(output)
    minutes = summary.get("duration", 0) / 60
    print(f"ran for {minutes:.1f} min" + ("" if lasted else f", and stopped: {summary['reason']}"))
    growth = {name: max(sizes) - sizes[0] for name, sizes in samples.items()}
    for name, sizes in samples.items():
        print(f"{name:<20} {sizes[0]:6.1f} MB after a minute, grew by {growth[name]:.2f} MB")
    print(f"worst growth: {max(growth.values(), default=math.nan):.2f} MB (target: {LIMIT:g} MB)")
    return 0 if lasted and max(growth.values()) <= LIMIT else 1


if __name__ == "__main__":
    sys.exit(main())
