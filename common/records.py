"""Single records of a NumPy structured type, which is how kernels are given their state."""

import mmap
from typing import Any

import numpy as np

CACHE_LINE = 64  # bytes
_LARGE = 1 << 18


def blank(dtype: np.dtype) -> Any:
    """A zeroed record that kernels can write to."""
    return np.zeros(1, dtype)[0]


def aligned_record(*fields: Any) -> np.dtype:
    """A record of (name, type[, shape]) fields, whose large members each start on a cache line."""
    names, formats = [field[0] for field in fields], []
    offsets, end = [], 0
    for _, kind, *shape in fields:
        formats.append(np.dtype((kind, *shape)) if shape else np.dtype(kind))
        offsets.append(end + -end % (CACHE_LINE if formats[-1].itemsize >= CACHE_LINE else 8))
        end = offsets[-1] + formats[-1].itemsize
    layout: Any = {"names": names, "formats": formats, "offsets": offsets}
    layout["itemsize"] = end + -end % CACHE_LINE
    return np.dtype(layout, align=True)


def aligned_blank(dtype: np.dtype, count: int = 1) -> Any:
    """An array of zeroed records, which starts on a cache line.

    A large one takes memory only as it is written to, since most of its room is seldom used.
    """
    if (size := count * dtype.itemsize) >= _LARGE:
        return np.frombuffer(mmap.mmap(-1, size, mmap.MAP_PRIVATE), dtype)
    return _aligned(np.zeros(size + CACHE_LINE, np.uint8), dtype, count)


def aligned_empty(dtype: np.dtype, zeroed: int) -> Any:
    """The same for one record, quickly: only its first `zeroed` bytes are set."""
    raw = np.empty(dtype.itemsize + CACHE_LINE, np.uint8)
    raw[: CACHE_LINE + zeroed] = 0
    return _aligned(raw, dtype, 1)


def _aligned(raw: Any, dtype: np.dtype, count: int) -> Any:
    return np.frombuffer(raw, dtype, count, -raw.ctypes.data % CACHE_LINE)


def leading_fields(dtype: np.dtype, until: str) -> np.dtype:
    """The start of a record: the fields before the one named `until`."""
    fields: Any = dtype.fields
    names = [*fields][: [*fields].index(until)]
    formats, offsets = zip(*(fields[name][:2] for name in names), strict=True)
    layout: Any = {"names": names, "formats": formats, "offsets": offsets}
    return np.dtype(layout | {"itemsize": fields[until][1]})
