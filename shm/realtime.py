"""All real-time set-up: priorities, cores, locked memory, timer slack and the garbage collector."""

import ctypes
import gc
import mmap
import os
import resource
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from msgspec import Meta, field

from ulna.common.errors import InputError, choose_from
from ulna.common.schema import Spec
from ulna.shm import memory

# SCHED_FIFO priorities; 0 is the ordinary scheduler. PREEMPT_RT runs interrupt threads at 50.
PRIORITIES = {"driver": 80, "trajectory": 75, "device": 70, "emulator": 45, "sim": 40, "capture": 0}

# For a machine with at least this many cores, each role's cores. A role left out runs anywhere.
PLANS: dict[int, dict[str, tuple[int, ...]]] = {
    2: {"driver": (1,), "trajectory": (1,)},
    4: {"driver": (3,), "trajectory": (2,), "device": (1,), "emulator": (0, 1), "sim": (0, 1),
        "capture": (0,)},
    8: {"driver": (6, 7), "trajectory": (5,), "device": (4,), "emulator": (3,), "sim": (2,),
        "capture": (0, 1)},
}  # fmt: skip

LATENCY_DEVICE = "/dev/cpu_dma_latency"

_libc = ctypes.CDLL(None)
_MCL_CURRENT, _MCL_FUTURE, _MCL_ONFAULT, _MLOCK_ONFAULT, _PR_SET_TIMERSLACK = 1, 2, 4, 1, 29
_LOCKED_ROLES = ("driver", "trajectory", "device")  # the rest stand in for hardware, or record

Priority = Annotated[int, Meta(ge=0, le=98)]
Core = Annotated[int, Meta(ge=0, le=4095)]


class RealtimeSpec(Spec, frozen=True):
    """A scenario's `[realtime]` table. `priority` and `cores` override the plan, role by role."""

    enabled: bool = True
    required: bool = False  # refuse to start where real-time scheduling is not permitted
    priority: dict[str, Priority] = field(default_factory=dict)
    cores: dict[str, tuple[Core, ...]] = field(default_factory=dict)  # an empty list is any core

    def __post_init__(self) -> None:
        if self.required and not self.enabled:
            raise InputError("contradicts enabled = false", "Remove one.", key="required")
        for key, roles in (("priority", self.priority), ("cores", self.cores)):
            for role in roles:
                if role.lower() not in PRIORITIES:
                    cure = choose_from(role, PRIORITIES)
                    raise InputError("is not a role", cure, key=f"{key}.{role[:60]}")

    def priority_of(self, role: str) -> int:
        chosen = {name.lower(): value for name, value in self.priority.items()}
        return chosen.get(role, PRIORITIES.get(role, 0))

    def cores_of(self, role: str) -> tuple[int, ...]:
        chosen = {name.lower(): value for name, value in self.cores.items()}
        return chosen.get(role, plan(usable_cores()).get(role, ()))


def core_list(text: str) -> list[int]:
    """The kernel's notation, such as "2-3,6", as numbers."""
    spans = (part.split("-") for part in text.strip().split(",") if part[:1].isdigit())
    return [core for span in spans for core in range(int(span[0]), int(span[-1]) + 1)]


def usable_cores() -> list[int]:
    """The cores that this process may use, then the isolated ones, which it must ask for."""
    isolated: list[int] = []
    with suppress(OSError):
        isolated = core_list(Path("/sys/devices/system/cpu/isolated").read_text())
    return sorted(os.sched_getaffinity(0) - set(isolated)) + isolated


def plan(cores: list[int]) -> dict[str, tuple[int, ...]]:
    """The largest plan that fits, laid over the last of `cores`."""
    size = max((size for size in PLANS if size <= len(cores)), default=0)
    last = cores[len(cores) - size :]
    return {role: tuple(last[i] for i in slots) for role, slots in PLANS.get(size, {}).items()}


def may_schedule(priority: int) -> bool:
    before = os.sched_getscheduler(0), os.sched_getparam(0)
    try:
        os.sched_setscheduler(0, before[0] & os.SCHED_RESET_ON_FORK | os.SCHED_FIFO,
                              os.sched_param(priority))  # fmt: skip
    except OSError:
        return False
    os.sched_setscheduler(0, *before)
    return True


def may_lock() -> bool:
    """Only unlimited locking will do: under a limit, a later allocation could fail in a tick."""
    limit = resource.getrlimit(resource.RLIMIT_MEMLOCK)[0]
    if limit == resource.RLIM_INFINITY:
        return True
    with suppress(OSError), mmap.mmap(-1, limit + mmap.PAGESIZE) as probe:
        address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(probe)))
        return bool(_libc.mlock2(address, ctypes.c_size_t(len(probe)), _MLOCK_ONFAULT) == 0)
    return False


def missing(spec: RealtimeSpec) -> str:
    """One line on what `spec` asks for and this machine does not permit, or ""."""
    if not spec.enabled:
        return ""
    lacking = []
    priority = max(map(spec.priority_of, PRIORITIES))
    if priority and not may_schedule(priority):
        lacking.append(f"SCHED_FIFO priority {priority}")
    if not may_lock():
        lacking.append("locked memory")
    named = {core for cores in spec.cores.values() for core in cores}
    lacking += [f"core {core}" for core in sorted(named - set(usable_cores()))[:4]]
    if not lacking:
        return ""
    return f"Not real-time: no permission for {' or '.join(lacking)}. `ulna doctor` has the cure."


def _forbid_deep_sleep() -> None:
    """A core can take 100 us to leave a deep idle state. The request ends with this process."""
    with suppress(OSError):
        os.write(os.open(LATENCY_DEVICE, os.O_WRONLY), bytes(4))


def _start_exit_thread() -> None:
    """Start a thread of ordinary priority that only sleeps, and so outlasts this one if killed.

    A process's last thread frees its memory. That takes tens of ms, and at real-time priority it
    would keep the other processes off the core just when they must stop the arms.
    """
    attributes, thread = (ctypes.c_long * 16)(), ctypes.c_ulong()
    _libc.pthread_attr_init(attributes)
    _libc.pthread_attr_setstacksize(attributes, ctypes.c_size_t(1 << 18))  # it is locked too
    _libc.pthread_create(ctypes.byref(thread), attributes, _libc.pause, None)


def enter(role: str, spec: RealtimeSpec, *ticking: object) -> None:
    """Make this thread real-time where permitted, to run `ticking`. Its later children are not."""
    priority = spec.priority_of(role)
    gc.freeze()
    if PRIORITIES.get(role):  # the capture allocates freely, so it keeps its collector
        gc.disable()
        _libc.prctl(_PR_SET_TIMERSLACK, ctypes.c_ulong(1), 0, 0, 0)
    if not spec.enabled:
        return
    if role == "sim":
        memory.shed()  # it has just imported MuJoCo
    if role in _LOCKED_ROLES:
        memory.prefault(*ticking)
        if may_lock():
            _libc.mlockall(_MCL_CURRENT | _MCL_FUTURE | _MCL_ONFAULT)
    if role == "driver":
        _forbid_deep_sleep()
    scheduled = False
    if priority:
        with suppress(OSError):
            policy = os.SCHED_FIFO | os.SCHED_RESET_ON_FORK
            os.sched_setscheduler(0, policy, os.sched_param(priority))
            scheduled = True
    # Pinned without its priority, a process would queue for its core while others stood idle.
    if (scheduled or not priority) and (cores := spec.cores_of(role)):
        with suppress(OSError):
            os.sched_setaffinity(0, cores)
    if scheduled:
        _start_exit_thread()
