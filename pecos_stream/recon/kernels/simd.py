"""Sixteen float32 values as one numba value, for loops that the compiler does not vectorise well on its own.

They are LLVM's generic vectors: one register with AVX-512, two with AVX2, four with SSE or NEON. Inside a `kernel`
they take `+`, `-` and `*`, with one another or with a number. Nothing here checks bounds.

A loop that keeps many values alive runs out of registers without AVX-512. It can work on `REGISTER` lanes instead,
which it gets from `load_register` and `spread_register`.
"""

import math
import operator
from collections.abc import Callable
from ctypes import addressof, c_char
from functools import partial
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..arrays import Array
from .compiler import inline as inline
from .compiler import kernel as kernel

# The processor compiled for. Never ask the host: numba files its cache by these.
_, _PROCESSOR, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
_AVX512 = "+avx512f" in _FEATURES.split(",")

WIDTH = 16
REGISTER = WIDTH if _AVX512 else WIDTH // 2
Lanes = Any
ONES = np.ones(WIDTH // 2, np.complex64).view(np.float32)  # one in the real lanes, and zero in the imaginary ones
TIMES_I = np.tile(np.array([-1, 1], np.float32), WIDTH // 2)  # `swapped` complex values times this are i times them

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_FLAGS = ("contract", "nsz")  # fused multiply-adds, but no reordering: sums come out the same on every run


def padded(count: int) -> int:
    """The next whole number of vectors, in values."""
    return -(-count // WIDTH) * WIDTH


def aligned(*shape: int) -> Array:
    """Float32 zeros that start on a cache line."""
    return _on_cache_line(np.zeros(math.prod(shape) + WIDTH, np.float32)).reshape(shape)


def blank(shape: tuple[int, ...]) -> Array:
    """Complex64 values, not yet set, that start on a cache line."""
    return _on_cache_line(np.empty(2 * math.prod(shape) + WIDTH, np.float32)).view(np.complex64).reshape(shape)


def _on_cache_line(spare: Array) -> Array:
    start = -addressof(c_char.from_buffer(spare.data)) % (4 * WIDTH) // 4  # quicker than `spare.ctypes`
    return spare[start : start - WIDTH]


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, count: int) -> None:
        super().__init__(name=f"Lanes{count}")
        self.count = count


def _vector(kind: _LanesType) -> Any:
    return ir.VectorType(ir.FloatType(), kind.count)


_LANES, _REGISTER = _LanesType(WIDTH), _LanesType(REGISTER)
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _vector(kind)))


def _shuffled(builder: Any, value: Any, source: Callable[[int], int]) -> Any:
    count = value.type.count
    return builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), count)([*map(source, range(count))]))


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: _LanesType) -> Any:
    if kind == lanes:
        return value
    number = context.cast(builder, value, kind, types.float32)
    return _shuffled(builder, builder.insert_element(_vector(lanes)(None), number, ir.IntType(32)(0)), lambda lane: 0)


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """In a `primitive` whose first arguments are an array and a flat index, the pointer to that element."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.gep(array.data, [context.cast(builder, values[1], signature.args[1], types.intp)])


def _common(left: Any, right: Any) -> _LanesType | None:
    found = {kind for kind in (left, right) if isinstance(kind, _LanesType)}
    return found.pop() if len(found) == 1 else None


def _define_operator(operation: Any, instruction: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        left, right = (_spread(context, builder, value, kind, signature.return_type) for value, kind in pairs)
        return getattr(builder, instruction)(left, right, flags=_FLAGS)

    type_callable(operation)(lambda context: lambda left, right: _common(left, right))
    for pair in (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType):
        lower_builtin(operation, *pair)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def primitive(define: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function for kernels of one that emits LLVM instructions: numba's `intrinsic`, with a type."""
    return cast(Callable[..., Any], intrinsic(define))


def _spreader(lanes: _LanesType) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(context, builder, values[0], signature.args[0], lanes)

    return primitive(lambda typing, number: (lanes(number), lower))


def _holds_floats(array: Any) -> bool:
    return bool(array.dtype in (types.float32, types.complex64) and array.layout == "C")


def _loader(lanes: _LanesType) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.bitcast(address(context, builder, signature, values), _vector(lanes).as_pointer())
        return builder.load(pointer, align=4)

    return primitive(lambda typing, array, at: (lanes(array, at), lower) if _holds_floats(array) else None)


spread, spread_register = _spreader(_LANES), _spreader(_REGISTER)  # (number): it, in every lane
load, load_register = (
    _loader(_LANES),
    _loader(_REGISTER),
)  # (array, at): float32 or complex64, contiguous, from `flat[at]` on


@primitive
def store(typing: Any, array: Any, at: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.bitcast(address(context, builder, signature, values), _vector(lanes).as_pointer())
        builder.store(values[2], pointer, align=4)

    return (types.none(array, at, lanes), lower) if _holds_floats(array) and isinstance(lanes, _LanesType) else None


@primitive
def prefetch(typing: Any, array: Any, at: Any) -> Any:
    """Start to bring `flat[at]` of a contiguous array into the cache."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.bitcast(address(context, builder, signature, values), cgutils.voidptr_t)
        how = [cgutils.int32_t(value) for value in (0, 2, 1)]  # to be read, into the second level, as data
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, *(value.type for value in how)])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [pointer, *how])

    return types.none(array, at), lower


def _picker(source: Callable[[int], int]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffled(builder, values[0], source)

    return primitive(lambda typing, lanes: (lanes(lanes), lower))


# Of eight complex values: their real and imaginary parts exchanged, or one of them in both lanes.
swapped, real_parts, imaginary_parts = _picker(lambda j: j ^ 1), _picker(lambda j: j & ~1), _picker(lambda j: j | 1)


@primitive
def zipped(typing: Any, left: Any, right: Any) -> Any:
    """Two vectors of eight complex values, taken by turns: the first eight of them, and the last eight."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order = [side * WIDTH + at + part for at in range(0, WIDTH, 2) for side in (0, 1) for part in (0, 1)]
        masks = (ir.VectorType(ir.IntType(32), WIDTH)(half) for half in (order[:WIDTH], order[WIDTH:]))
        halves = [builder.shuffle_vector(*values, mask) for mask in masks]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_LANES, 2)(_LANES, _LANES), lower


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), right, left)


@primitive
def at_least(typing: Any, lanes: Any, floor: Any) -> Any:
    """Each lane, or `floor` where that is larger. A NaN in `lanes` stays."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _larger(builder, values[0], _spread(context, builder, values[1], floor, lanes))

    return lanes(lanes, floor), lower


@primitive
def at_most(typing: Any, lanes: Any, ceiling: Any) -> Any:
    """Each lane, or `ceiling` where that is smaller. A NaN in `lanes` stays."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        top = _spread(context, builder, values[1], ceiling, lanes)
        return builder.select(builder.fcmp_ordered("<", top, values[0]), top, values[0])

    return lanes(lanes, ceiling), lower


def _reduction(join: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (value,) = values
        for distance in (8, 4, 2, 1)[value.type.count < WIDTH :]:
            value = join(builder, value, _shuffled(builder, value, partial(operator.xor, distance)))
        return builder.extract_element(value, ir.IntType(32)(0))

    return primitive(lambda typing, lanes: (types.float32(lanes), lower))


total = _reduction(lambda builder, left, right: builder.fadd(left, right))
largest = _reduction(_larger)


def _estimate(builder: Any, x: Any) -> Any:
    return _call(builder, "llvm.x86.avx512.rsqrt14.ps.512", x, x, ir.IntType(16)(-1))


def _root(by_newton: bool) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (x,) = values
        if not (_AVX512 and by_newton):  # AVX2's estimate is too coarse: its bias would add up over the samples
            return _call(builder, f"llvm.sqrt.v{x.type.count}f32", x)
        inverse = _estimate(builder, x)
        guess = builder.fmul(x, inverse)
        excess = _call(builder, "llvm.fma.v16f32", guess, guess, builder.fneg(x))
        return _call(builder, "llvm.fma.v16f32", excess, builder.fmul(inverse, _VECTOR([-0.5] * WIDTH)), guess)

    return primitive(lambda typing, lanes: (lanes(lanes), lower))


# Square roots of positive, normal numbers. AMD's divider keeps up with the multipliers, and Intel's does not. A loop
# that waits for the divider can hand a share of its roots to the multipliers through `newton_sqrt`.
sqrt = _root(by_newton=not _PROCESSOR.startswith("znver"))
newton_sqrt = _root(by_newton=True)


@primitive
def rsqrt(typing: Any, lanes: Any) -> Any:
    """1/√x of positive, normal numbers, to two or three units in the last place."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (x,) = values
        if not _AVX512:
            return builder.fdiv(_VECTOR([1.0] * WIDTH), _call(builder, "llvm.sqrt.v16f32", x))
        guess = _estimate(builder, x)
        square = builder.fmul(builder.fmul(x, guess), guess, flags=_FLAGS)
        newton = builder.fsub(_VECTOR([3.0] * WIDTH), square, flags=_FLAGS)
        return builder.fmul(builder.fmul(guess, _VECTOR([0.5] * WIDTH)), newton, flags=_FLAGS)

    return _LANES(_LANES), lower


def _even_polynomial(function: Callable[[Array], Array], degree: int) -> tuple[float, ...]:
    """Coefficients in x², lowest first, of the Chebyshev interpolant on |x| ≤ ½."""
    fit = np.polynomial.Chebyshev.interpolate(lambda square: function(np.sqrt(square)), degree, [0, 0.25])
    return tuple(map(float, fit.convert(kind=np.polynomial.Polynomial).coef))


_COS = _even_polynomial(lambda x: np.cos(2 * np.pi * x), 6)
_SIN = _even_polynomial(lambda x: np.sin(2 * np.pi * x) / x, 5)


@inline
def cos_sin(cycles: Lanes) -> tuple[Lanes, Lanes]:
    """The cosine and sine of 2π·cycles, to 1e-6, for fewer than 2²² cycles."""
    x = cycles - ((cycles + 12582912.0) - 12582912.0)  # adding 1.5·2²³ rounds to a whole number
    q = x * x
    cos = _COS[0] + q * (_COS[1] + q * (_COS[2] + q * (_COS[3] + q * (_COS[4] + q * (_COS[5] + q * _COS[6])))))
    return cos, x * (_SIN[0] + q * (_SIN[1] + q * (_SIN[2] + q * (_SIN[3] + q * (_SIN[4] + q * _SIN[5])))))
