import os
import shutil
import subprocess
import sys
from pathlib import Path

import ulna.common

CALLER = """
from ulna.common.jit import kernel
from ulna.callee import value

@kernel
def answer():
    return value()
"""
CALLEE = """
from ulna.common.jit import inline

@inline
def value():
    return {}
"""
SHOW = "from ulna.caller import answer; print(answer(), len(answer.stats.cache_hits))"


def test_a_kernel_is_cached_until_a_module_that_it_imports_changes(tmp_path):
    package = tmp_path / "ulna"
    shutil.copytree(Path(ulna.common.__file__).parent, package / "common")
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)

    def run(value):
        (package / "callee.py").write_text(CALLEE.format(value))
        env = {**os.environ, "ULNA_CACHE": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
        command = [sys.executable, "-B", "-c", SHOW]
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True).split()

    assert [run(1), run(1), run(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
