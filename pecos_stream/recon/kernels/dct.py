"""Cosine transforms (type II) of four or eight vectors, each lane on its own.

They leave out a factor on each frequency, which saves a quarter of their operations: times `SCALES` they are
orthonormal. So a filter between a transform and its transpose has to multiply by the square of those.
"""

from math import cos, pi, sqrt, tan

from ..arrays import Array
from .simd import Lanes, inline, load_register, store

Four = tuple[Lanes, Lanes, Lanes, Lanes]
Eight = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]

_T1, _T2, _T3 = (tan(n * pi / 16) for n in (1, 2, 3))
_C1, _C2, _C3, _C4 = (cos(n * pi / 16) for n in (1, 2, 3, 4))
SCALES = {
    1: (1.0,),
    4: (0.5, _C2 / sqrt(2), 0.5, _C2 / sqrt(2)),
    8: tuple(c / 2 for c in (_C4, _C1, _C2, _C3, _C4, _C3, _C2, _C1)),
}


@inline
def dct4(x0: Lanes, x1: Lanes, x2: Lanes, x3: Lanes) -> Four:
    """From the lowest frequency up."""
    a, b, c, d = x0 + x3, x1 + x2, x0 - x3, x1 - x2
    return a + b, c + d * _T2, a - b, c * _T2 - d


@inline
def idct4(x0: Lanes, x1: Lanes, x2: Lanes, x3: Lanes) -> Four:
    """The transpose of `dct4`."""
    a, b, c, d = x0 + x2, x0 - x2, x1 + x3 * _T2, x1 * _T2 - x3
    return a + c, b + d, b - d, a - c


@inline
def dct8(x: Eight, halves: bool) -> Eight:
    """Of all eight, or with `halves` of the first four and of the last four."""
    if halves:
        return dct4(x[0], x[1], x[2], x[3]) + dct4(x[4], x[5], x[6], x[7])
    even = dct4(x[0] + x[7], x[1] + x[6], x[2] + x[5], x[3] + x[4])
    a, b, c, d = x[0] - x[7], x[1] - x[6], x[2] - x[5], x[3] - x[4]
    plus, minus = b + c, b - c
    p, q, r, s = a + plus * _C4, a - plus * _C4, d + minus * _C4, d - minus * _C4
    return even[0], p + r * _T1, even[1], q - s * _T3, even[2], q * _T3 + s, even[3], p * _T1 - r


@inline
def idct8(x: Eight, halves: bool) -> Eight:
    """The transpose of `dct8`."""
    if halves:
        return idct4(x[0], x[1], x[2], x[3]) + idct4(x[4], x[5], x[6], x[7])
    e = idct4(x[0], x[2], x[4], x[6])
    p, q, r, s = x[1] + x[7] * _T1, x[3] + x[5] * _T3, x[1] * _T1 - x[7], x[5] - x[3] * _T3
    a, d, b, c = p + q, r + s, (p - q) + (r - s), (p - q) - (r - s)
    return e[0] + a, e[1] + b * _C4, e[2] + c * _C4, e[3] + d, e[3] - d, e[2] - c * _C4, e[1] - b * _C4, e[0] - a


@inline
def _load4(array: Array, at: int, step: int) -> Four:
    x0, x1 = load_register(array, at), load_register(array, at + step)
    return x0, x1, load_register(array, at + 2 * step), load_register(array, at + 3 * step)


@inline
def load8(array: Array, at: int, step: int) -> Eight:
    """Eight registers, `step` values apart. Wider vectors would not fit in the sixteen that AVX2 has."""
    return _load4(array, at, step) + _load4(array, at + 4 * step, step)


@inline
def store8(array: Array, at: int, step: int, x: Eight) -> None:
    """The reverse of `load8`."""
    store(array, at, x[0])
    store(array, at + step, x[1])
    store(array, at + 2 * step, x[2])
    store(array, at + 3 * step, x[3])
    store(array, at + 4 * step, x[4])
    store(array, at + 5 * step, x[5])
    store(array, at + 6 * step, x[6])
    store(array, at + 7 * step, x[7])
