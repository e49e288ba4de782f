"""What can be read off the machine. `root` is where its /proc, /sys and /dev are."""

import grp
import os
import resource
import shlex
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ulna.master.scenario.loading import Scenario
from ulna.shm import realtime
from ulna.shm.realtime import RealtimeSpec

_USUAL_DEVICES = ("serial/by-id/*", "input/by-id/*-event-joystick")


@dataclass(frozen=True)
class Finding:
    check: str
    verdict: Literal["ok", "warn", "fail"]  # a cell runs despite a warning, with worse timing
    found: str
    cure: str = ""


def examine(scenario: Scenario | None, root: Path = Path("/")) -> list[Finding]:
    spec = scenario.realtime if scenario else RealtimeSpec()
    cores = sorted({*spec.cores_of("driver"), *spec.cores_of("trajectory")})
    return [
        kernel(root),
        priorities(spec),
        locked_memory(),
        isolation(root, cores),
        governor(root, cores),
        idle_states(root),
        throttling(root),
        *devices(root, scenario),
    ]


def _read(path: Path) -> str:
    with suppress(OSError):
        return path.read_text().strip()
    return ""


def _listed(cores: list[int]) -> str:
    return ",".join(map(str, cores))


def _user() -> str:
    return os.environ.get("USER") or "YOUR_USER"


def _raise_limit(limit: str, setting: str, flag: str) -> str:
    return (
        f"Add '{_user()} - {limit}' to /etc/security/limits.d/ulna.conf and log in again; "
        f"deploy/install does that for the group ulna. A service needs {setting}, a container "
        f"--ulimit {flag}."
    )


def kernel(root: Path) -> Finding:
    release = _read(root / "proc/sys/kernel/osrelease")
    version = _read(root / "proc/sys/kernel/version")
    if "PREEMPT_RT" in version or _read(root / "sys/kernel/realtime") == "1":
        return Finding("kernel", "ok", f"{release} is PREEMPT_RT")
    cure = "On Debian: apt install linux-image-rt-amd64 (or -rt-arm64), and boot it."
    return Finding("kernel", "warn", f"{release} is not PREEMPT_RT", cure)


def priorities(spec: RealtimeSpec) -> Finding:
    wanted = max(map(spec.priority_of, realtime.PRIORITIES))
    if not spec.enabled or not wanted:
        cure = "Remove that from the scenario's [realtime] table before a real arm moves."
        return Finding("priorities", "warn", "the scenario turns SCHED_FIFO off", cure)
    if realtime.may_schedule(wanted):
        return Finding("priorities", "ok", f"SCHED_FIFO {wanted} is permitted")
    cure = _raise_limit("rtprio 98", "LimitRTPRIO=98", "rtprio=98")
    return Finding("priorities", "fail", f"SCHED_FIFO {wanted} is not permitted", cure)


def locked_memory() -> Finding:
    if realtime.may_lock():
        return Finding("locked memory", "ok", "unlimited")
    limit = resource.getrlimit(resource.RLIMIT_MEMLOCK)[0]
    cure = _raise_limit("memlock unlimited", "LimitMEMLOCK=infinity", "memlock=-1")
    return Finding("locked memory", "fail", f"limited to {limit / 2**20:g} MiB", cure)


def isolation(root: Path, cores: list[int]) -> Finding:
    if not cores:
        cure = "Give the cell at least two cores, and leave [realtime] cores to the plan."
        return Finding("isolated cores", "warn", "the driver has no core of its own", cure)
    if absent := sorted(set(cores) - set(realtime.usable_cores())):
        cure = "Correct `cores` in the scenario's [realtime] table."
        return Finding("isolated cores", "fail", f"there is no core {_listed(absent)}", cure)
    isolated = realtime.core_list(_read(root / "sys/devices/system/cpu/isolated"))
    if shared := sorted(set(cores) - set(isolated)):
        cure = (
            f"Boot with isolcpus=managed_irq,domain,{_listed(cores)} on the kernel's command "
            "line; deploy/install --isolate sets that up."
        )
        found = f"other programs share the servo loop's core {_listed(shared)}"
        return Finding("isolated cores", "warn", found, cure)
    return Finding("isolated cores", "ok", f"the servo loop has core {_listed(cores)}")


def governor(root: Path, cores: list[int]) -> Finding:
    paths = (f"sys/devices/system/cpu/cpu{core}/cpufreq/scaling_governor" for core in cores or [0])
    governors = {_read(root / path) for path in paths} - {""}
    if slow := sorted(governors - {"performance"}):
        cure = (
            "As root: echo performance | tee /sys/devices/system/cpu/cpu*/cpufreq/scaling_governor"
            " (ulna-tune.service does that at each start)."
        )
        return Finding("governor", "warn", f"{' and '.join(slow)} lets the clock drop", cure)
    return Finding("governor", "ok", "performance" if governors else "no frequency scaling")


def idle_states(root: Path) -> Finding:
    if not any(root.glob("sys/devices/system/cpu/cpu0/cpuidle/state[1-9]")):
        return Finding("idle states", "ok", "the cores have no deep sleep")
    if os.access(root / realtime.LATENCY_DEVICE.lstrip("/"), os.W_OK):
        return Finding("idle states", "ok", "the driver keeps the cores out of deep sleep")
    cure = "Install deploy/udev/70-ulna.rules, and join the group ulna."
    return Finding("idle states", "warn", f"{realtime.LATENCY_DEVICE} is not writable", cure)


def throttling(root: Path) -> Finding:
    runtime, period = (
        int(_read(root / f"proc/sys/kernel/sched_rt_{name}_us") or -1)
        for name in ("runtime", "period")
    )
    if runtime < 0 or runtime >= period:
        return Finding("throttling", "ok", "real-time processes are never paused")
    found = f"a saturated core pauses its real-time processes for {(period - runtime) / 1000:g} ms"
    cure = "As root: sysctl kernel.sched_rt_runtime_us=-1 (ulna-tune.service does that)."
    return Finding("throttling", "warn", found, cure)


def devices(root: Path, scenario: Scenario | None) -> Iterator[Finding]:
    """Check the ports that the scenario names or, without one, all that are plugged in."""
    if scenario:
        ports = list(_ports(scenario))
    else:
        ports = [(p, os.R_OK | os.W_OK) for g in _USUAL_DEVICES for p in (root / "dev").glob(g)]
    if not ports:
        yield Finding("devices", "ok", "no ports " + ("are named" if scenario else "were found"))
    for port, access in sorted(ports):
        if not os.path.exists(port):
            cure = "Plug it in, or correct the port: see /dev/serial/by-id and /dev/input/by-id."
            yield Finding("devices", "fail", f"{port} does not exist", cure)
        elif not os.access(port, access):
            found = f"{port} is closed to this user"
            yield Finding("devices", "fail" if scenario else "warn", found, _access_cure(port))
        elif (delay := _latency_timer(root, port)) > 1:
            cure = "Install deploy/udev/70-ulna.rules, which sets it to 1 ms, and plug it in again."
            yield Finding("devices", "warn", f"{port} holds input back for {delay} ms", cure)
        else:
            yield Finding("devices", "ok", f"{port} is usable")


def _ports(scenario: Scenario) -> Iterator[tuple[Path, int]]:
    for arm in scenario.arms.values():
        for device in (arm.spec.force_sensor, arm.spec.gripper, arm.spec.rail):
            if port := getattr(device, "port", None):
                yield Path(port), os.R_OK | os.W_OK
        for port in arm.spec.joystick.ports if arm.spec.joystick else ():
            yield Path(port), os.R_OK


def _access_cure(port: Path) -> str:
    status = port.stat()
    if status.st_gid and status.st_mode & 0o060 == 0o060:
        with suppress(KeyError):
            group = grp.getgrgid(status.st_gid).gr_name
            return f"As root: adduser {shlex.quote(_user())} {group}. Then log in again."
    return "Add its vendor to deploy/udev/70-ulna.rules, install that, and join the group ulna."


def _latency_timer(root: Path, port: Path) -> int:
    """The ms for which a USB serial adapter gathers bytes before it passes them on."""
    name = port.resolve().name
    return int(_read(root / "sys/bus/usb-serial/devices" / name / "latency_timer") or 0)
