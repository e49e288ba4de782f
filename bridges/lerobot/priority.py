"""Keeps LeRobot's video encoder from starving a cell on the same machine.

Run as root, SVT-AV1 gives its threads and its caller SCHED_FIFO 99, which outranks the driver.
"""

import ctypes
import resource

_CAP_SYS_NICE, _PR_CAPBSET_DROP, _CAPABILITY_VERSION_3 = 23, 24, 0x20080522


def forgo_real_time() -> None:
    """Deny real-time priority to this thread, and to the threads and processes that it starts."""
    resource.setrlimit(resource.RLIMIT_RTPRIO, (0, 0))
    libc = ctypes.CDLL(None)
    libc.prctl(_PR_CAPBSET_DROP, _CAP_SYS_NICE, 0, 0, 0)  # or root's next program would regain it
    header, sets = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)()
    if libc.capget(header, sets) == 0:
        for k in range(3):  # the low words of the effective, permitted and inheritable sets
            sets[k] &= ~(1 << _CAP_SYS_NICE)
        libc.capset(header, sets)
