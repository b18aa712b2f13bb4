"""The model exp(-2πi(k·r + field·t)) for any trajectory, by gridding in time as well as in k.

The image is transformed at evenly spaced instants, and each sample is interpolated from the few instants and
frequencies around it, with a Kaiser-Bessel kernel. Eight coils fill a vector.
"""

from dataclasses import dataclass
from math import ceil, prod

import numpy as np

from ...arrays import Array, Complex, Real
from ...kernels.cores import checkpoint, cores, share_out
from ...kernels.fft import COLUMNS, NO_GAINS, fast_length, plan, transform
from ...kernels.simd import TIMES_I, WIDTH, aligned, cos_sin, kernel, load, padded, spread, store, swapped
from ..encoding.spreading import kaiser_bessel
from ..grid import Grid

# Together these err by about 0.3 %, and by 1 % for the outermost pixels.
_K_TAPS, _K_OVERSAMPLING = 4, 4 / 3
_TIME_TAPS, _TIME_OVERSAMPLING = 5, 1.2
_SHARED_PIXELS = 1 << 20  # in the work spaces of further cores, at 400 bytes each


def _gridding(places: Real, conjugate: Real, taps: int, oversampling: float) -> tuple[Array, Real, Real]:
    """The first tap and the `[place, tap]` weights of `places` in cells, and the factor that undoes their roll-off at
    `conjugate`, in cycles per cell."""
    from scipy import special

    beta, gains = kaiser_bessel(taps, oversampling, conjugate)
    first = np.floor(places - taps / 2).astype(np.int32) + 1
    away = (first - places).astype(np.float32)[:, None] + np.arange(taps, dtype=np.float32)
    weights = special.i0(np.float32(beta) * np.sqrt(np.maximum(1 - (2 / taps * away) ** 2, 0))) / special.i0(beta)
    return first, weights.astype(np.float32), gains


@kernel
def _turn(source: Real, field_hz: Real, time_s: float, add: bool, target: Real, spare: Real) -> None:
    """Set `target`, or add to it: `source` times exp(-2πi·field·time). Both are `[pixel, coil]`."""
    i = load(TIMES_I, 0)
    for first in range(0, len(field_hz), WIDTH):
        cos, sin = cos_sin(load(field_hz, first) * -time_s)
        store(spare, 0, cos)
        store(spare, WIDTH, sin)
        for j in range(min(WIDTH, len(source) // WIDTH - first)):
            at = (first + j) * WIDTH
            value = load(source, at)
            value = value * spare[j] + swapped(value) * (i * spare[WIDTH + j])
            store(target, at, value + load(target, at) if add else value)


@kernel
def _interpolate(
    spectrum: Real, planes: int, offsets: Array, firsts: Array, weights: Real, shares: Real, samples: Real, back: bool
) -> None:
    """Add to `samples` their `shares` of the spectrum around them, or the reverse.

    `firsts[sample, axis]` and `weights[sample, axis, tap]` give the taps, and `offsets[axis, cell]` their places.
    """
    for s in range(len(shares)):
        z, y, x = offsets[0, firsts[s, 0] :], offsets[1, firsts[s, 1] :], offsets[2, firsts[s, 2] :]
        x0, x1, x2, x3 = x[0], x[1], x[2], x[3]
        w0, w1, w2, w3 = weights[s, 2, 0], weights[s, 2, 1], weights[s, 2, 2], weights[s, 2, 3]
        sample, total = load(samples, s * WIDTH), spread(0.0)
        for a in range(planes):
            for b in range(_K_TAPS):
                at, w = z[a] + y[b], shares[s] * weights[s, 0, a] * weights[s, 1, b]
                v0, v1 = load(spectrum, at + x0), load(spectrum, at + x1)
                v2, v3 = load(spectrum, at + x2), load(spectrum, at + x3)
                if back:
                    part = sample * w
                    store(spectrum, at + x0, v0 + part * w0)
                    store(spectrum, at + x1, v1 + part * w1)
                    store(spectrum, at + x2, v2 + part * w2)
                    store(spectrum, at + x3, v3 + part * w3)
                else:
                    total = total + ((v0 * w0 + v1 * w1) + (v2 * w2 + v3 * w3)) * w
        if not back:
            store(samples, s * WIDTH, sample + total)


@dataclass(frozen=True)
class _Instant:
    time_s: float
    samples: slice  # those near it
    shares: Real
    rows: list[Array]  # for each axis, the rows of a transformed tile that they need
    offsets: Array  # [axis, cell], in floats


class Gridding:
    """Mᴴ·W and Mᴴ·W·M, for samples at `k[3, sample]` and `time_s` with the density `weights`."""

    def __init__(self, k: Real, time_s: Real, weights: Real, field_hz: Real, grid: Grid) -> None:
        self._grid, used = grid, np.flatnonzero(weights)
        middle_hz, start_s, span_s = (field_hz.max() + field_hz.min()) / 2, time_s[used].min(), np.ptp(time_s[used])
        step_s = 1 / max(_TIME_OVERSAMPLING * float(np.ptp(field_hz)), 1 / float(span_s or 1))
        field = (field_hz - middle_hz).astype(float)
        first, shares, gains = _gridding(
            (time_s[used] - start_s) / step_s, field * step_s, _TIME_TAPS, _TIME_OVERSAMPLING
        )
        order = np.argsort(first, kind="stable")
        self._used, first, shares = used[order], first[order], shares[order]
        self._weights = weights[self._used].astype(np.float32)
        self._demodulation = np.exp(2j * np.pi * float(middle_hz) * time_s[self._used]).astype(np.complex64)
        self._field = aligned(padded(grid.size))
        self._field[: grid.size] = field.ravel()

        self._sizes = [max(_K_TAPS, fast_length(ceil(_K_OVERSAMPLING * n))) for n in grid.shape]
        self._sizes[0] = self._sizes[0] if grid.shape[0] > 1 else 1
        self._firsts, self._taps = np.zeros((len(used), 3), np.int32), np.ones((len(used), 3, _K_TAPS), np.float32)
        for axis, (n, size) in enumerate(zip(grid.shape, self._sizes, strict=True)):
            if size > 1:
                cells, places = k[axis, self._used] * (size / grid.matrix[axis]), (np.arange(n) - n // 2) / size
                taps, self._taps[:, axis], roll_off = _gridding(cells, places, _K_TAPS, size / n)
                self._firsts[:, axis] = taps % size
                gains = gains * roll_off.reshape(-1, *[1] * (2 - axis))
        self._gains = (gains * np.exp(-2j * np.pi * field * start_s)).astype(np.complex64)
        self._plans = [found for size in self._sizes if (found := plan(size))]
        self._pixel_rows = [(np.arange(n) - n // 2) % size for n, size in zip(grid.shape, self._sizes, strict=True)]

        self._spare: list[tuple[Real, Real]] = []  # work space that no thread is using
        self._instants = []
        for index in range(first[0], first[-1] + _TIME_TAPS):
            near = slice(*np.searchsorted(first, [index - _TIME_TAPS + 1, index + 1]))
            if near.stop > near.start:
                own = np.take_along_axis(shares[near], index - first[near, None], axis=1).ravel()
                self._instants.append(_Instant(index * step_s, near, own, *self._needed(self._firsts[near])))

    def work(self, coils: int) -> float:
        """About how many points `normal` transforms each way, with its interpolation counted in the same unit."""
        taps = _TIME_TAPS * _K_TAPS ** sum(size > 1 for size in self._sizes)
        return float(len(self._instants) * prod(self._sizes) + 0.15 * taps * len(self._used)) * padded(2 * coils) / 2

    def adjoint(self, samples: Complex) -> Complex:
        """The conjugate-phase image of each coil."""
        weighted = samples.take(self._used, axis=1) * (self._weights * self._demodulation)
        blocks = (weighted[first : first + COLUMNS] for first in range(0, len(samples), COLUMNS))
        return np.concatenate([self._images(self._sweep(_packed(block), True), len(block)) for block in blocks])

    def normal(self, images: Complex) -> Complex:
        """`adjoint` of the samples that these images would give."""
        results, weights = [], self._weights[:, None] / np.float32(prod(self._grid.matrix))
        for first in range(0, len(images), COLUMNS):
            block = images[first : first + COLUMNS] * self._gains
            samples = self._sweep(_packed(block.reshape(len(block), -1)), False)
            samples.reshape(-1, WIDTH)[:] *= weights
            results.append(self._images(self._sweep(samples, True), len(block)))
        return np.concatenate(results)

    def _images(self, packed: Real, coils: int) -> Complex:
        images = packed.view(np.complex64).reshape(-1, COLUMNS).T[:coils].reshape(coils, *self._grid.shape)
        return np.asarray(np.multiply(images, self._gains.conj(), order="C"))

    def _needed(self, firsts: Array) -> tuple[list[Array], Array]:
        """Transforms skip the frequencies that no sample of an instant is near, as most are early in a spiral."""
        rows, offsets, stride = [], np.zeros((3, max(self._sizes) + _K_TAPS), np.int64), WIDTH
        for axis in 2, 1, 0:
            size = self._sizes[axis]
            cells = np.unique((np.flatnonzero(np.bincount(firsts[:, axis]))[:, None] + np.arange(_K_TAPS)) % size)
            offsets[axis] = stride * np.searchsorted(cells, np.arange(offsets.shape[1]) % size)
            rows.append(np.argsort(self._plans[axis].frequencies)[cells])
            stride *= len(cells)
        return rows[::-1], offsets

    def _sweep(self, given: Real, back: bool) -> Real:
        """Through all instants, from packed images to packed samples or back."""
        count = len(self._instants)
        sums = aligned(
            min(cores(), count, 1 + _SHARED_PIXELS // self._grid.size),
            WIDTH * (self._grid.size if back else len(self._used)),
        )

        def some(start: int, stop: int) -> None:
            for part in range(start, stop):
                self._add(self._instants[part :: len(sums)], given, back, sums[part])

        share_out(some, len(sums), count * WIDTH * self._grid.size // 4)
        for other in sums[1:]:
            sums[0] += other
        return np.asarray(sums[0])

    def _add(self, instants: list[_Instant], given: Real, back: bool, made: Real) -> None:
        try:
            here, there = self._spare.pop()
        except IndexError:
            here, there = aligned(2, WIDTH * prod(self._sizes))
        spare, axes = aligned(WIDTH * (max(self._sizes) + 1)), [axis for axis in range(3) if self._sizes[axis] > 1]
        for instant in instants:
            near, shape = instant.samples, [len(rows) for rows in (instant.rows if back else self._pixel_rows)]
            taps = _K_TAPS if 0 in axes else 1, instant.offsets, self._firsts[near], self._taps[near], instant.shares
            if back:
                here[: WIDTH * prod(shape)] = 0
                _interpolate(here, *taps, given[WIDTH * near.start :], True)
            else:
                _turn(given, self._field, instant.time_s, False, here, spare)
            for axis in axes if back else axes[::-1]:
                checkpoint()
                rows_in, rows_out = (instant.rows[axis], self._pixel_rows[axis])[:: 1 if back else -1]
                tiles, inner = prod(shape) // shape[axis], COLUMNS * prod(shape[axis + 1 :])
                arrays = here[: WIDTH * tiles * len(rows_in)], rows_in, there[: WIDTH * tiles * len(rows_out)], rows_out
                chosen = self._plans[axis]
                transform(*arrays, inner, chosen.radices, chosen.roots, not back, NO_GAINS, back, spare, 0, tiles)
                here, there, shape[axis] = there, here, len(rows_out)
            if back:
                _turn(here[: len(made)], self._field, -instant.time_s, True, made, spare)
            else:
                _interpolate(here, *taps, made[WIDTH * near.start :], False)
        self._spare.append((here, there))


def _packed(values: Complex) -> Real:
    """Up to eight coils of `[coil, value]` as a vector for each value."""
    packed = aligned(values.shape[1], WIDTH)
    packed.view(np.complex64)[:, : len(values)] = values.T
    return packed.reshape(-1)
