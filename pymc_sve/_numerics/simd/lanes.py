"""A Numba number type that holds `WIDTH` particles at once.

Arithmetic on lanes reads like scalar code and always compiles to the machine's vector
instructions, whatever an auto-vectoriser would have decided. Scalars broadcast.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# Two AVX-512 registers, or four AVX2 ones: enough independent work to hide latency.
WIDTH = 16

Lanes: TypeAlias = Any


class _LanesType(types.Type):
    def __init__(self, scalar: Any, element: Any) -> None:
        self.scalar = scalar
        self.vector = ir.VectorType(element, WIDTH)
        super().__init__(name=f"Lanes({scalar})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: _LanesType) -> None:
        super().__init__(manager, lanes_type, lanes_type.vector)


_REALS = _LanesType(types.float64, ir.DoubleType())
_BITS = _LanesType(types.uint64, ir.IntType(64))
_MASK = _LanesType(types.boolean, ir.IntType(1))


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros of shape (*shape, WIDTH) whose rows start on cache lines."""
    size = math.prod(shape) * WIDTH
    padded = np.zeros(size + 8)
    skip = -padded.ctypes.data % 64 // 8
    return padded[skip : skip + size].reshape(*shape, WIDTH)


def _widen(context: Any, builder: Any, value: Any, given: Any, wanted: _LanesType) -> Any:
    if isinstance(given, _LanesType):
        return value
    scalar = context.cast(builder, value, given, wanted.scalar)
    first = builder.insert_element(wanted.vector(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    signature = ir.FunctionType(_REALS.vector, [_REALS.vector] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, arguments)


def _define_operator(
    symbol: Any, emitters: dict[_LanesType, Callable[..., Any]], result: Any = None
) -> None:
    def kind_of(left: Any, right: Any) -> Any:
        kinds = {side for side in (left, right) if not isinstance(side, types.Number)}
        return kinds.pop() if len(kinds) == 1 and kinds <= emitters.keys() else None

    @type_callable(symbol)
    def _type(context: Any) -> Any:
        return lambda left, right: kind_of(left, right) and (result or kind_of(left, right))

    @lower_builtin(symbol, _LanesType, _LanesType)
    @lower_builtin(symbol, _LanesType, types.Number)
    @lower_builtin(symbol, types.Number, _LanesType)
    def _lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = kind_of(*signature.args)
        pairs = zip(arguments, signature.args, strict=True)
        return emitters[kind](builder, *(_widen(context, builder, *pair, kind) for pair in pairs))


_B = ir.IRBuilder
for _symbol in (operator.add, operator.iadd):
    _define_operator(_symbol, {_REALS: _B.fadd, _BITS: _B.add})
_define_operator(operator.sub, {_REALS: _B.fsub, _BITS: _B.sub})
_define_operator(operator.mul, {_REALS: _B.fmul, _BITS: _B.mul})
_define_operator(operator.truediv, {_REALS: _B.fdiv})
_define_operator(operator.xor, {_BITS: _B.xor})
_define_operator(operator.or_, {_BITS: _B.or_})
_define_operator(operator.and_, {_BITS: _B.and_, _MASK: _B.and_})
_define_operator(operator.lshift, {_BITS: _B.shl})
_define_operator(operator.rshift, {_BITS: _B.lshr})
# Comparisons with NaN are false.
_define_operator(operator.lt, {_REALS: lambda b, x, y: b.fcmp_ordered("<", x, y)}, _MASK)
_define_operator(operator.gt, {_REALS: lambda b, x, y: b.fcmp_ordered(">", x, y)}, _MASK)


def _operation(result: Any, given: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """The signature and code of an intrinsic whose scalar arguments broadcast to real lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair, _REALS) for pair in pairs))

    return result(*given), generate


@intrinsic
def broadcast(_: Any, x: Any) -> Any:
    return _operation(_REALS, (x,), lambda builder, x: x)


@intrinsic
def fma(_: Any, x: Any, y: Any, z: Any) -> Any:
    """x * y + z, in one instruction where the machine has it."""
    return _operation(_REALS, (x, y, z), lambda builder, *xyz: _call(builder, "fmuladd", *xyz))


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return _operation(_REALS, (x,), lambda builder, x: _call(builder, "sqrt", x))


@intrinsic
def fabs(_: Any, x: Any) -> Any:
    return _operation(_REALS, (x,), lambda builder, x: _call(builder, "fabs", x))


@intrinsic
def where(_: Any, mask: Any, x: Any, y: Any) -> Any:
    return _operation(_REALS, (mask, x, y), _B.select)


@intrinsic
def in_any(_: Any, mask: Any) -> Any:
    def emit(builder: Any, mask: Any) -> Any:
        bits = builder.bitcast(mask, ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return _operation(types.boolean, (mask,), emit)


@intrinsic
def as_bits(_: Any, x: Any) -> Any:
    return _operation(_BITS, (x,), lambda builder, x: builder.bitcast(x, _BITS.vector))


@intrinsic
def as_reals(_: Any, x: Any) -> Any:
    return _operation(_REALS, (x,), lambda builder, x: builder.bitcast(x, _REALS.vector))


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Of a tuple of coefficients that starts at the constant term.

    The even and the odd terms each go by Horner's rule, so that neither waits for the other.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scalars, x = cgutils.unpack_tuple(builder, arguments[1]), arguments[0]
        terms = [_widen(context, builder, c, types.float64, _REALS) for c in scalars]
        square = builder.fmul(x, x)
        even, odd = (
            reduce(lambda value, c: _call(builder, "fmuladd", value, square, c), part[::-1])
            for part in (terms[0::2], terms[1::2])
        )
        return _call(builder, "fmuladd", odd, x, even)

    return _REALS(x, coefficients), generate


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    rows = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(builder.bitcast(rows.data, _REALS.vector.as_pointer()), [arguments[1]])


@intrinsic
def load(_: Any, rows: Any, row: Any) -> Any:
    """Row `row` of a contiguous float array of shape (n, WIDTH). Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _row_pointer(context, builder, signature, arguments)
        return builder.load(pointer, align=8, typ=_REALS.vector)

    return (_REALS(rows, types.intp), generate) if rows.layout == "C" else None


@intrinsic
def store(_: Any, rows: Any, row: Any, x: Any) -> Any:
    """The inverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        value = _widen(context, builder, arguments[2], x, _REALS)
        builder.store(value, _row_pointer(context, builder, signature, arguments), align=8)

    return (types.none(rows, types.intp, x), generate) if rows.layout == "C" else None


@intrinsic
def count_from(_: Any, first: Any) -> Any:
    """The integers first, first + 1, ... as bit lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = _widen(context, builder, arguments[0], first, _BITS)
        return builder.add(start, _BITS.vector(list(range(WIDTH))))

    return _BITS(first), generate


def _fold(builder: Any, x: Any, combine: Callable[[Any, Any], Any]) -> Any:
    width = WIDTH
    while width > 1:
        width //= 2
        order = [(lane + width) % WIDTH for lane in range(WIDTH)]
        x = combine(x, builder.shuffle_vector(x, x, ir.VectorType(ir.IntType(32), WIDTH)(order)))
    return builder.extract_element(x, ir.IntType(32)(0))


@intrinsic
def total(_: Any, x: Any) -> Any:
    return _operation(types.float64, (x,), lambda builder, x: _fold(builder, x, builder.fadd))


@intrinsic
def largest(_: Any, x: Any) -> Any:
    """The largest lane; none may be NaN."""

    def emit(builder: Any, x: Any) -> Any:
        return _fold(builder, x, lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))

    return _operation(types.float64, (x,), emit)
