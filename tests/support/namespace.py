"""Runs a script in a network namespace of its own, so that nothing it sends leaves the test."""

import fcntl
import os
import signal
import socket
import struct
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

UNSHARE = ["unshare", "--net", "--mount", *(["--map-root-user"] if os.geteuid() else [])]
# ROS's tracing leaves files in /dev/shm, and so does a cell that is killed.
OWN_SHM = ["sh", "-c", 'mount -t tmpfs tmpfs /dev/shm; exec "$@"', "sh"]
SIOCSIFFLAGS, IFF_UP = 0x8914, 1


def can_make_a_namespace():
    with suppress(OSError):
        return not subprocess.run([*UNSHARE, "true"], capture_output=True).returncode
    return False


def run_isolated(script, *args, cwd, timeout, environment=None):
    """The script must call `enter` first, and must succeed. Whatever it leaves running is ended."""
    import pytest

    if not can_make_a_namespace():
        cure = "allow user namespaces, or run as root (in a container, with CAP_SYS_ADMIN)"
        pytest.skip(f"`{' '.join(UNSHARE)} true` fails: {cure}")
    environment = environment or dict(os.environ)
    paths = [str(Path(__file__).parents[1]), *filter(None, [environment.get("PYTHONPATH")])]
    environment = environment | {
        "OUTER_NETWORK": os.readlink("/proc/self/ns/net"),
        "PYTHONPATH": os.pathsep.join(paths),
    }
    command = [*UNSHARE, *OWN_SHM, sys.executable, "-P", script, *map(str, args)]
    with subprocess.Popen(command, cwd=cwd, env=environment, process_group=0) as process:
        try:
            assert process.wait(timeout) == 0, "the script failed: see its output"
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def enter():
    """Checks that this process has left the machine's network, and brings its loopback up."""
    assert os.readlink("/proc/self/ns/net") != os.environ["OUTER_NETWORK"], "not in a namespace"
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
