"""Sixteen numbers at a time, as one value in a compiled loop.

Whether LLVM vectorises a plain loop well depends on its exact form, and `exp` needs a library that
numba seldom has. `Lanes` says it outright, and LLVM fits them to the registers that there are.
`docs/hand_written.md` times each use against plain code, and a new use should earn a row there.

Lanes take `+ - * /` with each other and with numbers. Arrays must be contiguous, places count along
the flattened array, and nothing is checked.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from math import factorial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# This many float32 fill one cache line, and one register or two on today's processors.
LANES = 16
# For each width of a float, a Taylor series of this degree reaches its precision on ±log(2) / 2.
_DEGREE = {32: 6, 64: 12}
# Here `exp` levels off, so that even a square is no denormal number. Those are very slow.
_LOWEST_EXPONENT = {32: -40, 64: -300}
# This flag lets LLVM fuse a product with a sum, and allows nothing else.
_FUSED = ("contract",)
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)


def padded(n: Any) -> Any:
    """Round `n` up to whole lanes. Only Python code can call this."""
    return -(-n // LANES) * LANES


def aligned(shape: tuple[int, ...], dtype: Any) -> Any:
    """Zeros that start on a cache line, so that no lanes straddle two."""
    size = int(np.prod(shape))
    room = np.zeros(size + LANES, dtype)
    start = -room.ctypes.data % (4 * LANES) // room.itemsize
    return room[start : start + size].reshape(shape)


class Lanes(types.Type):
    """Numba's type for `LANES` floats."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, wanted: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(wanted), None)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, wanted.dtype), _INT32(0)
    )
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, LANES), None))


def _common(left: Any, right: Any) -> Lanes | None:
    kinds = {kind for kind in (left, right) if not isinstance(kind, types.Number)}
    return kind if len(kinds) == 1 and isinstance(kind := kinds.pop(), Lanes) else None


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    wanted: Any = _common(*signature.args)
    pairs = zip(values, signature.args, strict=True)
    return [_as_lanes(context, builder, value, kind, wanted) for value, kind in pairs]


def _arithmetic(operation: Any, instruction: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _operands(context, builder, signature, values)
        return getattr(builder, instruction)(*operands, flags=_FUSED)

    type_callable(operation)(lambda _: _common)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *kinds)(lower)


for _name in ("add", "sub", "mul"):
    _arithmetic(getattr(operator, _name), f"f{_name}")
_arithmetic(operator.iadd, "fadd")
_arithmetic(operator.truediv, "fdiv")


def _typed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's `intrinsic`. Callers leave out the first argument, which a type checker can't see."""
    return intrinsic(function)


def _address(context: Any, builder: Any, signature: Any, values: Any, element: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), element.as_pointer())


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@_typed
def load(_: Any, array: Any, place: Any) -> Any:
    """The lanes from `place` on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature, values, vector), align=1)

    return (Lanes(array.dtype)(array, types.intp), lower) if array.layout == "C" else None


@_typed
def store(_: Any, array: Any, place: Any, lanes: Any) -> Any:
    """Write `lanes` from `place` on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values, values[2].type)
        builder.store(values[2], address, align=1)

    fits = array.layout == "C" and array.mutable and lanes.dtype == array.dtype
    return (types.void(array, types.intp, lanes), lower) if fits else None


@_typed
def item(_: Any, array: Any, place: Any) -> Any:
    """The number at `place`, without the test for a negative index that `array[place]` makes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = context.get_value_type(array.dtype)
        return builder.load(_address(context, builder, signature, values, element))

    return (array.dtype(array, types.intp), lower) if array.layout == "C" else None


@_typed
def prefetch(_: Any, array: Any, place: Any) -> Any:
    """Ask for the cache line at `place`, which will soon be read."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values, ir.IntType(8))
        # The three flags ask for it to be read, into every level of the cache, as data.
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *map(_INT32, (0, 3, 1)))

    return types.void(array, types.intp), lower


@_typed
def filled(_: Any, like: Any, number: Any) -> Any:
    """`number` in every lane, in the precision of the array `like`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_lanes(context, builder, values[1], number, signature.return_type)

    return Lanes(like.dtype)(like, number), lower


def _choice(builder: Any, comparison: str, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, left, right), left, right)


@_typed
def minimum(_: Any, left: Any, right: Any) -> Any:
    """The smaller of the two in each lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _choice(builder, "<", *_operands(context, builder, signature, values))

    return (kind(left, right), lower) if (kind := _common(left, right)) else None


def _reducer(combine: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    def reduce(_: Any, lanes: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector = values[0]
            while half := vector.type.count // 2:
                places = ir.VectorType(_INT32, half)
                low, high = (
                    builder.shuffle_vector(vector, vector, places(list(range(at, at + half))))
                    for at in (0, half)
                )
                vector = combine(builder, low, high)
            return builder.extract_element(vector, _INT32(0))

        return lanes.dtype(lanes), lower

    return _typed(reduce)


total = _reducer(lambda builder, low, high: builder.fadd(low, high))
least = _reducer(lambda builder, low, high: _choice(builder, "<", low, high))


@_typed
def below(_: Any, left: Any, right: Any) -> Any:
    """An integer with one bit for each lane, set where `left < right`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = builder.fcmp_ordered("<", *_operands(context, builder, signature, values))
        return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), _INT64)

    return types.int64(left, right), lower


@_typed
def lowest_bit(_: Any, bits: Any) -> Any:
    """The place of the first bit that is set."""
    return types.int64(types.int64), lambda _, builder, __, values: builder.cttz(
        values[0], cgutils.true_bit
    )


@_typed
def bit_count(_: Any, bits: Any) -> Any:
    """How many bits are set."""
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])


@_typed
def floored(_: Any, lanes: Any) -> Any:
    """Raise exponents, and any NaN, to the lowest that `exp` takes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floor = values[0].type([_LOWEST_EXPONENT[lanes.dtype.bitwidth]] * LANES)
        return _choice(builder, ">", values[0], floor)

    return lanes(lanes), lower


@_typed
def exp(_: Any, lanes: Any) -> Any:
    """The exponential of `floored` lanes that are at most 0, in their precision."""
    width = lanes.dtype.bitwidth
    limits = np.finfo(f"float{width}")

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, whole = values[0], ir.VectorType(ir.IntType(width), LANES)

        def times_plus(left: Any, right: Any, added: Any) -> Any:
            return builder.fadd(builder.fmul(left, right, flags=_FUSED), added, flags=_FUSED)

        def constant(number: float) -> Any:
            return x.type([float(limits.dtype.type(number))] * LANES)

        # Added to this, a number is rounded to a whole one, which then stands in the last bits.
        rounder = constant(1.5 * 2.0**limits.nmant + limits.maxexp - 1)
        shifted = times_plus(x, constant(1 / np.log(2)), rounder)
        # Without flags of its own, this would get the caller's, and the rounding be cancelled.
        twos = builder.fsub(shifted, rounder, flags=_FUSED)
        rest = times_plus(twos, constant(-np.log(2)), x)
        series = constant(1 / factorial(_DEGREE[width]))
        for k in reversed(range(_DEGREE[width])):
            series = times_plus(series, rest, constant(1 / factorial(k)))
        power = builder.shl(builder.bitcast(shifted, whole), whole([limits.nmant] * LANES))
        return builder.fmul(series, builder.bitcast(power, x.type))

    return lanes(lanes), lower
