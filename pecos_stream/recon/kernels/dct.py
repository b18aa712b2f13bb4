"""Orthonormal cosine transforms (type II) of four or eight vectors, each lane on its own."""

from math import cos, pi, sqrt

from ..arrays import Array
from .simd import Lanes, inline, load, store

Four = tuple[Lanes, Lanes, Lanes, Lanes]
Eight = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]

_C1, _C3, _C5, _C7 = (cos(n * pi / 16) / 2 for n in (1, 3, 5, 7))
_C2, _C6 = cos(pi / 8) / sqrt(2), cos(3 * pi / 8) / sqrt(2)
_HALF_POWER = sqrt(0.5)


@inline
def dct4(x0: Lanes, x1: Lanes, x2: Lanes, x3: Lanes, gain: float) -> Four:
    """Times `gain`."""
    a, b, c, d = x0 + x3, x1 + x2, x0 - x3, x1 - x2
    half, c2, c6 = 0.5 * gain, _C2 * gain, _C6 * gain
    return (a + b) * half, c * c2 + d * c6, (a - b) * half, c * c6 - d * c2


@inline
def idct4(x0: Lanes, x1: Lanes, x2: Lanes, x3: Lanes, gain: float) -> Four:
    """The transpose of `dct4`."""
    half, c2, c6 = 0.5 * gain, _C2 * gain, _C6 * gain
    a, b, c, d = (x0 + x2) * half, (x0 - x2) * half, x1 * c2 + x3 * c6, x1 * c6 - x3 * c2
    return a + c, b + d, b - d, a - c


@inline
def _odd(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Four:
    """The odd frequencies of eight points, from their differences. The matrix is symmetric."""
    return (
        a * _C1 + b * _C3 + c * _C5 + d * _C7,
        a * _C3 - b * _C7 - c * _C1 - d * _C5,
        a * _C5 - b * _C1 + c * _C7 + d * _C3,
        a * _C7 - b * _C5 + c * _C3 - d * _C1,
    )


@inline
def dct8(x: Eight, halves: bool) -> Eight:
    """Of all eight, or with `halves` of the first four and of the last four."""
    if halves:
        return dct4(x[0], x[1], x[2], x[3], 1.0) + dct4(x[4], x[5], x[6], x[7], 1.0)
    even = dct4(x[0] + x[7], x[1] + x[6], x[2] + x[5], x[3] + x[4], _HALF_POWER)
    odd = _odd(x[0] - x[7], x[1] - x[6], x[2] - x[5], x[3] - x[4])
    return even[0], odd[0], even[1], odd[1], even[2], odd[2], even[3], odd[3]


@inline
def idct8(x: Eight, halves: bool) -> Eight:
    """The inverse of `dct8`."""
    if halves:
        return idct4(x[0], x[1], x[2], x[3], 1.0) + idct4(x[4], x[5], x[6], x[7], 1.0)
    e, o = idct4(x[0], x[2], x[4], x[6], _HALF_POWER), _odd(x[1], x[3], x[5], x[7])
    return e[0] + o[0], e[1] + o[1], e[2] + o[2], e[3] + o[3], e[3] - o[3], e[2] - o[2], e[1] - o[1], e[0] - o[0]


@inline
def load8(array: Array, at: int, step: int) -> Eight:
    """Eight vectors, `step` values apart."""
    low = load(array, at), load(array, at + step), load(array, at + 2 * step), load(array, at + 3 * step)
    at += 4 * step
    return low + (load(array, at), load(array, at + step), load(array, at + 2 * step), load(array, at + 3 * step))  # noqa: RUF005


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
