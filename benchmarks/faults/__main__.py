"""python -m benchmarks.faults [--cases 656] [--seed 0], from the top of the repository."""

import argparse
import json
import math
import os
import re
import shutil
import sys
from collections import defaultdict
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any


def _options(count: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--cases", type=int, default=count)
    add("--seed", type=int, default=0)
    add("--only", metavar="PATTERN", default="", help="e.g. '#12 ' or 'dual: kill'")
    add("--sample", action="store_true", help="one case of each kind")
    add("--jobs", type=int, default=2, help="cases at a time")
    add("--keep", type=Path, help="a folder for the files of cases that fail")
    add("--results", type=Path, help="a file of verdicts; cases that it has are not run again")
    add("--seconds", type=float, default=math.inf, help="begin no case after this long")
    return parser.parse_args()


def _print_table(rows: list[dict[str, Any]]) -> None:
    kinds = defaultdict(list)
    for row in sorted(rows, key=lambda row: row["number"]):
        kinds[row["kind"]].append(row)
    print("\n| fault | cases | stopped | run again | failed | slowest braking |")
    print("| --- | --- | --- | --- | --- | --- |")
    for kind, alike in (*kinds.items(), ("all", rows)):
        counts = (sum(bool(r[key]) for r in alike) for key in ("stopped", "earlier", "problems"))
        delays = [delay for row in alike for delay in row["delays"]]
        slowest = f"{max(delays) * 1000:.1f} ms" if delays else ""
        print("|", " | ".join(map(str, (kind, len(alike), *counts, slowest))), "|")
    stretch = max((row["stretch"] for row in rows), default=0.0)
    print(f"\nThe most that a carried bar ended stretched: {stretch * 1000:.1f} mm")


def main() -> int:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # no threads in a process that forks
    from benchmarks.faults import campaign, cases

    options = _options(cases.COUNT)
    chosen = [cases.draw(options.seed, number) for number in range(options.cases)]
    chosen = [case for case in chosen if re.search(options.only, str(case))]
    if options.sample:
        chosen = cases.sample(chosen)
    for word, tool, present in (
        ("clock", "a C compiler", shutil.which("cc")),
        ("console", "viser", find_spec("viser")),
    ):
        if not present and any(word in (case.kind, case.target) for case in chosen):
            print(f"Leaving out the {word} cases: they need {tool}.")
            chosen = [case for case in chosen if word not in (case.kind, case.target)]

    with open(options.results or os.devnull, "a+", buffering=1) as results:
        results.seek(0)
        rows = [row for row in map(json.loads, results) if row["seed"] == options.seed]
        done = {row["number"] for row in rows}
        left = [case for case in chosen if case.number not in done]
        for case, verdict in campaign.run_cases(left, options.jobs, options.keep, options.seconds):
            ending = "FAILED" if verdict.problems else "stopped" if verdict.stopped else "finished"
            again = [f"(run again: {reason})" for reason in verdict.earlier]
            print(f"{case}: {ending}", *again, *verdict.problems, sep="\n    ", flush=True)
            if case.number >= 0 or verdict.problems:
                rows.append({"seed": options.seed, **asdict(case), **asdict(verdict)})
                print(json.dumps(rows[-1]), file=results)
    _print_table(rows)
    if left := {case.number for case in chosen} - {row["number"] for row in rows}:
        print(f"{len(left)} cases are left.")
    return 1 if any(row["problems"] for row in rows) else 0


if __name__ == "__main__":
    sys.exit(main())
