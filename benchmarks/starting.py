"""How soon `ulna run triangle` first moves the arm: from source, warm, and from a wheel.

    make wheel
    python -m benchmarks.starting [--beside 9a7edc1] [--wheel dist/ulna-*.whl] [--rounds 9] [--busy]

The checkout is measured beside a git revision, in the same environment, each with its own cache.
Processor time is the steadier figure on a busy machine. It is given for all the cell's processes,
and for the master alone, which is the wait for compiling when a second core is free. With `--busy`
both sides compile at once, so that both meet the same load.
"""

import argparse
import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import ulna

CHECKOUT = Path(__file__).absolute().parents[1]


def export(revision: str, tree: Path) -> None:
    tree.mkdir()
    archive = subprocess.check_output(["git", "-C", CHECKOUT, "archive", revision])
    subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)


def processor_time(pid: int) -> tuple[float, float]:
    """Of a process with all its children, living or ended, and of it alone, in s."""
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15]
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    own, ended = np.array(ticks, float).reshape(2, 2).sum(axis=1) / os.sysconf("SC_CLK_TCK")
    return own + ended + sum(processor_time(int(child))[0] for child in children), own


def first_motion(tree: Path, cache: Path) -> np.ndarray:
    """Wall and processor time, from the command until a client sees the driver command a speed."""
    name, began = f"{tree.name}-{os.getpid()}", time.monotonic()
    with subprocess.Popen(
        [sys.executable, "-m", "ulna", "run", "triangle", "--name", name],
        cwd=cache.parent,
        env=os.environ | {"PYTHONPATH": str(tree), "ULNA_CACHE": str(cache)},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    ) as run:
        try:
            with ulna.connect(name, timeout=1800) as cell:
                while not cell.state().arm["cmd_qd"].any():
                    time.sleep(0.005)
                return np.array([time.monotonic() - began, *processor_time(run.pid)])
        finally:
            run.terminate()


def show(title: str, ours: np.ndarray, other_title: str, other: np.ndarray) -> None:
    print(f"\n{'':<36}{'wall':>8}{'processor':>12}{'master':>9}")
    for label, (wall, used, own) in ((title, ours), (other_title, other), ("ratio", ours / other)):
        print(f"{label:<36}{wall:>8.2f}{used:>12.2f}{own:>9.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--beside", default="9a7edc1", metavar="REVISION")
    parser.add_argument("--wheel", default=max(CHECKOUT.glob("dist/*.whl"), default=None))
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--busy", action="store_true")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        trees = {name: folder / name for name in ("source", "revision")}
        shutil.copytree(CHECKOUT / "ulna", trees["source"] / "ulna")
        export(args.beside, trees["revision"])
        if args.wheel:
            trees["wheel"] = folder / "wheel"
            zipfile.ZipFile(args.wheel).extractall(trees["wheel"])
        compileall.compile_dir(folder, quiet=2)  # as pip does
        caches = {name: folder / f"{name}-cache" for name in trees}

        with ThreadPoolExecutor(2 if args.busy else 1) as pool:
            cold = {
                name: pool.submit(first_motion, trees[name], caches[name])
                for name in ("source", "revision")
            }
        rounds = [
            [first_motion(trees[name], caches[name]) for name in trees] for _ in range(args.rounds)
        ]
        warm = dict(zip(trees, np.median(rounds, axis=0), strict=True))
        compiling = {name: cold[name].result() - warm[name] for name in cold}
        show("compiling, in s", compiling["source"], f"at {args.beside}", compiling["revision"])
        show("a warm start, in s", warm["source"], f"at {args.beside}", warm["revision"])
        if not args.wheel:
            sys.exit("\nThere is no wheel to measure: run `make wheel` first.")
        if caches["wheel"].exists():
            sys.exit("\nThe wheel's kernels do not fit here: it compiled its own.")
        show("the wheel with an empty cache, in s", warm["wheel"], "a warm start", warm["source"])


if __name__ == "__main__":
    main()
