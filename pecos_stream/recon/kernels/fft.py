"""The FFT inside a convolution, on eight transforms at once.

SciPy's wheels use 128-bit vectors and make a trip through memory for every step. A convolution can do better: it needs
no natural order of frequencies, so a tile is transformed in place, and its last axis goes there and back in the cache.
A tile is `[size, 8]` complex values, seen as float32.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..arrays import Array
from .dct import Eight, Four, store8
from .simd import TIMES_I, WIDTH, Lanes, inline, kernel, load, prefetch, spread, store, swapped, zipped

COLUMNS = WIDTH // 2
NO_GAINS = np.zeros(0, np.float32)  # for `transform`
_CACHED = 1 << 17  # floats in an array that is likely to be in the cache
_IN_ORDER = np.arange(COLUMNS)
_SIN_3 = float(np.sin(2 * np.pi / 3))
_COS_5, _COS_25, _SIN_5, _SIN_25 = (float(f(2 * np.pi * j / 5)) for f in (np.cos, np.sin) for j in (1, 2))


@dataclass(frozen=True)
class Plan:
    """How to transform one size."""

    radices: Array
    roots: Array  # cos and sin of 2πj/size, by turns
    frequencies: Array  # the one that each row of a transformed tile holds


@lru_cache(maxsize=64)
def plan(size: int) -> Plan | None:
    """None for a size with a prime factor above five."""
    radices, left = [], size
    for radix in 4, 2, 3, 5:
        while left % radix == 0:
            radices.append(radix)
            left //= radix
    if left > 1:
        return None
    roots = np.exp(2j * np.pi * np.arange(size) / size).astype(np.complex64).view(np.float32)
    return Plan(np.array(radices, np.int64), roots, np.arange(size).reshape(radices[::-1]).T.ravel())


@lru_cache(maxsize=64)
def fast_length(least: int) -> int:
    """The shortest size from `least` on that has a `plan`."""
    least = max(1, int(least))
    bits = least.bit_length()
    odd = [3**threes * 5**fives for threes in range(bits + 1) for fives in range(bits // 2 + 1)]
    return int(min(factor << ((least - 1) // factor).bit_length() for factor in odd))


@inline
def _turned(value: Lanes, roots: Array, j: int, i: Lanes) -> Lanes:
    if j == 0:
        return value
    return value * roots[np.uint64(2 * j)] + swapped(value) * (i * roots[np.uint64(2 * j + 1)])


@inline
def _take(tile: Array, at: int, roots: Array, j: int, i: Lanes, back: bool) -> Lanes:
    return _turned(load(tile, at), roots, j, i) if back else load(tile, at)


@inline
def _put(tile: Array, at: int, value: Lanes, roots: Array, j: int, i: Lanes, back: bool) -> None:
    store(tile, at, value if back else _turned(value, roots, j, i))


@inline
def _stage(tile: Array, size: int, span: int, radix: int, roots: Array, i: Lanes, back: bool) -> None:
    """Butterflies across blocks of `span` rows. Their twiddles follow them, and on the way back precede them."""
    gap, stride = span // radix * WIDTH, size // span
    for row in range(span // radix):
        j = row * stride
        for block in range(stride):  # a range with a step would begin with a division
            at = (row + block * span) * WIDTH
            a, b = load(tile, at), _take(tile, at + gap, roots, j, i, back)
            if radix == 2:
                store(tile, at, a + b)
                _put(tile, at + gap, a - b, roots, j, i, back)
                continue
            c = _take(tile, at + 2 * gap, roots, 2 * j, i, back)
            if radix == 3:
                even, odd = a - (b + c) * 0.5, swapped(b - c) * (i * _SIN_3)
                store(tile, at, a + (b + c))
                _put(tile, at + gap, even + odd, roots, j, i, back)
                _put(tile, at + 2 * gap, even - odd, roots, 2 * j, i, back)
                continue
            d = _take(tile, at + 3 * gap, roots, 3 * j, i, back)
            if radix == 4:
                even, odd = a - c, swapped(b - d) * i
                store(tile, at, (a + c) + (b + d))
                _put(tile, at + gap, even + odd, roots, j, i, back)
                _put(tile, at + 2 * gap, (a + c) - (b + d), roots, 2 * j, i, back)
                _put(tile, at + 3 * gap, even - odd, roots, 3 * j, i, back)
                continue
            e = _take(tile, at + 4 * gap, roots, 4 * j, i, back)
            outer, inner = swapped(b - e) * i, swapped(c - d) * i
            store(tile, at, a + (b + e) + (c + d))
            even, odd = a + (b + e) * _COS_5 + (c + d) * _COS_25, outer * _SIN_5 + inner * _SIN_25
            _put(tile, at + gap, even + odd, roots, j, i, back)
            _put(tile, at + 4 * gap, even - odd, roots, 4 * j, i, back)
            even, odd = a + (b + e) * _COS_25 + (c + d) * _COS_5, outer * _SIN_25 - inner * _SIN_5
            _put(tile, at + 2 * gap, even + odd, roots, 2 * j, i, back)
            _put(tile, at + 3 * gap, even - odd, roots, 3 * j, i, back)


@inline
def _transposed(x: Eight) -> Eight:
    for _ in range(3):
        x = zipped(x[0], x[4]) + zipped(x[1], x[5]) + zipped(x[2], x[6]) + zipped(x[3], x[7])
    return x


@inline
def _four(array: Array, at: int, rows: Array, step: int) -> Four:
    a, b, c, d = at + rows[0] * step, at + rows[1] * step, at + rows[2] * step, at + rows[3] * step
    return load(array, a), load(array, b), load(array, c), load(array, d)


@inline
def _move(array: Array, rows: Array, inner: int, first: int, tile: Array, out: bool) -> None:
    """Copy eight columns of the complex `array[outer, row, inner]`, from column `first` on, into the tile or out."""
    length = len(rows)
    if first % inner + COLUMNS <= inner:
        at = 2 * (first // inner * length * inner + first % inner)
        for j in range(length):
            if out:
                store(array, at + 2 * j * inner, load(tile, rows[j] * WIDTH))
            else:
                store(tile, rows[j] * WIDTH, load(array, at + 2 * j * inner))
        return
    if inner == 1 and length >= COLUMNS and 2 * (first + COLUMNS) * length <= len(array):
        for start in range(0, length, COLUMNS):
            j = min(start, length - COLUMNS)
            at, r = 2 * (first * length + j), rows[j:]
            if out:
                store8(array, at, 2 * length, _transposed(_four(tile, 0, r, WIDTH) + _four(tile, 0, r[4:], WIDTH)))
            else:
                lines = _four(array, at, _IN_ORDER, 2 * length) + _four(array, at, _IN_ORDER[4:], 2 * length)
                for row, value in enumerate(_transposed(lines)):
                    store(tile, r[np.uint64(row)] * WIDTH, value)
        return
    values, places = array.view(np.int64), tile.view(np.int64)
    for column in range(first, min(first + COLUMNS, len(values) // length)):
        at = column // inner * length * inner + column % inner
        for j in range(length):
            here, there = np.uint64(at + j * inner), np.uint64(rows[j] * COLUMNS + column - first)
            if out:
                values[here] = places[there]
            else:
                places[there] = values[here]


@inline
def _expect(array: Array, length: int, inner: int, first: int, part: int, parts: int) -> None:
    """Start to fetch a part of the columns that `_move` will want, so that memory and arithmetic overlap."""
    if len(array) > _CACHED:
        at, step = 2 * (first // inner * length * inner + first % inner), max(2 * inner, WIDTH)
        for j in range(length * part // parts, length * (part + 1) // parts):
            prefetch(array, at + j * step)


@kernel
def transform(
    source: Array,
    source_rows: Array,
    target: Array,
    target_rows: Array,
    inner: int,
    radices: Array,
    roots: Array,
    forward: bool,
    gains: Array,
    back: bool,
    spare: Array,
    start: int,
    stop: int,
) -> None:
    """Along the middle axis of `[outer, row, inner]`: the FFT, then `gains`, then the inverse FFT times the size.

    Each step is optional. Arrays are flat float32. `source_rows` and `target_rows` give the place in the tile of each
    of their rows; other places start at zero. `gains` holds one tile for every eight columns, or nothing. The tiles
    from `start` to `stop` are done, in the work space `spare`, which is one vector longer than a tile.
    """
    size, i = len(roots) // 2, load(TIMES_I, 0)
    tile = spare[-np.int64(spare.ctypes.data) % (4 * WIDTH) // 4 :][: size * WIDTH]  # on a cache line
    for first in range(start * COLUMNS, stop * COLUMNS, COLUMNS):
        for at in range(0, size * WIDTH, WIDTH):
            store(tile, at, spread(0.0))
        _move(source, source_rows, inner, first, tile, False)
        if forward:
            span = size
            for stage in range(len(radices)):
                _expect(source, len(source_rows), inner, first + COLUMNS, stage, len(radices))
                _expect(gains, size, 1, first, stage, len(radices))
                _stage(tile, size, span, radices[stage], roots, i * -1.0, False)
                span //= radices[stage]
        if len(gains):
            for at in range(0, size * WIDTH, WIDTH):
                store(tile, at, load(tile, at) * load(gains, 2 * first * size + at))
        if back:
            span = 1
            for stage in range(len(radices) - 1, -1, -1):
                if not forward:
                    _expect(source, len(source_rows), inner, first + COLUMNS, stage, len(radices))
                _expect(target, len(target_rows), inner, first, stage, len(radices))
                span *= radices[stage]
                _stage(tile, size, span, radices[stage], roots, i, True)
        _move(target, target_rows, inner, first, tile, True)
