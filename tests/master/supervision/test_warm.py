"""No tick may meet a kernel that the master has not loaded, nor any run one that a wheel lacks."""

import subprocess
import sys

SCRIPT = """
import gc, sys
import ulna
from ulna.common.jit import Kernel
from ulna.master.running import Observer
from ulna.master.supervision import cell

def loaded():
    kernels = (k for k in gc.get_objects() if type(k) is Kernel)
    return {f"{k.py_func.__qualname__}{signature}" for k in kernels for signature in k.signatures}

class Watch(Observer):
    def started(self, master, name):
        self.before = loaded()
    def tick(self, master):
        if master.now > 1.5e9:
            master.stop("stopped", "enough")

for example in sys.argv[1:]:
    ulna.run(example, preview=True, observer=(watch := Watch()))
    planned = example in ("shelf", "dual-carry")  # a worker loads the planner when it is needed
    assert planned or loaded() == watch.before, (example, loaded() - watch.before)
if sys.argv[1:] == []:
    cell.warm_everything()
print(*loaded(), sep="\\n")
"""


def kernels_of(*examples):
    """With no example, those of `ulna compile`."""
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT, *examples], capture_output=True, text=True, timeout=900
    )
    assert result.returncode == 0, result.stderr
    return set(result.stdout.splitlines())


def test_every_kernel_is_loaded_before_the_first_tick_and_by_ulna_compile():
    examples = ["fr3-loop", "lab-move", "rail-reach", "dual-bar", "reister-1", "polish"]
    assert not kernels_of(*examples, "dual-squeeze", "shelf", "dual-carry") - kernels_of()


def test_a_run_imports_no_large_library_that_it_does_not_use(tmp_path):
    command = ["-X", "importtime", "-m", "ulna", "run", "triangle", "--preview", "--name", "quick"]
    result = subprocess.run(
        [sys.executable, *command], cwd=tmp_path, capture_output=True, text=True, timeout=900
    )
    assert result.returncode == 0, result.stderr
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "numba" in imported
    assert not imported & {"pydantic", "rich", "matplotlib", "trimesh", "scipy.linalg"}
