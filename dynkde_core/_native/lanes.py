"""Sixteen float32 values as one numba value.

LLVM maps the type onto whatever vector registers the machine has, so the inner loops do not rely on
auto-vectorisation or on ``fastmath``, and infinities behave. Arithmetic accepts plain numbers too.
``load`` and ``store`` see a C-contiguous array as consecutive runs of ``WIDTH`` values.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from dynkde_core._native.jit import inlined

WIDTH = 16
Lanes: TypeAlias = Any

_INT = ir.IntType(32)
FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
INTS = ir.VectorType(_INT, WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, FLOATS)


def repeated(builder: Any, scalar: Any, count: int = WIDTH) -> Any:
    vector = builder.insert_element(ir.VectorType(scalar.type, count)(ir.Undefined), scalar, _INT(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, count)([0] * count))


def _as_lanes(context: Any, builder: Any, numba_type: Any, value: Any) -> Any:
    if numba_type == _LANES:
        return value
    return repeated(builder, context.cast(builder, value, numba_type, types.float32))


def _call(builder: Any, name: str, *values: Any) -> Any:
    signature = ir.FunctionType(FLOATS, [FLOATS] * len(values))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, values)


def lowered(emit: Callable[..., Any], arguments: tuple[Any, ...], result: Any = _LANES) -> tuple[Any, Any]:
    """Return what ``intrinsic`` expects, for an ``emit(builder, *vectors)``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_as_lanes(context, builder, *pair) for pair in pairs))

    return result(*arguments), generate


def _unary(emit: Callable[..., Any], result: Any = _LANES) -> Any:
    return intrinsic(lambda _, a: lowered(emit, (a,), result))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: lowered(emit, (a, b)))


def _define_operator(symbol: Any, instruction: str) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b))
    overload(symbol, jit_options={"forceinline": True})(
        lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None
    )


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _select_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return _select_less(builder, a, b, a, b)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return _select_less(builder, b, a, a, b)


def _reduction(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        for half in (8, 4, 2, 1):
            ends = (ir.VectorType(_INT, half)(list(range(first, first + half))) for first in (0, half))
            vector = combine(builder, *(builder.shuffle_vector(vector, vector, lanes) for lanes in ends))
        return builder.extract_element(vector, _INT(0))

    return _unary(emit, types.float32)


splat = _unary(lambda builder, a: a)
sqrt = _unary(lambda builder, a: _call(builder, "sqrt", a))
absolute = _unary(lambda builder, a: _call(builder, "fabs", a))
floor = _unary(lambda builder, a: _call(builder, "floor", a))
minimum = _binary(_smaller)
maximum = _binary(_larger)
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
least = _reduction(_smaller)
greatest = _reduction(_larger)
multiply_add = intrinsic(lambda _, a, b, c: lowered(lambda to, *v: _call(to, "fmuladd", *v), (a, b, c)))
where_less = intrinsic(lambda _, a, b, then, otherwise: lowered(_select_less, (a, b, then, otherwise)))


def _bits_less(builder: Any, a: Any, b: Any) -> Any:
    return builder.zext(builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(WIDTH)), ir.IntType(64))


lanes_less = intrinsic(lambda _, a, b: lowered(_bits_less, (a, b), types.int64))  # one bit for each lane


def _bits_set(builder: Any, a: Any) -> Any:
    are_set = builder.icmp_unsigned("!=", builder.bitcast(a, INTS), INTS([0] * WIDTH))
    return builder.zext(builder.bitcast(are_set, ir.IntType(WIDTH)), ir.IntType(64))


lanes_set = _unary(_bits_set, types.int64)  # one bit for each lane that has any bit set


@intrinsic
def first_lane(_: Any, bits: Any) -> Any:
    """Return the position of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


@intrinsic
def leading_zeros(_: Any, bits: Any) -> Any:
    """Return how many of a uint64's highest bits are 0. Some bit must be set."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ctlz(values[0], ir.IntType(1)(1))

    return types.int64(types.uint64), generate


_mantissa_to_exponent = _unary(
    lambda builder, a: builder.bitcast(builder.shl(builder.bitcast(a, INTS), INTS([23] * WIDTH)), FLOATS)
)
_biased_exponent = _unary(
    lambda builder, a: builder.sitofp(builder.lshr(builder.bitcast(a, INTS), INTS([23] * WIDTH)), FLOATS)
)


def _address(context: Any, builder: Any, signature: Any, values: Any, element: Any) -> Any:
    """Return a pointer to item ``values[1]`` of array ``values[0]``, read as items of type ``element``."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, element.as_pointer()), [index])


def _is_contiguous(array: Any, dtype: Any = types.float32) -> bool:
    return isinstance(array, types.Array) and array.dtype == dtype and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, run: Any) -> Any:
    """Return one run of a float32 array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, FLOATS), align=4)

    return (_LANES(array, run), generate) if _is_contiguous(array) else None


@intrinsic
def load_from(_: Any, array: Any, index: Any) -> Any:
    """Return ``WIDTH`` values of a flattened float32 array, from any index on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _address(context, builder, signature, values, ir.FloatType())
        return builder.load(builder.bitcast(first, FLOATS.as_pointer()), align=4)

    return (_LANES(array, index), generate) if _is_contiguous(array) else None


@intrinsic
def load_one(_: Any, array: Any, index: Any) -> Any:
    """Return one value of a flattened float32 array, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return repeated(builder, builder.load(_address(context, builder, signature, values, ir.FloatType())))

    return (_LANES(array, index), generate) if _is_contiguous(array) else None


@intrinsic
def store(_: Any, array: Any, run: Any, lanes: Any) -> Any:
    """Overwrite one run of a float32 array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, FLOATS), align=4)

    return (types.void(array, run, _LANES), generate) if _is_contiguous(array) else None


@intrinsic
def fill(_: Any, array: Any, index: Any, number: Any) -> Any:
    """Write a number ``WIDTH`` times into a uint32 array, from any index on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = builder.bitcast(_address(context, builder, signature, values, _INT), INTS.as_pointer())
        builder.store(repeated(builder, values[2]), place, align=4)

    return (types.void(array, index, types.int32), generate) if _is_contiguous(array, types.uint32) else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring one item of a flattened array into the cache. A wild index does no harm."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        item = _address(context, builder, signature, values, context.get_data_type(array.dtype))
        place = builder.bitcast(item, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch", [place.type], kind)
        builder.call(function, [place, _INT(0), _INT(2), _INT(1)])

    return types.void(array, index), generate


@intrinsic
def infinite_where_between(_: Any, array: Any, run: Any, start: Any, stop: Any, lanes: Any) -> Any:
    """Return ``lanes``, with infinity where a run of an int32 array lies in [start, stop)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers = builder.load(_address(context, builder, signature, values, INTS), align=4)
        low, span = repeated(builder, values[2]), repeated(builder, builder.sub(values[3], values[2]))
        inside = builder.icmp_unsigned("<", builder.sub(numbers, low), span)
        return builder.select(inside, FLOATS([math.inf] * WIDTH), values[4])

    signature = _LANES(array, run, types.int32, types.int32, _LANES)
    return (signature, generate) if _is_contiguous(array, types.int32) else None


@intrinsic
def ones_where_spanned(_: Any, bounds: Any, number: Any) -> Any:
    """Given ``WIDTH + 1`` int32 bounds, return 1 in each lane i where bounds[i] ≤ number < bounds[i + 1]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(bounds)(context, builder, values[0]).data
        places = (builder.bitcast(builder.gep(data, [_INT(first)]), INTS.as_pointer()) for first in (0, 1))
        low, high = (builder.load(place, align=4) for place in places)
        offset = builder.sub(repeated(builder, values[1]), low)
        inside = builder.icmp_unsigned("<", offset, builder.sub(high, low))
        return builder.select(inside, FLOATS([1.0] * WIDTH), FLOATS([0.0] * WIDTH))

    return (_LANES(bounds, types.int32), generate) if _is_contiguous(bounds, types.int32) else None


# Adding this rounds a float32 to a whole number, and leaves that number plus the exponent's bias in
# the low bits of the mantissa.
_ROUNDER = 1.5 * 2.0**23 + 127
# The polynomial with the least relative error on [−0.5, 0.5], 9e-8, among those that are exact at 0.
_EXP2_SERIES = (1.0, 0.693146978, 0.240222421, 0.0555073372, 0.00967151264, 0.00132647333)


@inlined
def exp2(x: Lanes) -> Lanes:
    """Return 2**x for x < 127, to about 2e-7; 0 below -100, which keeps subnormal numbers out."""
    rounded = x + _ROUNDER
    fraction = x - (rounded - _ROUNDER)
    series = splat(_EXP2_SERIES[5])
    for power in range(4, -1, -1):
        series = multiply_add(series, fraction, _EXP2_SERIES[power])
    return where_less(-100.0, x, series * _mantissa_to_exponent(maximum(rounded, _ROUNDER - 100)), 0.0)


@inlined
def log2(x: Lanes) -> Lanes:
    """Return the binary logarithm of x, for 2**-100 < x < 2**126."""
    exponent = _biased_exponent(x * math.sqrt(2)) - 127
    mantissa = x * _mantissa_to_exponent(_ROUNDER - exponent)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = splat(1 / 9)
    for odd in range(7, 0, -2):
        series = multiply_add(series, ratio * ratio, 1 / odd)
    return multiply_add(series * ratio, 2 / math.log(2), exponent)


def blocks_for(count: int) -> int:
    """Return how many vectors hold a value for each of ``count`` points."""
    return (count + WIDTH - 1) // WIDTH
