"""One `ulna run`, as another program sees it: through /proc, shared memory and its output."""

import ctypes
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ulna import cli
from ulna.common.errors import UlnaError
from ulna.shm import layouts, ring
from ulna.shm.bus import Reader, attach
from ulna.shm.layouts import CONTROL, Layout

_SHM = Path("/dev/shm")
_WATCHED = (
    *(layouts.A_STATE, layouts.RR_GOAL, layouts.SIM_STATE, layouts.LOG, layouts.HEARTBEAT),
    *(layouts.FORCE, layouts.RAIL, layouts.JOYSTICK, layouts.DEFLECTION),
)
_PR_SET_CHILD_SUBREAPER = 36
START_TIMEOUT, END_TIMEOUT = 120.0, 30.0  # s


class Broken(Exception):
    """The run failed in a way that leaves nothing more to check."""


def children(pid: int) -> list[int]:
    found = []
    for task in Path(f"/proc/{pid}/task").glob("*"):
        with suppress(OSError):
            found += map(int, (task / "children").read_text().split())
    return found


def _living_children() -> list[int]:
    return [pid for pid in children(os.getpid()) if not os.waitpid(pid, os.WNOHANG)[0]]


def title(pid: int) -> str:
    with suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_text().split("\0")[0].strip()
    return ""


def _be_ulna(arguments: list[str], outputs: list[Path], environment: dict[str, str]) -> NoReturn:
    """Become the command. Without `environment` to set up, that needs no new interpreter."""
    status: Any = 1
    try:
        os.setpgid(0, 0)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        for descriptor, path in enumerate(outputs, start=1):
            os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
        if environment:
            command = [sys.executable, "-m", "ulna", *arguments]
            os.execve(sys.executable, command, os.environ | environment)
        sys.argv = ["ulna", *arguments]
        cli.main()
    except SystemExit as leaving:
        status = leaving.code or 0
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)


class Run:
    """The caller adopts whatever the master orphans, so it must have no other children for long."""

    def __init__(self, arguments: list[str], folder: Path, environment: dict[str, str]) -> None:
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
        self.folder = folder
        # Standard error shares the capture's disk, as a log file would.
        self._outputs = {"stdout": folder / "stdout", "stderr": folder / "disk" / "stderr"}
        self.master = os.fork()
        if self.master == 0:
            _be_ulna(arguments, list(self._outputs.values()), environment)
        with suppress(OSError):  # whichever of the two comes first
            os.setpgid(self.master, self.master)
        self.status: int | None = None
        self.pids = {"master": self.master}
        self.prefix, self.epoch = "", 0
        self.readers: dict[str, Reader] = {}
        self._seen: dict[str, list[Any]] = {}
        self._beside: list[int] = []

    def start_beside(self, name: str, arguments: list[str]) -> None:
        """Start another `ulna` command, which lasts until `end_beside`."""
        if (pid := os.fork()) == 0:
            _be_ulna(arguments, [self.folder / name] * 2, {})
        self.pids[name] = pid
        self._beside.append(pid)

    def call_beside(self, name: str, work: Callable[[], None]) -> None:
        """The same for a function."""
        if (pid := os.fork()) == 0:
            try:
                work()
            finally:
                os._exit(1)
        self.pids[name] = pid
        self._beside.append(pid)

    def segments(self) -> list[Path]:
        return list(_SHM.glob(f"ulna-{os.getuid()}-{self.master}-*"))

    def await_start(self) -> None:
        deadline = time.monotonic() + START_TIMEOUT
        while not self.epoch:
            if self._ended() or time.monotonic() > deadline:
                raise Broken(f"the run did not start: {self.output('stderr')[-300:]}")
            time.sleep(0.02)
            for path in self.segments():
                if path.name.endswith(".cell.control"):
                    self.prefix = path.name.partition(".")[0]
                    with suppress(UlnaError, ValueError):  # it is still being made
                        self.epoch = int(self.reader("cell", CONTROL).latest()["epoch"])
        self.pids |= {title(pid).removeprefix("ulna-"): pid for pid in children(self.master)}
        for path in self.segments():
            name = path.name.partition(".")[2]
            for layout in _WATCHED:
                if name.endswith(f".{layout.name}"):
                    self.readers[name] = self.reader(name.partition(".")[0], layout)
                    self._seen[name] = []

    def reader(self, owner: str, layout: Layout) -> Reader:
        return Reader(attach(self.prefix, owner, layout))

    def now(self) -> float:
        return (time.monotonic_ns() - self.epoch) / 1e9

    def _drain(self) -> None:
        for name, reader in self.readers.items():
            if reader.pending() > min(reader.channel.words[ring.SLOTS] // 8, 200):
                self._seen[name].append(reader.drain())

    def watch_until(self, t: float) -> None:
        """Pass the time, often enough for the simulator's short ring. Ends early with the run."""
        while (left := t - self.now()) > 0 and not self._ended():
            time.sleep(min(left, 0.008))
            self._drain()

    def records(self, name: str) -> Any:
        self._seen[name] = [np.concatenate([*self._seen[name], self.readers[name].drain()])]
        return self._seen[name][0]

    def said(self, words: str) -> bool:
        return any(words.encode() in text for text in self.records("master.log")["text"])

    def await_motion(self) -> None:
        """Until an arm is commanded to move, or the run ends."""
        arms = [Reader(r.channel) for name, r in self.readers.items() if name.endswith(".aState")]
        deadline = self.now() + END_TIMEOUT
        while self.status is None and self.now() < deadline:
            if any(abs(arm.latest()["cmd_qd"]).max() > 1e-3 for arm in arms):
                return
            self.watch_until(self.now() + 0.02)

    def send(self, process: str, number: int) -> None:
        ours = (self.master, *children(self.master), *self._beside)
        if self.status is None and self.pids[process] in ours:
            os.kill(self.pids[process], number)

    def _ended(self) -> bool:
        """Whether the master and all its processes are gone."""
        with suppress(ChildProcessError):
            while (reaped := os.waitpid(-self.master, os.WNOHANG))[0]:
                if reaped[0] == self.master:
                    self.status = os.waitstatus_to_exitcode(reaped[1])
        return self.status is not None and not self.survivors()

    def survivors(self) -> list[int]:
        return [pid for pid in children(os.getpid()) if os.getpgid(pid) == self.master]

    def await_end(self) -> None:
        self.watch_until(self.now() + END_TIMEOUT)
        if not self._ended():
            raise Broken(f"still running: {', '.join(map(title, self.survivors()))}")

    def output(self, name: str) -> str:
        with suppress(OSError):
            return self._outputs[name].read_text(errors="replace")
        return ""

    def end_beside(self) -> None:
        """Kill the other commands. Whatever they started must then end by itself."""
        while self._beside:
            os.kill(self._beside.pop(), signal.SIGKILL)
        deadline = time.monotonic() + END_TIMEOUT
        while left := _living_children():
            if time.monotonic() > deadline:
                raise Broken(f"still running: {', '.join(map(title, left))}")
            time.sleep(0.05)

    def clear_up(self) -> None:
        while not self._ended() or _living_children():
            for pid in children(os.getpid()):
                os.kill(pid, signal.SIGKILL)
            time.sleep(0.01)
        for path in self.segments():
            path.unlink(missing_ok=True)
