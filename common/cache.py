"""Compiled kernels on disk, each in a file named for all that its machine code depends on.

That is the bytecode of the kernel and of its callees, the constants that they read, the types of
its arguments, and the versions of Python and Numba. Comments, docstrings and the rest of a module
are no part of it. Kernels are written to `$ULNA_CACHE` (default `~/.cache/ulna`), which may be
read-only once filled. A wheel made by `make wheel` carries more of them, in `SHIPPED`.
"""

import dis
import hashlib
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from itertools import compress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.registry import cpu_target

SHIPPED = Path(__file__).absolute().parents[1] / "kernels"
LEVEL = "x86-64-v3"  # the shipped kernels' processor: nearly every PC since 2015
_NEEDS = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sahf sse4.2 xsave"  # of that level
_VERSIONS = sys.implementation.cache_tag, sys.abiflags, numba.__version__, llvmlite.__version__
_CONSTANT, _GLOBAL = frozenset(dis.hasconst), dis.opmap["LOAD_GLOBAL"]


def cache_folder() -> Path:
    if chosen := os.environ.get("ULNA_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "ulna"


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:24]


@cache
def _read_code(code: CodeType) -> tuple[str, list[str]]:
    """A digest of the instructions, and the global names that they read."""
    instructions, names, high = [], [], 0
    argument: Any
    operations = code.co_code[::2]  # most are zero: room for the interpreter's own caches
    for operation, low in compress(zip(operations, code.co_code[1::2], strict=True), operations):
        argument, high = high | low, (high | low) << 8 if operation == dis.EXTENDED_ARG else 0
        if operation in _CONSTANT:  # by value, since a docstring shifts the constants' numbers
            if isinstance(argument := code.co_consts[argument], CodeType):
                argument, inner_names = _read_code(argument)
                names += inner_names
            elif isinstance(argument, frozenset):
                argument = sorted(map(repr, argument))
        elif operation == _GLOBAL:
            names.append(code.co_names[argument >> 1])
        instructions.append((operation, argument))
    return _digest((instructions, code.co_names, code.co_varnames)), list(dict.fromkeys(names))


def _describe(value: Any, seen: dict[Any, int], attributes: tuple[str, ...] = ()) -> Any:
    """`value` and all that it refers to, in a form whose `repr` is the same in every process."""
    if value is None or type(value) in (int, float, str):  # as most are
        return value

    def each(*values: Any) -> list[Any]:
        return [_describe(one, seen, attributes) for one in values]

    options = getattr(value, "__dict__", {}).get("targetoptions")
    value = getattr(value, "__dict__", {}).get("__wrapped__", value)  # a kernel, or an intrinsic
    if isinstance(value, ModuleType):  # of ours, only the attributes that the function reads
        ours = vars(value) if value.__name__.startswith("ulna.") else {}
        return value.__name__, each(*(ours[name] for name in attributes if name in ours))
    if isinstance(value, FunctionType | type):
        if not options and not str(value.__module__).startswith("ulna."):
            return value.__qualname__
        if value in seen:
            return seen[value]
        seen[value] = len(seen)
    if isinstance(value, type):
        methods = (one for one in vars(value).values() if isinstance(one, FunctionType))
        return each(*methods, getattr(value, "_fields", ()), getattr(value, "__members__", {}))
    if isinstance(value, FunctionType):
        digest, names = _read_code(value.__code__)
        attributes = value.__code__.co_names
        cells = (cell.cell_contents for cell in value.__closure__ or ())
        return digest, options, each(value.__defaults__, *cells, *map(value.__globals__.get, names))
    if isinstance(value, tuple | list | numba.types.BaseTuple):
        items: Any = value
        return getattr(value, "_fields", getattr(value, "fields", ())), each(*items)
    if isinstance(value, Mapping):
        return each(*value.items())
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, numba.types.Type):
        return value.name, getattr(value, "sig", None)
    if type(value).__repr__ is object.__repr__:  # which gives its address
        return type(value)
    return str(value) if isinstance(value, llvmlite.ir.Type) else value


def name_for(function: Any, *settings: Any) -> str:
    config: Any = numba.config
    described = _describe((function, *settings, config.BOUNDSCHECK, int(config.OPT)), {})
    return f"{function.__module__}.{function.__name__}-{_digest((_VERSIONS, described))}"


@cache
def _processors() -> list[str]:
    """The processor that we compile for, then any other whose code runs here."""
    triple, name, features = cpu_target.target_context.codegen().magic_tuple()
    own = LEVEL if (name, features) == (LEVEL, "") else f"{name}-{_digest((triple, features))[:8]}"
    fits = {f"+{feature}" for feature in _NEEDS.split()} <= set(features.split(","))
    return [own, LEVEL] if fits else [own]


def read(name: str) -> bytes | None:
    """A damaged file is passed over: it costs a compile, not the run."""
    for processor in _processors():
        for folder in (cache_folder(), SHIPPED):
            with suppress(OSError):
                content = (folder / f"{name}.{processor}").read_bytes()
                if hashlib.sha256(name.encode() + content[32:]).digest() == content[:32]:
                    return content[32:]
    return None


def write(name: str, code: bytes) -> None:
    path = cache_folder() / f"{name}.{_processors()[0]}"
    with suppress(OSError):  # read-only or full
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{path.name}.{os.getpid()}")
        draft.write_bytes(hashlib.sha256(name.encode() + code).digest() + code)
        draft.replace(path)
