"""Dense linear algebra on the leading corner of fixed-size arrays."""

import math
from typing import Any

import numpy as np

from ulna.common.jit import inline, kernel
from ulna.common.simd import add_scaled, inner, put_scaled
from ulna.common.sizes import MAX_JOINTS

_UNIT = np.eye(MAX_JOINTS)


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


@inline
def _pivot(a: Any, k: int, n: int) -> None:
    """Eliminate column k. Only whole rows are written, which the next load need not wait for."""
    row, reciprocal = a[k], 1.0 / a[k, k]
    add_scaled(row, _UNIT[k], 1.0, n)  # so that the column becomes that of the inverse
    put_scaled(row, row, reciprocal, n)
    for i in range(n):
        if i != k:
            add_scaled(a[i], row, -a[i, k], n)
    add_scaled(row, _UNIT[k], -1.0, n)


@kernel
def invert(a: Any, n: int) -> None:
    """Invert a whole positive definite matrix in place, by Gauss-Jordan elimination."""
    if n == 7:  # the usual size is written out: it then stays in registers, and takes a third
        _pivot(a, 0, 7)
        _pivot(a, 1, 7)
        _pivot(a, 2, 7)
        _pivot(a, 3, 7)
        _pivot(a, 4, 7)
        _pivot(a, 5, 7)
        _pivot(a, 6, 7)
    else:
        for k in range(n):
            _pivot(a, k, n)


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
