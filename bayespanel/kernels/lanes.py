"""A Numba type for eight doubles that are worked on at once.

Kernels written with it read like scalar code and always compile to vector instructions: LLVM maps
the type onto whatever registers the processor has. Arithmetic mixes freely with scalars. The
functions here exist inside compiled code only, and none checks bounds.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8

type Lanes = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_POSITIONS = ir.VectorType(ir.IntType(32), WIDTH)
_FUSE = ("contract",)
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float64x{WIDTH}")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _widened(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> list[Any]:
    """The arguments of a call, with each scalar repeated across the lanes."""
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if kind != _lanes:
            scalar = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_DOUBLES(ir.Undefined), scalar, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, _POSITIONS([0] * WIDTH))
        vectors.append(value)
    return vectors


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, values: emit(
        builder, *_widened(context, builder, signature, values)
    )


def _define_arithmetic(operators: Sequence[Any], instruction: str) -> None:
    def result_type(left: Any, right: Any) -> Any:
        return _lanes if _lanes in (left, right) else None

    lower = _lowering(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSE))
    for function in operators:
        type_callable(function)(lambda context: result_type)
        for pair in (_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes):
            lower_builtin(function, *pair)(lower)


_define_arithmetic([operator.add, operator.iadd], "fadd")
_define_arithmetic([operator.sub, operator.isub], "fsub")
_define_arithmetic([operator.mul, operator.imul], "fmul")
_define_arithmetic([operator.truediv, operator.itruediv], "fdiv")
type_callable(operator.neg)(lambda context: lambda x: _lanes if x == _lanes else None)
lower_builtin(operator.neg, _lanes)(_lowering(lambda builder, x: builder.fneg(x)))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, [x])

    return _lowering(emit)


def _folded(builder: Any, x: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for step in (1 << bit for bit in range(WIDTH.bit_length() - 1)):
        x = combine(x, builder.shuffle_vector(x, x, _POSITIONS([i ^ step for i in range(WIDTH)])))
    return builder.extract_element(x, ir.IntType(32)(0))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _DOUBLES.as_pointer())


def _integers(value: int) -> Any:
    return _INTEGERS([value] * WIDTH)


def _is_contiguous_doubles(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """The lanes that begin at flat position `start` of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return (_lanes(array, types.int64), emit) if _is_contiguous_doubles(array) else None


@intrinsic
def store(typing: Any, array: Any, start: Any, x: Any) -> Any:
    """Write lanes to flat position `start` of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return (types.none(array, types.int64, _lanes), emit) if _is_contiguous_doubles(array) else None


@intrinsic
def broadcast(typing: Any, x: Any) -> Any:
    """A scalar in every lane."""
    return _lanes(x), _lowering(lambda builder, x: x)


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """0, 1, 2, ... across the lanes."""
    return _lanes(), _lowering(lambda builder: _DOUBLES([float(i) for i in range(WIDTH)]))


@intrinsic
def lane(typing: Any, x: Any, position: Any) -> Any:
    """The value in one lane."""
    return types.float64(
        _lanes, types.int64
    ), lambda _, builder, __, values: builder.extract_element(*values)


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, and `otherwise` in the rest, those with NaN included."""
    return _lanes(a, b, then, otherwise), _lowering(
        lambda builder, a, b, x, y: builder.select(builder.fcmp_ordered("<", a, b), x, y)
    )


@intrinsic
def absolute(typing: Any, x: Any) -> Any:
    return _lanes(x), _llvm("fabs")


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    return _lanes(x), _llvm("sqrt")


@intrinsic
def floor(typing: Any, x: Any) -> Any:
    return _lanes(x), _llvm("floor")


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum over the lanes."""
    return types.float64(x), _lowering(lambda builder, x: _folded(builder, x, builder.fadd))


@intrinsic
def largest(typing: Any, x: Any) -> Any:
    """The maximum over the lanes."""

    def emit(builder: Any, x: Any) -> Any:
        return _folded(
            builder, x, lambda a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a)
        )

    return types.float64(x), _lowering(emit)


@intrinsic
def power_of_two(typing: Any, exponent: Any) -> Any:
    """2 ** exponent for whole exponents from -1022 to 1023, and zero for -1023."""

    def emit(builder: Any, exponent: Any) -> Any:
        # Adding 2^52 leaves a whole number in the low bits, without a slow conversion.
        low_bits = builder.fadd(exponent, _DOUBLES([2.0**_MANTISSA_BITS + _EXPONENT_BIAS] * WIDTH))
        bits = builder.shl(builder.bitcast(low_bits, _INTEGERS), _integers(_MANTISSA_BITS))
        return builder.bitcast(bits, _DOUBLES)

    return _lanes(exponent), _lowering(emit)


@intrinsic
def binary_exponent(typing: Any, x: Any) -> Any:
    """floor(log2(x)) for positive normal numbers."""

    def emit(builder: Any, x: Any) -> Any:
        biased = builder.lshr(builder.bitcast(x, _INTEGERS), _integers(_MANTISSA_BITS))
        anchor = _DOUBLES([2.0**_MANTISSA_BITS] * WIDTH)
        low_bits = builder.bitcast(
            builder.or_(biased, builder.bitcast(anchor, _INTEGERS)), _DOUBLES
        )
        return builder.fsub(low_bits, _DOUBLES([2.0**_MANTISSA_BITS + _EXPONENT_BIAS] * WIDTH))

    return _lanes(x), _lowering(emit)


@intrinsic
def polynomial(typing: Any, coefficients: Any, x: Any) -> Any:
    """A tuple of coefficients, lowest degree first, evaluated by Estrin's scheme."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalars = cgutils.unpack_tuple(builder, values[0])
        terms = _widened(context, builder, _lanes(*coefficients.types), scalars)
        power = values[1]
        while len(terms) > 1:
            pairs = [
                builder.fadd(builder.fmul(high, power, flags=_FUSE), low, flags=_FUSE)
                for low, high in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms = pairs + terms[2 * len(pairs) :]
            power = builder.fmul(power, power)
        return terms[0]

    return _lanes(coefficients, _lanes), emit
