"""Many runs in one process."""

import gc
import os

from ulna.shm.bus import Bus
from ulna.shm.layouts import HEARTBEAT


def test_finished_runs_do_not_use_up_the_descriptors():
    gc.disable()  # in a large program, a full collection is rare
    before = len(os.listdir("/proc/self/fd"))
    try:
        for _ in range(15):
            bus = Bus()
            bus.cycle = bus  # as a cell's objects have
            for owner in range(60):
                bus.create(str(owner), HEARTBEAT)
            bus.close()
            assert len(os.listdir("/proc/self/fd")) <= before
    finally:
        gc.enable()
