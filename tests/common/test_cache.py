"""What compiles a kernel again, and what does not."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import numba
import numpy as np
import pytest
from numba.core import event

import ulna
from ulna.common import cache, jit
from ulna.kinematics.solver.step import step

SOURCES = {
    "ulna.constants": """
import numpy as np
GAIN, OFFSETS, LIMIT = 2.0, np.array([0.0, 1.0]), 100.0
STATE = np.dtype([("x", "f8"), ("y", "f8")])
""",
    "ulna.callee": '''
from ulna.common.jit import inline, kernel
from ulna.constants import GAIN, OFFSETS

def check(x):
    raise ValueError("x is wrong")

@inline
def scaled(x, power=1):
    """Metres."""
    return GAIN * x**power  # a comment

@kernel
def shifted(x):
    return scaled(x) + OFFSETS[1]
''',
    "ulna.caller": """
from ulna import constants
from ulna.callee import shifted
from ulna.common.jit import kernel

@kernel
def answer(states):
    return min(shifted(states[0].x), constants.LIMIT)
""",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import the sources afresh, with an edit. Give the answer, and whether it was compiled."""
    monkeypatch.setenv("ULNA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "SHIPPED", tmp_path / "shipped")

    def run(old="", new=""):
        assert old in "".join(SOURCES.values())
        for name, source in SOURCES.items():
            monkeypatch.setitem(sys.modules, name, module := ModuleType(name))
            monkeypatch.setattr(ulna, name.removeprefix("ulna."), module, raising=False)
            exec(source.replace(old, new), vars(module))
        with event.install_recorder("ulna:compile") as compiled:
            answer = ulna.caller.answer(np.array([3.0, 5.0]).view(ulna.constants.STATE))
        return answer, bool(compiled.buffer)

    assert run() == (7.0, True)
    return run


def test_words_and_code_that_a_kernel_does_not_use_compile_nothing(run):
    for edit in [
        ("x is wrong", "x must be positive"),
        ("# a comment", "# another\n\n\n"),
        ('"""Metres."""', '"""In metres,\n    not feet."""'),
        ('"""Metres."""', ""),
        ("def answer(states):", 'def answer(states):\n    """A first docstring."""'),
        ("def check", "UNUSED = 1\ndef verify"),
    ]:
        assert run(*edit) == (7.0, False), edit


def test_a_change_to_a_kernel_or_to_anything_that_it_uses_compiles_it(run):
    for old, new, answer in [
        ("min(", "max(", 100.0),
        ("[0].x", "[0].y", 11.0),
        ("scaled(x) +", "scaled(x) -", 5.0),
        ("GAIN * x", "GAIN + x", 6.0),
        ("power=1", "power=2", 19.0),
        ("OFFSETS[1]", "OFFSETS[0]", 6.0),
        ("= 2.0", "= 3.0", 10.0),
        ("0.0, 1.0]", "0.0, 4.0]", 10.0),
        ("100.0", "1.0", 1.0),
        ('("x", "f8"), ("y", "f8")', '("y", "f8"), ("x", "f8")', 11.0),
        ("@kernel", "@kernel(nogil=True)", 7.0),
    ]:
        assert run(old, new) == (answer, True), new


def test_a_damaged_file_or_another_numba_costs_a_compile(run, monkeypatch):
    (file,) = cache.cache_folder().iterdir()  # the callees have no machine code of their own
    whole = file.read_bytes()
    for damaged in (b"", whole[:-100], whole[:500] + bytes([whole[500] ^ 1]) + whole[501:]):
        file.write_bytes(damaged)
        assert [run(), run()] == [(7.0, True), (7.0, False)]
    assert numba.__version__ in cache._VERSIONS
    monkeypatch.setattr(cache, "_VERSIONS", "others")
    assert run() == (7.0, True)


def test_shipped_kernels_are_used_only_on_a_processor_that_can_run_them(run, monkeypatch):
    (file,) = cache.cache_folder().iterdir()
    cache.SHIPPED.mkdir()
    shutil.move(file, cache.SHIPPED / file.with_suffix(f".{cache.LEVEL}").name)
    features = ",".join(f"+{feature}" for feature in cache._NEEDS.split())
    monkeypatch.setattr(cache, "_processors", cache._processors.__wrapped__)
    generator = jit.cpu_target.target_context.codegen()
    for has, compiles in ((features, False), (features.replace("+avx2", "-avx2"), True)):
        monkeypatch.setattr(generator, "magic_tuple", lambda has=has: ("x86_64", "some", has))
        assert run() == (7.0, compiles)


def test_a_cache_that_cannot_be_written_costs_a_compile(run, monkeypatch):
    monkeypatch.setenv("ULNA_CACHE", os.devnull)
    assert run() == (7.0, True)


def test_a_kernel_may_allocate_only_if_it_says_so():
    def count(n):
        return np.ones(n).size

    assert jit.kernel(allocates=True)(count)(3) == 3
    with pytest.raises(numba.TypingError, match="empty"):
        jit.kernel(count)(3)


def test_the_solver_is_not_compiled_again_for_an_error_message(tmp_path):
    show = (
        "from ulna.common.cache import name_for; from ulna.kinematics.solver.step import step;"
        "print(name_for(step))"
    )
    copy = shutil.copytree(Path(ulna.__file__).parent, tmp_path / "ulna")

    def name(file, old, new):
        text = (copy / file).read_text()
        assert old in text
        (copy / file).write_text(text.replace(old, new))
        env = os.environ | {"PYTHONPATH": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", show], cwd=tmp_path, env=env).strip()

    same = name("kinematics/goals/function.py", "no function is called", "there is no function")
    assert same.decode() == cache.name_for(step)
    assert name("common/simd.py", "builder.fmul(", "builder.fdiv(") != same
