"""Keeps page faults out of the ticks, without a copy of the master's memory in every process.

A forked process shares the master's pages until it writes to them, and the first write to each is a
page fault. Python writes to an object whenever it uses it, to count the reference. Locking would
copy every page, though most are Numba's compiler. So `prefault` copies only what a tick can reach.
"""

import builtins
import ctypes
import gc
import math
import re
import sys
import weakref
from array import array
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

_libc = ctypes.CDLL(None)
_libc.malloc.restype = ctypes.c_size_t
_allocate = ctypes.PYFUNCTYPE(ctypes.c_size_t, ctypes.c_size_t)(("PyMem_Malloc", ctypes.pythonapi))
_MOST_GAPS = 50_000  # of one size
_DONTNEED, _POPULATE_READ, _POPULATE_WRITE = 4, 22, 23  # for madvise, from Linux 5.14
_TRIM_THRESHOLD, _MMAP_MAX = -1, -4  # for mallopt
_BLOCK = 1 << 12  # bytes that are copied at a time
_RESERVE = 1 << 19  # bytes of heap for the ticks' temporaries
# What code often names, though no tick runs it. BLAS's few routines are rehearsed instead.
_UNUSED_MODULES = re.compile(
    r"(numba|llvmlite|ulna\.common\.jit|numpy\.(ma|matrixlib|random|_core\.arrayprint)|msgspec"
    r"|re\._\w+|threading|ast|dataclasses|difflib|importlib|_frozen\w+|inspect|pathlib|typing)\b"
)
# Our own functions that only set a cell up, as module:name. A device reconnects in its tick.
SET_UP = re.compile(
    r"ulna\.(?!common\.errors|devices)[\w.]+:(__init__|__post_init__|warm|_paired|equipped)$"
    r"|ulna\.(master|planning|capture|kinematics\.formats|common\.(schema|text)"
    r"|collision\.(obstacles|pieces|fitting)|(?!devices)[\w.]+\.(spec|wiring))\b"
)
_UNUSED_LIBRARIES = re.compile(
    r"llvmlite|openblas|gfortran|numpy/random|libcrypto|zmq|pydantic|yaml|zstandard|unicodedata"
)
_NumpyFunction: Any = type(np.copy)
# References that the garbage collector does not list
_UNLISTED = {
    type: ("__mro__", "__dict__"),
    _NumpyFunction: ("__wrapped__",),
    np.dtype: ("fields", "names", "subdtype"),
    np.ndarray: ("dtype", "base"),
    np.void: ("dtype", "base"),
}
_UFUNCS = (
    "add subtract multiply divide power minimum maximum less greater equal logical_and logical_or"
)
_MAPPING = re.compile(
    r"^(\w+)-(\w+) (\S+)(?: \S+){3} *(.*)(?:(?:\n[A-Z].*)*?\nAnonymous: +(\d+))?", re.M
)
_C_TYPE = 1 << 8 | 1 << 9  # the flags of a class that a C module made: immutable, and on the heap
_c_types: list[type] = []  # such as iterators, which no code names
_kept: list[object] = []


def prepare() -> None:
    """Call it in the master before the forks. Done there, this work copies no pages."""
    _c_types[:] = (t for t in object.__subclasses__() if t.__flags__ & _C_TYPE == _C_TYPE)
    sys._clear_type_cache()  # replacing an entry writes to the name that was there
    gc.collect()
    _libc.malloc_trim(0)
    for start, end, _, file, _ in _mappings("maps"):
        if file == "[heap]":
            _fill_heap(start, end)
    _fill_pools()


def _fill_heap(start: int, end: int) -> None:
    """Use up the gaps in malloc's heap. A child that used one would copy the whole page for it."""
    for size in (1 << 16, 1 << 12, *range(1032, 0, -16)):
        while start <= _libc.malloc(size) < end:
            pass


def _fill_pools() -> None:
    """The same for Python's pools of small objects. A fresh pool gives addresses in a row."""
    for size in range(16, 513, 16):
        last = in_a_row = 0
        for _ in range(_MOST_GAPS):
            last, before = _allocate(size), last
            if (in_a_row := (in_a_row + 1) * (last == before + size)) > 2048 // size + 8:
                break


def shed() -> None:
    """Give back the free heap, and the library code that only the start-up ran, such as LLVM's."""
    _libc.malloc_trim(0)
    for start, end, access, file, copied in _mappings("smaps"):
        if ".so" in file and "w" not in access and copied == "0":
            _advise(start, end, _DONTNEED)  # a page that is needed again comes back from its file


def prefault(*roots: object) -> None:
    """Map every page that the methods of `roots` can use, and copy those that they can write."""
    sys._clear_type_cache()
    gc.collect()  # it also empties Python's lists of spare objects, which lie all over the heap
    _rehearse()
    items = list(_reachable([*roots, *_c_types, str, vars(sys.modules["numpy._core._methods"])]))
    _rehearse_calls(items)
    blocks, items = _blocks(items), []
    for start, end, access, file, _ in _mappings("maps"):
        if file == "[heap]":
            _reserve(start, end)
        if access == "rw-p" and file in ("", "[heap]") and end - start > _RESERVE:
            for block in blocks[(blocks + _BLOCK > start) & (blocks < end)].tolist():
                _advise(max(block, start), min(block + _BLOCK, end), _POPULATE_WRITE)
        elif not _UNUSED_LIBRARIES.search(file):
            _advise(start, end, _POPULATE_WRITE if access == "rw-p" else _POPULATE_READ)


def _mappings(table: str) -> list[tuple[int, int, str, str, str]]:
    """Each mapping's start, end, permissions and file. "smaps" is slow, and adds its own kB."""
    rows = _MAPPING.findall(Path("/proc/self", table).read_text(errors="replace"))
    return [(int(a, 16), int(b, 16), access, file, kb) for a, b, access, file, kb in rows]


def _advise(start: int, end: int, advice: int) -> None:
    _libc.madvise(ctypes.c_void_p(start), ctypes.c_size_t(end - start), advice)


def _rehearse(depth: int = 50) -> None:
    """Use what no object refers to: Python's call stack, NumPy's caches, and BLAS's code."""
    if depth:
        return _rehearse(depth - 1)
    square = np.ones((4, 4))
    for a in (square, square.T, square[:3, :3], square[0], square[0] > 0, square[0, 0]):
        for b in (a, a.T, np.ones(a.shape[-1:]), 1.0, 1):
            for name in (*_UFUNCS.split(), "dot", "matmul"):
                with suppress(TypeError, ValueError):
                    getattr(np, name)(a, b)
        _ = a.any(), a.all(), a.sum(), abs(a).max(), a.min(), np.isfinite(a), np.isnan(a)
    _ = -square, np.concatenate((square, square)), np.zeros_like(square[0])
    _ = math.floor(square[0, 0]), math.ceil(square[0, 0])
    shapes = [*range(32), *range(32, 1024, 8), *((1,) * n for n in range(8))]
    _ = [np.zeros(shape, np.uint8) for shape in shapes for _ in range(8)]


def _reachable(waiting: list[Any]) -> Iterator[Any]:
    """These objects, what they refer to, what their code names, and so on."""
    found: dict[int, Any] = {}
    unused = cache(_UNUSED_MODULES.match)
    unlisted: Any = cache(lambda kind: [n for k in kind.__mro__ for n in _UNLISTED.get(k, ())])
    while waiting:
        if id(item := waiting.pop()) in found or (kind := type(item)) in weakref.ProxyTypes:
            continue
        yield found.setdefault(id(item), item)
        if kind is str:  # as many are, and they refer to nothing
            continue
        owner = item if isinstance(item, (type, FunctionType)) else kind
        if isinstance(item, ModuleType):
            yield vars(item)
        elif item is sys.modules or unused(str(getattr(owner, "__module__", ""))):
            continue
        elif kind is FunctionType:
            if SET_UP.match(f"{item.__module__}:{item.__name__}"):
                yield item.__code__
                continue
            yield item.__globals__
            waiting += (item.__closure__, item.__defaults__, item.__kwdefaults__)
            waiting += _named(item.__code__, [item.__globals__, vars(builtins)])
        else:
            waiting += (kind, *gc.get_referents(item))
            for name in unlisted(kind):
                waiting.append(getattr(item, name))


def _named(code: CodeType, scopes: list[dict[str, Any]]) -> Iterator[Any]:
    """The code, its constants, and what its names mean in `scopes` or in a module that it names."""
    yield from (code, code.co_consts, code.co_names)
    for name in code.co_names:
        for value in [scope[name] for scope in scopes if name in scope]:
            scopes = [*scopes, vars(value)] if isinstance(value, ModuleType) else scopes
            yield value
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _named(inner, scopes)


def _rehearse_calls(items: list[Any]) -> None:
    """Use what NumPy's and Numba's dispatchers keep out of sight, and compile nothing."""
    dispatcher: Any = numba.njit(lambda argument: None)
    dispatcher._compile_for_args = lambda argument: dispatcher.py_func
    for item in items:
        if isinstance(item, np.ndarray):
            with suppress(Exception):  # the calls need not succeed
                dispatcher(item)  # which looks its type up in a table
        elif isinstance(item, _NumpyFunction):
            with suppress(Exception):
                item()  # which gets as far as the Python function that checks the arguments


def _blocks(items: list[Any]) -> Any:
    """The blocks that hold these objects, their arrays' data and the tables that they point to."""
    addresses = array("L")
    for item in items:
        start, size = id(item), object.__sizeof__(item) if type(item) is CodeType else 64
        if isinstance(item, np.ndarray):
            start, size = item.__array_interface__["data"][0], item.nbytes
        elif gc.is_tracked(item) or isinstance(item, dict):  # with the header that precedes it
            start, size = id(item) - 32, 32 + type(item).__basicsize__ // 8 * 8
            addresses.frombytes(ctypes.string_at(start, size))  # any word may be a pointer
        if size > _BLOCK:
            addresses.extend(range(start, start + size, _BLOCK))
        addresses.extend((start, start + size))
    blocks = np.sort(np.asarray(addresses) // _BLOCK * _BLOCK)
    return blocks[1:][blocks[1:] > blocks[:-1]]


def _reserve(start: int, end: int) -> None:
    """Make malloc and Python serve the ticks from memory that has been written, and keep it."""
    _libc.malloc_trim(0)
    _libc.mallopt(_TRIM_THRESHOLD, -1)
    _libc.mallopt(_MMAP_MAX, 0)
    _fill_heap(start, end)
    bytearray(_RESERVE)
    # Objects of up to 512 bytes come from Python's pools. A tick's are mostly small.
    spare: list[object] = [float(i) for i in range(8192)]
    spare += (bytes(n - 33) for n in range(48, 513, 16) for _ in range(2**30 // n**3 + 24))
    _kept.extend(spare[::32])  # or Python would give the pools back
