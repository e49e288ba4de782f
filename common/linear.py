"""Dense linear algebra on the leading corner of fixed-size arrays."""

import math
from typing import Any

from ulna.common.jit import inline, kernel
from ulna.common.simd import add_scaled, inner, put_scaled


@inline
def ease(x: float) -> float:
    """From 0 to 1 as x goes from 0 to 1, level at both ends."""
    x = min(max(x, 0.0), 1.0)
    return x * x * (3.0 - 2.0 * x)


@kernel
def cholesky(a: Any, n: int) -> int:
    """Factor the lower triangle in place, keeping the reciprocals on the diagonal.

    Returns the first row whose pivot is not positive, or n. Such a row is solved as zero.
    """
    failed = n
    for i in range(n):
        for j in range(i + 1):
            value = a[i, j]
            for k in range(j):
                value -= a[i, k] * a[j, k]
            if j < i:
                a[i, j] = value * a[j, j]
            elif value > 0.0:
                a[i, i] = 1.0 / math.sqrt(value)
            else:
                a[i, i] = 0.0
                failed = min(failed, i)
    return failed


@kernel
def substitute(factor: Any, x: Any, n: int) -> None:
    """Overwrite x with A^-1 x, given `cholesky` of A."""
    for i in range(n):
        value = x[i]
        for k in range(i):
            value -= factor[i, k] * x[k]
        x[i] = value * factor[i, i]
    for i in range(n - 1, -1, -1):
        value = x[i]
        for k in range(i + 1, n):
            value -= factor[k, i] * x[k]
        x[i] = value * factor[i, i]


@kernel
def invert(a: Any, n: int) -> None:
    """Invert a whole positive definite matrix in place, by Gauss-Jordan elimination of its rows."""
    for k in range(n):
        row, reciprocal = a[k], 1.0 / a[k, k]
        put_scaled(row, row, reciprocal, n)
        row[k] = 1.0 + reciprocal  # so that each other row's entry k becomes -a[i, k] / a[k, k]
        for i in range(n):
            if i != k:
                add_scaled(a[i], row, -a[i, k], n)
        row[k] = reciprocal


@inline
def add_product(out: Any, symmetric: Any, x: Any, factor: float, n: int) -> None:
    """out += factor A x"""
    for j in range(n):
        add_scaled(out, symmetric[j], factor * x[j], n)


@kernel
def least_eigenvalue(a: Any, n: int, x: Any) -> float:
    """Of a positive semi-definite matrix, by inverse iteration. Overwrites `a` and `x`."""
    if cholesky(a, n) < n:
        return 0.0
    for i in range(n):
        x[i] = 1.0 / (i + 1.5)
    value = 0.0
    for _ in range(60):
        substitute(a, x, n)
        previous, value = value, 1.0 / math.sqrt(inner(x, x, n))
        for i in range(n):
            x[i] *= value
        if abs(value - previous) < 1e-7 * value:
            break
    return value
