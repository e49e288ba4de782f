"""No real-time process may meet a kernel that the master has not loaded."""

import subprocess
import sys

SCRIPT = """
import gc, sys
import numba, ulna
from ulna.master.running import Observer

def loaded():
    kernels = (k for k in gc.get_objects() if isinstance(k, numba.core.dispatcher.Dispatcher))
    return {f"{k.py_func.__qualname__}{signature}" for k in kernels for signature in k.signatures}

class Watch(Observer):
    def started(self, master, name):
        self.before = loaded()
    def tick(self, master):
        if master.now > 1.5e9:
            master.stop("stopped", "enough")

for example in sys.argv[1:]:
    ulna.run(example, preview=True, observer=(watch := Watch()))
    print(example, sorted(loaded() - watch.before))
"""


def test_every_kernel_is_loaded_before_the_first_tick():
    examples = ["lab-move", "rail-reach", "dual-carry", "reister-1", "polish", "dual-squeeze"]
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT, *examples], capture_output=True, text=True, timeout=900
    )
    assert result.stdout.splitlines() == [f"{name} []" for name in examples], result.stderr
