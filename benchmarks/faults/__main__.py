"""python -m benchmarks.faults [--cases 500] [--seed 0], from the top of the repository."""

import argparse
import os
import re
import shutil
import sys
from collections import defaultdict
from pathlib import Path


def main() -> int:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # no threads in a process that forks
    from benchmarks.faults import campaign, cases

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", metavar="PATTERN", default="", help="e.g. '#12 ' or 'dual: kill'")
    parser.add_argument("--sample", action="store_true", help="one case of each kind")
    parser.add_argument("--jobs", type=int, default=2, help="cases at a time")
    parser.add_argument("--keep", type=Path, help="a folder for the files of cases that fail")
    options = parser.parse_args()

    chosen = [cases.draw(options.seed, number) for number in range(options.cases)]
    chosen = [case for case in chosen if re.search(options.only, str(case))]
    if options.sample:
        chosen = cases.sample(chosen)
    if not shutil.which("cc") and any(case.kind == "clock" for case in chosen):
        print("Leaving out the clock cases: they need a C compiler.")
        chosen = [case for case in chosen if case.kind != "clock"]
    last = (options.cases + lane for lane in range(options.jobs))  # so every fault has a next start
    chosen += [cases.make(options.seed, number, "none", "single", 0) for number in last]

    results = defaultdict(list)
    for case, verdict in campaign.run_cases(chosen, options.jobs, options.keep):
        results[case.kind].append(verdict)
        ending = "FAILED" if verdict.problems else "stopped" if verdict.stopped else "finished"
        if verdict.stretch > 0.001:
            ending += f", with the grasp stretched by {verdict.stretch * 1000:.1f} mm"
        print(f"{case}: {ending}", *verdict.problems, sep="\n    ", flush=True)

    results["all"] = [verdict for verdicts in results.values() for verdict in verdicts]
    print("\n| fault | cases | arm moving | stopped | failed | slowest braking |")
    print("| --- | --- | --- | --- | --- | --- |")
    for kind, verdicts in results.items():
        counts = (
            sum(bool(getattr(v, key)) for v in verdicts)
            for key in ("moving", "stopped", "problems")
        )
        delays = [delay for verdict in verdicts for delay in verdict.delays]
        slowest = f"{max(delays) * 1000:.1f} ms" if delays else ""
        print("|", " | ".join(map(str, (kind, len(verdicts), *counts, slowest))), "|")
    return 1 if any(verdict.problems for verdict in results["all"]) else 0


if __name__ == "__main__":
    sys.exit(main())
