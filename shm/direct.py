"""Calls a kernel without Numba's dispatch, which costs a tick more than most kernels do."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba


def bind(kernel: Any, *fixed: Any, then: tuple[Any, ...] = ()) -> Callable[..., Any]:
    """`kernel`, given its first arguments for good. `then` has an example of each of the rest.

    Nothing checks the later calls: an array passed then must be of its example's exact type.
    """
    return partial(kernel.compile(tuple(map(numba.typeof, (*fixed, *then)))), *fixed)
