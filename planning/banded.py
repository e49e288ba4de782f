"""Symmetric positive definite band systems, in time linear in their length."""

import math
from typing import Any

from ulna.common.jit import kernel


@kernel
def solve_banded(band: Any, x: Any) -> bool:
    """Overwrite the columns of `x` with A^-1 x, where band[i, d] = A[i, i - d].

    `band` is overwritten by its Cholesky factor. Returns False if A is not positive definite.
    """
    size, width = band.shape
    for i in range(size):
        for d in range(min(i, width - 1), -1, -1):
            total = band[i, d]
            for e in range(d + 1, min(i + 1, width)):
                total -= band[i, e] * band[i - d, e - d]
            if d == 0 and not total > 0.0:
                return False
            band[i, d] = total / band[i - d, 0] if d else math.sqrt(total)
    for c in range(x.shape[1]):
        for i in range(size):
            for d in range(1, min(i + 1, width)):
                x[i, c] -= band[i, d] * x[i - d, c]
            x[i, c] /= band[i, 0]
        for i in range(size - 1, -1, -1):
            for d in range(1, min(size - i, width)):
                x[i, c] -= band[i + d, d] * x[i + d, c]
            x[i, c] /= band[i, 0]
    return True
