"""The faults. Each touches only the run that it is given."""

import ctypes
import os
import random
import resource
import signal
import struct
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
import zmq

from benchmarks.faults import scenarios
from benchmarks.faults.cases import FOR_GOOD, Case
from benchmarks.faults.motion import TICK
from benchmarks.faults.outside import Broken, Run
from ulna.common.endpoints import addresses
from ulna.shm.bus import Writer
from ulna.shm.layouts import FORCE, SIM_STATE

CELL = "faults"
DISK = 24 << 20  # bytes
_CLONE_NEWNS, _MS_REC, _MS_PRIVATE = 0x20000, 0x4000, 0x40000
_CAPABILITIES_V3, _CAP_IPC_LOCK = 0x20080522, 14
_HOGS = 4


@dataclass
class Injection:
    began: float
    ended: float = FOR_GOOD
    held: str = ""  # the process that was kept from running
    first: float = FOR_GOOD  # where an earlier fault led up to this one, when that was
    spoiled: str = ""

    def __post_init__(self) -> None:
        self.first = min(self.first, self.began)


def private_disk(folder: Path) -> bool:
    """Mount a small tmpfs that only this process and its children see. Needs privileges."""
    libc = ctypes.CDLL(None)
    return (
        libc.unshare(_CLONE_NEWNS) == 0
        and libc.mount(None, b"/", None, _MS_REC | _MS_PRIVATE, None) == 0
        and libc.mount(b"tmpfs", bytes(folder), b"tmpfs", 0, b"size=%d" % DISK) == 0
    )


def forbid_locking() -> None:
    """Give up the right to lock memory, as most users lack it."""
    resource.setrlimit(resource.RLIMIT_MEMLOCK, (0, 0))
    libc, header = ctypes.CDLL(None), (ctypes.c_uint32 * 2)(_CAPABILITIES_V3, 0)
    sets = (ctypes.c_uint32 * 6)()  # the first word is the effective set's low half
    if libc.capget(header, sets) == 0:
        sets[0] &= ~(1 << _CAP_IPC_LOCK)
        libc.capset(header, sets)


def false_clock(folder: Path) -> dict[str, str]:
    """An environment in which the wall clock, and only that, is off by what a file says."""
    library, source = folder / "false_clock.so", Path(__file__).with_name("false_clock.c")
    if not library.exists():
        (folder / "clock").write_bytes(struct.pack("q", 0))
        subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    return {"LD_PRELOAD": str(library), "FALSE_CLOCK": str(folder / "clock")}


def _signal(run: Run, case: Case) -> Injection:
    number = {"interrupt": case.how, "freeze": "SIGSTOP"}.get(case.kind, "SIGKILL")
    run.send(case.target, signal.Signals[number])
    fault = Injection(run.now(), held=case.target)
    if case.target == "console" and not run.said("is watching"):
        fault.spoiled = "the console had not connected"
    return fault


def _freeze(run: Run, case: Case) -> Injection:
    fault = _signal(run, case)
    if case.duration != FOR_GOOD:
        run.watch_until(fault.began + case.duration)
        run.send(case.target, signal.SIGCONT)
        fault.ended = run.now()
    return fault


def _scripted(run: Run, case: Case) -> Injection:
    """The emulator has its orders from the scenario."""
    began = scenarios.start_of_move(case) + case.at
    return Injection(began, began + case.duration)


def _feed(run: Run, case: Case) -> Injection:
    """Hold the sensor's process still and publish in its place, with one value spoiled."""
    if case.scripted:
        return _scripted(run, case)
    rng = random.Random(case.number)
    process, layout = ("sim", SIM_STATE) if case.target == "encoder" else (case.target, FORCE)
    readers = [reader for reader in run.readers.values() if reader.channel.layout is layout]
    readers = [r for r in readers if layout is SIM_STATE or r.channel.owner != "right"]
    victim, index = rng.randrange(len(readers)), rng.randrange(case.move == "rail", 6)
    field = "sensor" if layout is FORCE else rng.choice(("q", "qd", "torque")) if case.how else "q"
    run.send(process, signal.SIGSTOP)
    began, writers = run.now(), [Writer(reader.channel) for reader in readers]
    run.watch_until(began + TICK / 2)
    for i, (reader, writer) in enumerate(zip(readers, writers, strict=True)):
        for name in layout.dtype.names:
            writer.data[name] = reader.latest()[name]
        if i == victim:
            writer.data[field][index] += float(
                case.how or rng.choice((-1, 1)) * rng.uniform(0.2, 3)
            )
    while (now := run.now()) < began + case.duration and run.status is None:
        for writer in writers:
            writer.publish(round(now * 1e9))
        run.watch_until(now + TICK)
    run.send(process, signal.SIGCONT)
    return Injection(began, run.now(), process)


def _full_disk(run: Run, case: Case) -> Injection:
    disk, began = run.folder / "disk", run.now()
    if os.path.ismount(disk):
        with suppress(OSError), open(disk / "ballast", "wb", buffering=0) as ballast:
            for _ in range(DISK >> 16):
                ballast.write(bytes(1 << 16))
    else:
        size = (disk / "run.mcap").stat().st_size + 100
        resource.prlimit(run.pids["capture"], resource.RLIMIT_FSIZE, (size, size))
    if case.target:
        run.watch_until(run.now() + random.Random(case.number).uniform(0.0, 0.9))
        return replace(_signal(run, case), first=began)
    return Injection(began)


def _slow_reader(run: Run, case: Case) -> Injection:
    """One client subscribes and another asks, and neither ever reads."""
    began = run.now()
    with zmq.Context() as context:
        asker, listener = context.socket(zmq.DEALER), context.socket(zmq.SUB)
        listener.subscribe(b"")
        for socket, address in zip((asker, listener), addresses(CELL), strict=True):
            socket.rcvhwm, socket.rcvbuf, socket.linger = 1, 1024, 0
            socket.connect(address)
        if not (listener.poll(2000) and asker.poll(2000, zmq.POLLOUT)):
            context.destroy()
            return Injection(began, spoiled="no telemetry came")
        for _ in range(150):
            with suppress(zmq.Again):
                asker.send(msgspec.msgpack.encode({"op": "describe"}), zmq.DONTWAIT)
            run.watch_until(run.now() + 0.005)
        run.await_end()
        context.destroy()
    return Injection(began)


def _starve(run: Run, case: Case) -> Injection:
    """Ordinary busy loops. A cell that is not real-time is put below them, all on one core."""
    cores, began = sorted(os.sched_getaffinity(0))[-_HOGS:], run.now()
    core, hogs = cores[-1:], []
    for i in range(_HOGS):
        if (pid := os.fork()) == 0:
            os.sched_setaffinity(0, core if case.how == "ordinary" else [cores[i % len(cores)]])
            os.setpriority(os.PRIO_PROCESS, 0, max(os.getpriority(os.PRIO_PROCESS, 0), 0))
            while run.now() < began + case.duration:
                pass
            os._exit(0)
        hogs.append(pid)
    victims = list(run.pids.values()) if case.how == "ordinary" else []
    if random.Random(case.number).random() < 0.6:  # some of the processes, not the whole cell
        victims = victims[case.number % 2 :: 2]
    for pid in victims if run.status is None else ():
        os.sched_setaffinity(pid, core)
        os.setpriority(os.PRIO_PROCESS, pid, 19)
    run.watch_until(began + case.duration)
    for pid in hogs:
        os.waitpid(pid, 0)
    for pid in victims if run.status is None else ():
        with suppress(OSError):
            os.sched_setaffinity(pid, os.sched_getaffinity(0))
            os.setpriority(os.PRIO_PROCESS, pid, 0)
    return Injection(began, run.now())


def _step_clock(run: Run, case: Case) -> Injection:
    environment = false_clock(run.folder)
    with open(run.folder / "clock", "r+b") as clock:
        clock.write(struct.pack("q", int(case.how)))
    began = run.now()
    witness = subprocess.run(["date", "+%s.%N"], env=os.environ | environment, capture_output=True)
    preloaded = "false_clock" in Path(f"/proc/{run.pids['trajectory']}/maps").read_text()
    if not preloaded or abs(float(witness.stdout) - time.time() - float(case.how)) > 1:
        raise Broken("the clock was not stepped")
    return Injection(began)


INJECT: dict[str, Callable[[Run, Case], Injection]] = {
    "kill": _signal,
    "interrupt": _signal,
    "freeze": _freeze,
    "stale": _scripted,
    "non-finite": _feed,
    "jump": _feed,
    "full-disk": _full_disk,
    "slow-reader": _slow_reader,
    "starve": _starve,
    "clock": _step_clock,
    "none": _scripted,
}
