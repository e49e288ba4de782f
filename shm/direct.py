"""Calls a kernel without Numba's dispatch, which costs a tick more than most kernels do."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np

_ARRAY_TYPES: dict[Any, Any] = {}  # Numba is slow to work them out


def bind(kernel: Any, *fixed: Any, then: tuple[Any, ...] = ()) -> Callable[..., Any]:
    """`kernel`, given its first arguments for good. `then` has an example of each of the rest.

    Nothing checks the later calls: an array passed then must be of its example's exact type.
    """
    return partial(kernel.compile(tuple(map(_type_of, (*fixed, *then)))), *fixed)


def _type_of(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return numba.typeof(value)
    key = value.dtype, value.ndim, value.flags.num
    return _ARRAY_TYPES.get(key) or _ARRAY_TYPES.setdefault(key, numba.typeof(value))
