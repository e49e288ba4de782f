"""Single records of a NumPy structured type, which is how kernels are given their state."""

from typing import Any

import numpy as np

CACHE_LINE = 64  # bytes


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


def aligned_blank(dtype: np.dtype, zeroed: int | None = None) -> Any:
    """An array of one record, which starts on a cache line. It is zero, or its first bytes are."""
    raw = (np.zeros if zeroed is None else np.empty)(dtype.itemsize + CACHE_LINE, np.uint8)
    raw[: CACHE_LINE + (zeroed or 0)] = 0
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + dtype.itemsize].view(dtype)
