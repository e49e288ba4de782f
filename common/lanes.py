"""Sixteen single-precision numbers that kernels treat as one, in the processor's vector lanes.

Arithmetic works between lanes, and between lanes and numbers, so the functions of `spatial` take
vectors and rotations made of lanes. A comparison gives an integer with one bit for each lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, typing
from numba.core.imputils import lower_builtin
from numba.extending import intrinsic, models, register_model

WIDTH = 16
ALL = (1 << WIDTH) - 1  # the mask of every lane
Lanes = Any

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_FUSED = ("contract", "nsz")


class _LanesType(types.Type):
    pass


_LANES = _LanesType("lanes")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _shuffle(builder: Any, vector: Any, order: Any) -> Any:
    indices = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), list(order))
    return builder.shuffle_vector(vector, vector, indices)


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), args)


def _mask(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(WIDTH)), ir.IntType(64))


def _flags(builder: Any, mask: Any) -> Any:
    bits = builder.trunc(mask, ir.IntType(WIDTH))
    return builder.bitcast(bits, ir.VectorType(ir.IntType(1), WIDTH))


def _pick(builder: Any, relation: str, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(relation, a, b), a, b)


def _fold(builder: Any, relation: str, vector: Any) -> Any:
    for half in (8, 4, 2, 1):
        other = _shuffle(builder, vector, [i ^ half for i in range(WIDTH)])
        vector = _pick(builder, relation, vector, other)
    return _element(builder, vector, ir.IntType(32)(0))


def _element(builder: Any, vector: Any, index: Any) -> Any:
    return builder.fpext(builder.extract_element(vector, index), ir.DoubleType())


# By name: the letters of the result and the arguments (v: lanes, f: float, i: integer), and the
# code. A number is taken for `v`, and is spread over all the lanes.
_CODE: dict[str, tuple[str, Callable[..., Any]]] = {
    "add": ("vvv", lambda b, x, y: b.fadd(x, y, flags=_FUSED)),
    "sub": ("vvv", lambda b, x, y: b.fsub(x, y, flags=_FUSED)),
    "mul": ("vvv", lambda b, x, y: b.fmul(x, y, flags=_FUSED)),
    "truediv": ("vvv", lambda b, x, y: b.fdiv(x, y)),
    "lt": ("ivv", lambda b, x, y: _mask(b, b.fcmp_ordered("<", x, y))),
    "le": ("ivv", lambda b, x, y: _mask(b, b.fcmp_ordered("<=", x, y))),
    "spread": ("vv", lambda b, x: x),
    "lesser": ("vvv", lambda b, x, y: _pick(b, "<", x, y)),
    "greater": ("vvv", lambda b, x, y: _pick(b, ">", x, y)),
    "magnitude": ("vv", lambda b, x: _call(b, f"fabs.v{WIDTH}f32", x)),
    "root": ("vv", lambda b, x: _call(b, f"sqrt.v{WIDTH}f32", x)),
    "rounded": ("vv", lambda b, x: _call(b, f"rint.v{WIDTH}f32", x)),
    "where": ("vivv", lambda b, mask, x, y: b.select(_flags(b, mask), x, y)),
    "following": ("vv", lambda b, x: _shuffle(b, x, [*range(1, WIDTH), WIDTH - 1])),
    "preceding": ("vv", lambda b, x: _shuffle(b, x, [0, *range(WIDTH - 1)])),
    "least": ("fv", lambda b, x: _fold(b, "<", x)),
    "greatest": ("fv", lambda b, x: _fold(b, ">", x)),
    "lane": ("fvi", _element),
    "first": ("ii", lambda b, mask: b.cttz(mask, cgutils.false_bit)),
    "numbers": ("v", lambda b: ir.Constant(_VECTOR, [float(i) for i in range(WIDTH)])),
}


def _typed(name: str, *given: Any) -> Any:
    """The signature of an operation, and the function that generates its code."""
    kinds, code = _CODE[name]

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = []
        for letter, kind, value in zip(kinds[1:], signature.args, args, strict=True):
            if kind != _LANES:
                wanted = types.float32 if letter == "v" else types.int64
                value = context.cast(builder, value, kind, wanted)
            if kind != _LANES and letter == "v":
                one = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
                value = _shuffle(builder, one, [0] * WIDTH)
            values.append(value)
        return code(builder, *values)

    returned = {"v": _LANES, "f": types.float64, "i": types.int64}[kinds[0]]
    return returned(*map(types.unliteral, given)), generate


def _register(name: str) -> None:
    function = getattr(operator, name)

    class Operator(typing.templates.AbstractTemplate):
        key = function

        def generic(self, args: Any, _: Any) -> Any:
            return _typed(name, *args)[0] if _LANES in args else None

    typing.templates.infer_global(function)(Operator)
    for pair in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
        lower_builtin(function, *pair)(_typed(name, _LANES, _LANES)[1])


for _name in ("add", "sub", "mul", "truediv", "lt", "le"):
    _register(_name)

spread: Any = intrinsic(lambda _, x: _typed("spread", x))  # a number, in every lane
lesser: Any = intrinsic(lambda _, x, y: _typed("lesser", x, y))
greater: Any = intrinsic(lambda _, x, y: _typed("greater", x, y))
magnitude: Any = intrinsic(lambda _, x: _typed("magnitude", x))
root: Any = intrinsic(lambda _, x: _typed("root", x))
rounded: Any = intrinsic(lambda _, x: _typed("rounded", x))
where: Any = intrinsic(lambda _, mask, x, y: _typed("where", mask, x, y))
following: Any = intrinsic(lambda _, x: _typed("following", x))  # lane i + 1; the last repeats
preceding: Any = intrinsic(lambda _, x: _typed("preceding", x))
least: Any = intrinsic(lambda _, x: _typed("least", x))  # of all the lanes
greatest: Any = intrinsic(lambda _, x: _typed("greatest", x))
lane: Any = intrinsic(lambda _, x, index: _typed("lane", x, index))
first: Any = intrinsic(lambda _, mask: _typed("first", mask))  # the lowest lane in a mask
numbers: Any = intrinsic(lambda _: _typed("numbers"))  # 0, 1 ... 15


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


def _load(_: Any, array: Any, start: Any) -> Any:
    """Sixteen numbers of a contiguous float32 array, from `start` in its flattened order."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    usable = array.dtype == types.float32 and array.layout == "C"
    return (_LANES(array, types.int64), generate) if usable else None


def _store(_: Any, array: Any, start: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    usable = array.dtype == types.float32 and array.layout == "C"
    return (types.none(array, types.int64, _LANES), generate) if usable else None


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
