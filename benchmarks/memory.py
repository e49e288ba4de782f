"""A one-arm cell's memory, and the page faults of its real-time processes.

    python -m benchmarks.memory [--beside 9a7edc1]

Memory is that of `ulna serve triangle` once its rings are full. Faults are counted in a cell with
every kind of device, through a tour of every kind of step, the behaviours, streams and faults.
"""

import argparse
import mmap
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

import ulna
from benchmarks.starting import CHECKOUT, export

REAL_TIME = ("ulna-driver", "ulna-trajectory", "ulna-force", "ulna-gripper", "ulna-joystick")
CELL = """
[[arm]]
model = "k1207"
start = [-1.57, -0.52, 0, -1.75, 0, -0.87, 1.57]
tool = { position = [0, 0, 0.1], mass = 1.0 }
force_sensor = {}
gripper = {}
range_sensor = true
joystick = { script = [{ at = 0.5, x = 0.1, arm_angle = 0.1 }] }
[[obstacle]]
name = "lamp"
center = [0.28, 0.25, 0.55]
radius = 0.06
influence = 0.26
"""
UP = {"position": [0, 0, 0.002], "relative": True}
GOALS = "arm_angle point springs joint_limits gravity manipulability joint_velocity"
BEHAVIOURS = "force teleoperation joint_limits obstacles singularity manipulability"
STEPS = [
    {"move": {"joints": [0.005] * 7, "relative": True}},
    {"move": UP | {"rpy": [0, 0, 0.01], "arm_angle": 0.01, "via": [{"position": [0.002, 0, 0]}]}},
    {"move": UP | {"profile": "direct"}},
    {"move": UP | {"profile": "spring"}, "duration": 0.1},
    {"move": UP, "plan": True},
    {"move": UP, "redundancy": {"scheme": "resolved_rate"}},
    {"move": {"self_motion": 0.01}},
    {"gripper": {"width": 0.08}},
    {"obstacle": {"name": "ball", "center": [-0.4, 0.3, 0.4], "radius": 0.05}},
    {"duration": 0.1, "redundancy": {"goals": [{"type": kind} for kind in GOALS.split()]}},
    {
        "duration": 1,
        "behaviours": [
            *({"type": kind} for kind in BEHAVIOURS.split()),
            {"type": "dither", "amplitude": [0.001, 0, 0]},
            {"type": "proximity", "distance": 0.1, "speed": 0.01},
        ],
        "changes": [{"at": 0.1, "impedance": {"damping": 900}, "remove_obstacle": "ball"}],
        "bounds": [{"force": 60}, {"time": 0.3, "on_trip": "end_step"}],
    },
    {"wait": 0.05},
]


def processes(master: int) -> dict[int, str]:
    """The name of each process of a cell, the workers included, by its id."""
    children = Path(f"/proc/{master}/task/{master}/children").read_text().split()
    return {int(p): Path(f"/proc/{p}/comm").read_text().strip() for p in (master, *children)}


def page_faults(master: int) -> Counter[str]:
    """Minor and major, so far."""
    counts: Counter[str] = Counter()
    for pid, name in processes(master).items():
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        counts[name] += int(fields[7]) + int(fields[9])
    return counts


def tour(cell: ulna.Client, master: int) -> None:
    def clear_fault() -> None:
        while cell.status()["state"] not in ("fault", "bound", "stopped"):
            time.sleep(0.01)
        while True:
            with suppress(ulna.CellError):  # it refuses until the arm is at rest
                return cell.reset()
            time.sleep(0.01)

    for step in STEPS:
        cell.step(**step)
    turn = {"joints": np.full(len(cell.state().arm.q), 0.02), "relative": True}
    blended = [{"move": move, "duration": 0.4, "blend_radius": 0.01} for move in (UP, turn, UP)]
    cell.submit([*blended, {"move": UP, "duration": 5}], block=False)
    while cell.status()["waiting"]:
        time.sleep(0.01)
    cell.pause()
    time.sleep(0.2)
    cell.resume()
    time.sleep(0.2)
    cell.step(move=UP, replace=True)
    for _ in range(5):
        cell.stream_pose(cell.state().arm.pose)
        cell.stream_twist(np.full(6, 0.01))
        time.sleep(0.02)
    cell.cancel()
    cell.step(duration=1, bounds=[{"time": 0.05}], block=False)
    clear_fault()
    for victim in ("ulna-force", "ulna-trajectory"):  # a stale sensor, and a driver's fault
        (pid,) = (pid for pid, name in processes(master).items() if name == victim)
        cell.step(duration=60, bounds=[{"force": 60}], block=False)
        time.sleep(0.05)
        os.kill(pid, signal.SIGSTOP)
        time.sleep(0.2)
        os.kill(pid, signal.SIGCONT)
        clear_fault()
    cell.step(move=UP)


def megabytes(master: int) -> float:
    """The sum of the proportional set sizes, as it is on a machine that runs nothing else.

    Linux divides a library's pages among all the programs that use it. Here each counts whole.
    """
    kilobytes, file_pages = 0, set()
    for pid in processes(master):
        totals = Path(f"/proc/{pid}/smaps_rollup").read_text()
        kilobytes += sum(map(int, re.findall(r"Pss_(?:Anon|Shmem): +(\d+)", totals)))
        with open(f"/proc/{pid}/pagemap", "rb", buffering=0) as pagemap:
            for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
                span, _, offset, _, inode, *file = line.split()
                if inode != "0" and not file[0].startswith("/dev/"):
                    start, end = (int(address, 16) // mmap.PAGESIZE for address in span.split("-"))
                    flags = np.frombuffer(
                        os.pread(pagemap.fileno(), 8 * (end - start), 8 * start), "u8"
                    )
                    present = (
                        np.flatnonzero(flags >> 61 == 0b101) + int(offset, 16) // mmap.PAGESIZE
                    )
                    file_pages |= {(inode, page) for page in present.tolist()}
    return (kilobytes * 1024 + len(file_pages) * mmap.PAGESIZE) / 1e6


@contextmanager
def served(scenario: str, tree: Path = CHECKOUT) -> Iterator[tuple[ulna.Client, int]]:
    """A client of the cell that this text describes, and the id of its master."""
    name = f"memory-{os.getpid()}"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cell.toml").write_text(scenario)
        run = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(tree)}}
        run |= {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        command = [sys.executable, "-m", "ulna", "serve", "cell.toml", "--name", name]
        with subprocess.Popen(command, **run) as master:
            try:
                with ulna.connect(name, timeout=1800) as cell:
                    yield cell, master.pid
            finally:
                master.terminate()


def settled_megabytes(scenario: str, tree: Path = CHECKOUT) -> float:
    with served(scenario, tree) as (_, master):
        time.sleep(11)  # until the 10 s rings are full
        return megabytes(master)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--beside", default="9a7edc1", metavar="REVISION")
    beside = parser.parse_args().beside
    triangle = (CHECKOUT / "examples/triangle.toml").read_text()
    with tempfile.TemporaryDirectory() as folder:
        export(beside, other := Path(folder, "revision"))
        for title, tree in (("this checkout", CHECKOUT), (beside, other)):
            with served(CELL, tree):  # whatever must be compiled is not compiled in a measured run
                pass
            print(f"{title}\n  one arm: {settled_megabytes(triangle, tree):.0f} MB", flush=True)
            with served(CELL, tree) as (cell, master):
                print(f"  with three devices: {megabytes(master):.0f} MB", flush=True)
                if tree is CHECKOUT:  # an older one lacks some of the tour's steps
                    before = page_faults(master)
                    tour(cell, master)
                    faults = page_faults(master) - before
                    print("  page faults:", ", ".join(f"{n} {faults[n]}" for n in REAL_TIME))


if __name__ == "__main__":
    main()
