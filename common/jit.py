"""The two decorators for compiled code, and their disk cache.

Numba's own cache goes stale when a kernel's callee changes in another file, and needs a writable
package folder. Ours is keyed on the content of the kernel's module and of every Ulna module that it
imports, and lives in `$ULNA_CACHE` (default `~/.cache/ulna`), which may be read-only once filled.
"""

import fcntl
import hashlib
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import caching
from numba.core.runtime import rtsys
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# One record of a structured dtype. Compiled code reads its fields as attributes.
Record = Any

_PACKAGES = Path(__file__).absolute().parents[2]
_IMPORT = re.compile(rb"^from (ulna[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# Division by zero gives inf or nan, which the driver catches; an exception would end the tick.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def cache_folder() -> Path:
    if chosen := os.environ.get("ULNA_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "ulna"


@cache
def _source(module: str) -> bytes:
    base = _PACKAGES.joinpath(*module.split("."))
    for path in (base.with_suffix(".py"), base / "__init__.py"):
        with suppress(OSError):
            return path.read_bytes()
    return b""


@cache
def _imports(module: str) -> frozenset[str]:
    found = set()
    for package, names in _IMPORT.findall(_source(module)):
        found.add(package.decode())
        found.update(f"{package.decode()}.{name}" for name in re.findall(r"\w+", names.decode()))
    return frozenset(name for name in found if name != "ulna" and _source(name))


@cache
def _fingerprint(module: str) -> str:
    closure, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in closure:
            closure.add(name)
            waiting.extend(_imports(name))
    sources = [numba.__version__.encode(), *map(_source, sorted(closure))]
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:16]


class _Locator(caching._CacheLocator):
    def __init__(self, function: Any) -> None:
        self._module = function.__module__
        self._py_file = function.__code__.co_filename

    def ensure_cache_path(self) -> None:
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_cache_path(self) -> str:
        return str(cache_folder() / f"{self._module}-{_fingerprint(self._module)}")

    def get_source_stamp(self) -> str:
        return _fingerprint(self._module)

    def get_disambiguator(self) -> str:
        return "0"

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
        return cls(py_func)


class _Store(caching.CompileResultCacheImpl):
    _locator_classes: Any = [_Locator]  # noqa: RUF012


class _Cache(caching.FunctionCache):
    _impl_class = _Store

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba would first load its whole compiler: half a second, which a hit does not need.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # a damaged entry costs a compile, not the run
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # read-only or full
            os.makedirs(self.cache_path, exist_ok=True)
            folder = os.open(self.cache_path, os.O_RDONLY)
            try:
                # Two writers could give two signatures of one kernel the same file.
                fcntl.flock(folder, fcntl.LOCK_EX)
                super().save_overload(sig, data)
            finally:
                os.close(folder)


def kernel(function: Any = None, *, allocates: bool = False, **options: Any) -> Any:
    """Compile a function that Python calls, and cache it on disk.

    Unless `allocates` is set, Numba's allocator is left out: code that would allocate in a tick
    does not compile. That rules out array expressions and `a[:] = b`; write the loop.
    """

    def compile_(function: Any) -> Any:
        dispatcher: Any = numba.njit(**{**_OPTIONS, "_nrt": allocates, **options})(function)
        if function.__module__.startswith("ulna."):
            dispatcher._cache = _Cache(function)
        return dispatcher

    return compile_(function) if function else compile_


def inline(function: F) -> F:
    """Mark a small function that kernels call. From Python it runs as ordinary Python."""
    return register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function)
