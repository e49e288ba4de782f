"""Runs another project's parser in a process of its own, with a limit on time and memory.

A file that makes it loop or crash then costs one error, and its memory is not carried into a cell.
"""

import os
import pickle
import pkgutil
import resource
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from ulna.common.errors import InputError

_ROOT = Path(__file__).absolute().parents[3]
_CHILD = f"import sys; sys.path.insert(0, sys.argv[1]); import {__name__} as m; m.serve()"
_LEAN = {"OPENBLAS_NUM_THREADS": "1", "MUJOCO_GL": "disable"}


def call(function: str, *arguments: Any, seconds: int, memory: int, failure: InputError) -> Any:
    """The result of `function`, named as "module:name". Its InputError is raised here.

    `failure` is raised if it crashes, or passes `seconds` of processor time or `memory` bytes.
    The child is a new interpreter, so any thread or daemonic process may call this.
    """
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-c", _CHILD, str(_ROOT)],
            input=pickle.dumps((function, arguments, seconds, memory)),
            capture_output=True,
            timeout=20 * seconds,
            env=os.environ | _LEAN,
        )
    except subprocess.TimeoutExpired:
        raise failure from None
    if child.returncode or not child.stdout:  # where SIGCHLD is ignored, every status is zero
        printed = child.stderr.decode(errors="replace").strip()[-2000:]
        if child.returncode == 1 and "MemoryError" not in printed:  # such as a broken installation
            failure = InputError(f"its parser failed: {printed.rpartition(chr(10))[2]:.300}")
        raise failure from RuntimeError(printed)
    if isinstance(answer := pickle.loads(child.stdout), InputError):
        raise answer
    return answer


def serve() -> None:
    """The child's side of `call`."""
    function, arguments, seconds, memory = pickle.load(sys.stdin.buffer)
    limits = {resource.RLIMIT_CPU: seconds, resource.RLIMIT_AS: memory, resource.RLIMIT_CORE: 0}
    for kind, most in limits.items():
        with suppress(ValueError, OSError):  # already lower
            resource.setrlimit(kind, (most, most))
    with open(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # whatever the parser prints
        try:
            answer = pkgutil.resolve_name(function)(*arguments)
        except InputError as error:
            answer = error
        pickle.dump(answer, answers)
