"""Forks the cell's processes, watches them, and ends them."""

import gc
import os
import signal
import sys
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass

from ulna.master.supervision.cell import MASTER_PERIOD, Cell
from ulna.shm import clock, memory
from ulna.shm.bus import Reader
from ulna.shm.layouts import HEARTBEAT
from ulna.shm.process import SECOND, Pace, Process

_FROZEN = SECOND // 4  # without a heartbeat, beyond two of its periods
_FROZEN_BLOCKING = 2 * SECOND  # the capture may wait for its disk, and a driver for its arm
_EXIT_TIMEOUT, _CAPTURE_EXIT_TIMEOUT = 3.0, 30.0  # s


@dataclass
class Child:
    process: Process
    pid: int
    heartbeat: Reader
    silence: int = 0  # ns, by the master's ticks, so that a pause of the machine adds nothing
    frozen: bool = False
    end: str = ""

    def reap(self) -> bool:
        """Say whether it has ended."""
        if not self.end:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
            if pid and os.WIFSIGNALED(status):
                self.end = f"was killed by signal {os.WTERMSIG(status)}"
            elif pid:
                self.end = f"exited with status {os.WEXITSTATUS(status)}"
        return bool(self.end)


class Supervisor:
    def __init__(self, cell: Cell) -> None:
        self._cell = cell
        self.children: list[Child] = []

    def start(self) -> None:
        """Call it before the master has threads or sockets."""
        sys.stdout.flush()
        sys.stderr.flush()
        master = os.getpid()
        memory.prepare()
        for process in self._cell.processes:
            if (pid := os.fork()) == 0:
                self._become(process, master)
            self.children.append(
                Child(process, pid, self._cell.bus.reader(process.name, HEARTBEAT))
            )
        memory.shed()  # while the children start

    def _become(self, process: Process, master: int) -> None:
        status = 1
        try:
            gc.freeze()  # a collection would copy every page that it shares with the master
            os.dup2(2, 1)  # standard output is the master's, for --json
            signal.signal(signal.SIGTSTP, signal.SIG_IGN)  # after Ctrl-Z they must still brake
            status = clock.run(process, self._cell.bus, master, self._cell.scenario.realtime)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(status)

    def unready(self) -> list[Child]:
        return [c for c in self.children if not c.end and not c.heartbeat.latest()["seq"]]

    def losses(self, running: bool = True) -> list[tuple[Process, str]]:
        """The processes that died or froze since the last call, and what to tell the user."""
        lost = []
        for child in self.children:
            process = child.process
            if child.end:
                continue
            if child.reap():
                lost.append((process, f"the {process.name} process {child.end}"))
            elif running:
                child.silence = 0 if child.heartbeat.poll() else child.silence + MASTER_PERIOD
                blocks = not process.essential or process.pace is Pace.OWN
                allowed = _FROZEN_BLOCKING if blocks else _FROZEN
                was, child.frozen = child.frozen, child.silence > allowed + 2 * process.period
                if child.frozen and not was:
                    lost.append((process, f"the {process.name} process stopped responding"))
        return lost

    def frozen(self) -> list[Process]:
        return [c.process for c in self.children if c.frozen and c.process.essential]

    def join(self) -> None:
        """Wait for the children, which have been told to quit, and end those that do not."""
        began = time.monotonic()
        for child in self.children:
            patient = child.process.role == "capture" and not child.frozen
            deadline = began + (_CAPTURE_EXIT_TIMEOUT if patient else _EXIT_TIMEOUT)
            if not child.reap():
                os.kill(child.pid, signal.SIGCONT)
            while not child.reap() and time.monotonic() < deadline:
                time.sleep(0.005)
            if not child.end:
                os.kill(child.pid, signal.SIGKILL)
                with suppress(ChildProcessError):
                    os.waitpid(child.pid, 0)
                child.end = "was ended by the master"
