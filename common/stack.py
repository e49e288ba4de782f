"""Working arrays for kernels, on the stack: they cost no allocation, and no two kernels share one.

An array lasts until the function that made it returns, so never return one or store it.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ulna.common.sizes import MAX_JOINTS


def _reserve(builder: Any, size: int) -> Any:
    # Numba's `alloca_once` would store zero in each byte, which takes LLVM minutes to optimise.
    with builder.goto_entry_block():
        memory = builder.alloca(ir.ArrayType(ir.IntType(8), size))
    memory.align = 64
    return memory


def _array(*shape: int, zeroed: bool = True) -> Any:
    kind, size = types.Array(types.float64, len(shape), "C"), 8 * math.prod(shape)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        memory, array = _reserve(builder, size), context.make_array(kind)(context, builder)
        if zeroed:
            cgutils.memset(builder, memory, cgutils.intp_t(size), 0)
        data = builder.bitcast(memory, array.data.type)
        extents = [cgutils.intp_t(extent) for extent in shape]
        strides = [cgutils.intp_t(8 * math.prod(shape[i + 1 :])) for i in range(len(shape))]
        layout = {"shape": extents, "strides": strides, "itemsize": cgutils.intp_t(8)}
        context.populate_array(array, data=data, meminfo=None, **layout)
        return array._getvalue()

    return intrinsic(lambda _: (kind(), generate))


def stack_record(dtype: np.dtype) -> Any:
    """A function that gives a kernel one record of `dtype`, whose fields it must fill."""
    kind = numba.from_dtype(dtype)
    return intrinsic(lambda _: (kind(), lambda _, builder, *__: _reserve(builder, dtype.itemsize)))


def record_at(dtype: np.dtype) -> Any:
    """A function that gives a kernel the record of `dtype` at an address. Keep it alive."""
    kind = numba.from_dtype(dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(kind))

    return intrinsic(lambda _, address: (kind(types.int64), generate))


zero_twist = _array(8)  # six values, padded for `simd`
zero_vector = _array(MAX_JOINTS)
zero_jacobian = _array(6, MAX_JOINTS)
zero_matrix = _array(MAX_JOINTS, MAX_JOINTS)
empty_matrix = _array(MAX_JOINTS, MAX_JOINTS, zeroed=False)  # not for `simd`, which reads padding
