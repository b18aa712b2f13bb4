"""The adjoint NUFFT: samples are spread on to a finer grid with a Kaiser-Bessel kernel, and that grid is transformed.

finufft does the same, but takes about twice as long, cannot be stopped on the way, and with several threads
gives other bits on every run. Here each share of the samples adds to planes of its own, so the sums keep their order.
"""

from functools import cache, lru_cache
from math import ceil, floor, prod

import numpy as np

from ...arrays import Array, Complex, Real
from ...kernels.cores import checkpoint, is_large, share_out
from ...kernels.fft import COLUMNS, NO_GAINS, fast_length, plan, transform
from ...kernels.simd import ONES, WIDTH, Lanes, aligned, blank, inline, kernel, load, prefetch, spread, store

_TAPS, _OVERSAMPLING = 6, 1.4  # they err by 1e-4 of the image's norm
_DEGREE = 6  # of the polynomials that stand for the kernel between two cells
_BIN = {1: 1 << 16, 2: 32, 3: 8}  # cycles per FOV, by the number of axes: the cells of a bin stay in the cache
_GROUP = 2048  # samples of a bin that are summed together, at most
_SHARES = 4  # of a large scan, however many cores there are
_PART = 512  # groups between checkpoints, some 50 ms
_LOWER = np.repeat(np.array([1, 0], np.float32), COLUMNS)
_NO_VALUES = np.zeros(0, np.complex64)


def kaiser_bessel(taps: int, oversampling: float, places: Real) -> tuple[float, Real]:
    """The best β (Beatty et al., IEEE TMI 24:799, 2005), and what undoes the roll-off of I0(β·√(1 - t²)) / I0(β) at
    `places`, in cycles per cell."""
    beta = np.pi * np.sqrt((taps / oversampling * (oversampling - 0.5)) ** 2 - 0.8)
    root = np.sqrt(beta**2 - (np.pi * taps * places) ** 2)
    return float(beta), np.asarray(_i0(float(beta)) * root / np.sinh(root) / taps)


@lru_cache(maxsize=16)
def _i0(beta: float) -> float:
    return float(np.i0(beta))


@cache
def _polynomials() -> Real:
    """`[2, power, lane]`: each tap's weight from a sample's offset, with the taps in pairs and with all twice over."""
    beta, _ = kaiser_bessel(_TAPS, _OVERSAMPLING, np.zeros(0))
    offsets = np.cos(np.pi * (np.arange(32) + 0.5) / 32) / 2
    away = (np.arange(_TAPS) - (_TAPS - 1) / 2 - offsets[:, None]) * (2 / _TAPS)
    taps = np.zeros((_DEGREE + 1, COLUMNS), np.float32)
    taps[:, :_TAPS] = np.polyfit(offsets, np.i0(beta * np.sqrt(1 - away**2)) / _i0(beta), _DEGREE)
    return np.stack([taps.repeat(2, axis=1), np.tile(taps, 2)])


@inline
def _weights(polynomials: Real, offset: Lanes) -> Lanes:
    value = load(polynomials, 0)
    for power in range(1, _DEGREE + 1):
        value = value * offset + load(polynomials, power * WIDTH)
    return value


@inline
def _add(cells: Real, at: int, value: Lanes) -> None:
    store(cells, at, load(cells, at) + value)


@inline
def _add_rows(cells: Real, at: int, width: int, line: Lanes, weights: Real) -> None:
    for tap in range(_TAPS):
        _add(cells, at + tap * width, line * weights[tap])


@inline
def _locate(k: Real, some: Array, scale: float, middle: int, firsts: Array, offsets: Real) -> tuple[int, int]:
    """Each sample's first tap, and its offset from the taps' middle. Returns the range of cells that they reach."""
    least, most = 1 << 30, 0
    for j in range(len(some)):
        at = k[some[j]] * scale + (middle + 1 - _TAPS // 2)
        firsts[j], offsets[j] = int(at), at - int(at) - 0.5
        least, most = min(least, int(at)), max(most, int(at))
    return least, most + _TAPS


@kernel
def _spread(
    k: Real,
    values: Complex,
    weights: Real,
    scales: Array,
    sizes: Array,
    polynomials: Real,
    order: Array,
    cells: Real,
    groups: Array,
    first: int,
    before: Real,
    box: Real,
    firsts: Array,
    spare: Real,
) -> None:
    """Add `groups` of the samples in `order` to the planes of `cells` from `first` on, and to some `before` those.

    With two axes, a plane is a line. Each group is summed in a `box` of zeros first:
    30,000 spokes added straight to the centre would round off a thousandth.
    """
    axes, real, lower = len(k), load(ONES, 0), load(_LOWER, 0)
    dz, dy, dx, re, im, across = spare[0], spare[1], spare[2], spare[3], spare[4], spare[5]
    row = 2 * sizes[-1]
    plane = row * sizes[1] if axes == 3 else row
    for group in range(len(groups) - 1):
        some, following = order[groups[group] : groups[group + 1]], order[groups[group + 1] :]
        z0, z1 = _locate(k[0], some, scales[0], sizes[0] // 2, firsts[0], dz) if axes > 1 else (0, 1)
        y0, y1 = _locate(k[1], some, scales[1], sizes[1] // 2, firsts[1], dy) if axes == 3 else (0, 1)
        x0, x1 = _locate(k[-1], some, scales[-1], sizes[-1] // 2, firsts[2], dx)
        for j in range(len(some)):
            value = values[some[j]] if len(values) else np.complex64(1)
            re[j], im[j] = value.real * weights[some[j]], value.imag * weights[some[j]]
        width = (x1 - x0 + COLUMNS - 1) // COLUMNS * WIDTH
        area = (y1 - y0) * width
        for j in range(len(some)):
            if j < len(following):  # a bin's samples lie all over the scan
                at = np.int64(following[j])
                prefetch(k, at)
                prefetch(k, at + axes // 2 * len(order))
                prefetch(k, at + (axes - 1) * len(order))
                prefetch(weights, at)
                prefetch(values, min(at, len(values)))
            along = _weights(polynomials[0], dx[j]) * (real * re[j] + (1.0 - real) * im[j])
            store(across, 0, _weights(polynomials[1], lower * dz[j] + (1.0 - lower) * dy[j]))
            corner = (firsts[0, j] - z0) * area + (firsts[1, j] - y0) * width + 2 * (firsts[2, j] - x0)
            if axes == 3:
                for a in range(_TAPS):
                    _add_rows(box, corner + a * area, width, along * across[a], across[COLUMNS:])
            elif axes == 2:
                _add_rows(box, corner, width, along, across)
            else:
                _add(box, corner, along)
        for z in range(z0, z1):
            target, start = (cells, z * plane) if z >= first else (before, (z - first) * plane + len(before))
            for y in range(y0, y1):
                here = (z - z0) * area + (y - y0) * width
                for x in range(0, width, WIDTH):
                    _add(target, start + y * row + 2 * x0 + x, load(box, here + x))
                    store(box, here + x, spread(0.0))


@kernel
def _sort(k: Real, edge: int, bins: Array, starts: Array, order: Array) -> None:
    """By counting, into boxes of that `edge`, `bins` of them along each axis. `starts` has two places to spare."""
    for placing in range(2):
        for j in range(k.shape[1]):
            box = 0
            for axis in range(len(k)):
                box = box * bins[axis] + int(k[axis, j] * (1 / edge) + bins[axis] // 2)
            if placing:
                order[starts[np.uint64(box + 1)]] = j
            starts[np.uint64(box + 2 - placing)] += 1
        for box in range(1, 0 if placing else len(starts)):
            starts[box] += starts[box - 1]


class Spreader:
    """For samples at the finite `k[axis, sample]`, in cycles per FOV, and pixels of which `matrix` fill the FOV."""

    def __init__(self, k: Real, matrix: tuple[int, ...]) -> None:
        self.k, self._matrix, self._edge = np.ascontiguousarray(k, np.float32), matrix, _BIN[len(k)]
        self.reach = np.maximum(k.max(axis=1, initial=0), -k.min(axis=1, initial=0)).astype(float)
        bins = 2 * (self.reach // self._edge).astype(np.int64) + 2
        starts, self._order = np.zeros(bins.prod() + 2, np.int64), np.empty(k.shape[1], np.uint32)
        _sort(self.k, self._edge, bins, starts, self._order)
        self._groups = np.unique(np.concatenate([starts, np.arange(0, k.shape[1], _GROUP)]))
        self._layers = starts[: -1 : bins[1:].prod()]  # where the bins at each place along the first axis begin

    def __call__(self, values: Complex | None, weights: Real, pixels: list[Array], alone: bool) -> Complex:
        """Σ weights·values·exp(+2πi k·r), at these pixels along each axis, counted from r = 0.

        No `values` stand for ones. Only a call that is `alone` shares its work among the cores.
        """
        periods = [fast_length(ceil(2 * _OVERSAMPLING * max(1, np.abs(each).max()))) for each in pixels]
        image = self._cells(_NO_VALUES if values is None else values, weights, np.divide(periods, self._matrix), alone)
        for axis, (period, places) in enumerate(zip(periods, pixels, strict=True)):
            image = _transformed(image, axis, period, places, alone)
        for axis, (period, places) in enumerate(zip(periods, pixels, strict=True)):
            gains = kaiser_bessel(_TAPS, _OVERSAMPLING, places / period)[1].astype(np.float32)
            image *= gains.reshape(-1, *[1] * (image.ndim - 1 - axis))
        return image

    def _cells(self, values: Complex, weights: Real, scales: Array, alone: bool) -> Complex:
        """The samples on a grid with `scales` cells to a cycle per FOV, and k = 0 in its middle."""
        sizes = 2 * ((self.reach * scales).astype(np.int64) + _TAPS)
        sizes[-1] += 2 * COLUMNS  # for the rest of a box's last vector
        cells, layers = aligned(2 * sizes.prod()), self._layers
        task = self.k, values, weights, scales, sizes, _polynomials(), self._order, cells
        box_floats = 2 * np.minimum(self._edge * scales + _TAPS + COLUMNS + 2, sizes).astype(int).prod() + WIDTH
        shares = _SHARES if alone and len(sizes) > 1 and is_large(len(weights)) else 1
        cuts = [int(np.abs(layers - len(weights) * share / shares).argmin()) for share in range(1, shares)]
        bounds = np.searchsorted(self._groups, [0, *layers[cuts], len(weights)]).tolist()
        # A share owns the planes that the one before it cannot reach. It keeps its part of the others aside.
        edges = (floor((cut - len(layers) // 2) * self._edge * scales[0]) + int(sizes[0]) // 2 for cut in cuts)
        firsts = [0, *(min(max(edge + _TAPS // 2 + 2, 0), int(sizes[0])) for edge in edges)]
        plane = len(cells) // sizes[0]
        aside = [aligned(plane * (_TAPS + 2) * (share > 0)) for share in range(shares)]

        def work(first: int, last: int) -> None:
            space = aligned(box_floats), np.zeros((3, _GROUP), np.int32), aligned(6, _GROUP)
            for share in range(first, last):
                for at in range(bounds[share], bounds[share + 1], _PART):
                    checkpoint()
                    groups = self._groups[at : min(at + _PART, bounds[share + 1]) + 1]
                    _spread(*task, groups, firsts[share], aside[share], *space)

        share_out(work, shares, len(weights))
        for first, before in zip(firsts, aside, strict=True):
            count = min(first * plane, len(before))
            cells[first * plane - count : first * plane] += before[len(before) - count :]
        return cells.view(np.complex64).reshape(sizes)


def _transformed(cells: Complex, axis: int, period: int, pixels: Array, alone: bool) -> Complex:
    """Along one axis, from cells with k = 0 in their middle to `pixels`."""
    along, chosen = cells.swapaxes(0, axis), plan(period)
    assert chosen is not None
    beyond = [along[start : start + period] for start in range(period, len(along), period)]
    for part in beyond:
        along[: len(part)] += part
    for part in beyond:  # they share rows of the tile, so must agree
        part[...] = along[: len(part)]
    rows = np.argsort(chosen.frequencies)[(np.arange(len(along)) - len(along) // 2) % period]
    made, inner = blank((*cells.shape[:axis], len(pixels), *cells.shape[axis + 1 :])), prod(cells.shape[axis + 1 :])
    arrays = cells.reshape(-1).view(np.float32), rows, made.reshape(-1).view(np.float32), pixels % period

    def work(start: int, stop: int) -> None:
        spare = np.empty(WIDTH * (period + 1), np.float32)
        transform(*arrays, inner, chosen.radices, chosen.roots, False, NO_GAINS, True, spare, start, stop)

    share_out(work, -(-cells.size // (COLUMNS * len(along))), cells.size if alone else 0)
    return np.asarray(made)
