"""Measures the real processes against their timing targets. It needs SCHED_FIFO.

    python -m benchmarks.timing [wake] [cpu] [rates] [force] [--seconds 30] [--plot FILE]

Exit status 1 if a target is missed. Each part's module gives its method.
"""

import argparse
import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.timing import force, load, wake
from ulna.common.errors import UlnaError
from ulna.shm import realtime


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="by default, all")
    parser.add_argument("--seconds", type=float, default=30, help="for each row")
    parser.add_argument("--plot", type=Path, help="draw the wake-up histogram into this file")
    args = parser.parse_args()
    parts = {
        "wake": lambda: wake.report(args.seconds, args.plot),
        "cpu": lambda: load.report_cpu(args.seconds),
        "rates": lambda: load.report_rates(args.seconds),
        "force": lambda: force.report(args.seconds),
    }
    if set(args.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    if not 2 <= args.seconds <= 3600:
        parser.error("--seconds is from 2 to 3600")
    if missing := realtime.missing(realtime.RealtimeSpec()):
        parser.error(missing)
    try:
        met = [parts[name]() for name in args.parts or parts]
    except UlnaError as error:
        sys.exit(f"timing: {error}")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
