"""The loops over joints that the step spends its time in, eight joints to an instruction.

LLVM's own vectoriser wraps a loop of unknown length in more checks than seven joints repay. These
touch whole blocks of eight, so an array's length must be a multiple of eight. Entries from n on
are ignored and left as they are.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8
_BLOCK = ir.VectorType(ir.DoubleType(), LANES)


def _shuffle(builder: Any, vector: Any, order: Any) -> Any:
    indices = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(order))
    return builder.shuffle_vector(vector, vector, indices)


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    return _shuffle(builder, builder.insert_element(empty, value, ir.IntType(32)(0)), [0] * LANES)


@contextmanager
def _blocks(context: Any, builder: Any, signature: Any, args: Any) -> Iterator[Any]:
    """Loop over the first two arguments, up to the last. Yields a mask and the two addresses."""
    n = args[-1]
    arrays = [context.make_array(signature.args[i])(context, builder, args[i]) for i in range(2)]
    first, body = builder.block, builder.append_basic_block("block")
    builder.branch(body)
    builder.position_at_end(body)
    start = builder.phi(n.type)
    places = ir.Constant(ir.VectorType(n.type, LANES), list(range(LANES)))
    wanted = builder.icmp_signed("<", places, _spread(builder, builder.sub(n, start)))
    pointers = (builder.gep(array.data, [start]) for array in arrays)
    yield wanted, *(builder.bitcast(pointer, _BLOCK.as_pointer()) for pointer in pointers)
    following, done = builder.add(start, n.type(LANES)), builder.append_basic_block("done")
    start.add_incoming(n.type(0), first)
    start.add_incoming(following, builder.block)
    builder.cbranch(builder.icmp_signed("<", following, n), body, done).set_weights([1, 99])
    builder.position_at_end(done)


def _contiguous(*arrays: Any) -> bool:
    return all((a.ndim, a.layout, a.dtype) == (1, "C", types.float64) for a in arrays)


def _inner(_: Any, a: Any, b: Any, n: Any) -> Any:
    """a[:n] . b[:n]"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero = ir.Constant(_BLOCK, None)
        total = cgutils.alloca_once_value(builder, zero)
        with _blocks(context, builder, signature, args) as (wanted, left, right):
            product = builder.fmul(builder.load(left, align=8), builder.load(right, align=8))
            product = builder.select(wanted, product, zero)
            added = builder.fadd(builder.load(total), product, flags=["nsz"])
            builder.store(added, total)
        sums = builder.load(total)
        for half in (4, 2, 1):
            sums = builder.fadd(sums, _shuffle(builder, sums, [i ^ half for i in range(LANES)]))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return (types.float64(a, b, types.int64), generate) if _contiguous(a, b) else None


def _update(target: Any, source: Any, keep: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factor = _spread(builder, args[2])
        with _blocks(context, builder, signature, args) as (wanted, left, right):
            old = builder.load(left, align=8)
            new = builder.fmul(factor, builder.load(right, align=8), flags=["contract"])
            new = builder.fadd(old, new, flags=["contract"]) if keep else new
            builder.store(builder.select(wanted, new, old), left, align=8)
        return context.get_dummy_value()

    signature = types.none(target, source, types.float64, types.int64)
    return (signature, generate) if _contiguous(target, source) else None


def _add_scaled(_: Any, target: Any, source: Any, factor: Any, n: Any) -> Any:
    """target[:n] += factor * source[:n]"""
    return _update(target, source, keep=True)


def _put_scaled(_: Any, target: Any, source: Any, factor: Any, n: Any) -> Any:
    """target[:n] = factor * source[:n]"""
    return _update(target, source, keep=False)


inner: Any = intrinsic(_inner)
add_scaled: Any = intrinsic(_add_scaled)
put_scaled: Any = intrinsic(_put_scaled)
