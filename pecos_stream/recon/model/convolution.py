"""Convolution. MᴴWM is one (Toeplitz embedding), so its cost does not depend on the number of samples."""

from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np

from ..arrays import Array, Complex, Real, Shape
from ..kernels.cores import checkpoint, share_out
from ..kernels.fft import COLUMNS, Plan, fast_length, plan, transform
from ..kernels.simd import WIDTH, aligned, blank

_FLAT = 2e-4
_NO_GAINS = np.zeros(0, np.float32)


def lags(pixels: int, periodic: bool) -> Real:
    """The pixel distances at which the point-spread function is needed, in FFT order."""
    size = pixels if periodic or pixels == 1 else fast_length(2 * pixels - 1)
    return np.asarray(np.rint(np.fft.fftfreq(size, 1 / size)))


def _shortened(psf: Complex, axis: int, pixels: int, peak: float) -> Complex:
    """Drop the padding of an axis along which the function repeats, and the whole axis where it is one spike."""
    along = np.moveaxis(psf, axis, 0)
    if len(along) == 1:
        return psf
    tolerance = _FLAT * peak
    ahead, behind = along[1:pixels], along[len(along) - pixels + 1 :]
    if np.abs(ahead).max() <= tolerance and np.abs(behind).max() <= tolerance:
        along = along[:1]
    elif len(along) > pixels and np.abs(ahead - behind).max() <= tolerance:
        along = along[:pixels]
    return np.moveaxis(along, 0, axis)


def transfer_function(psf: Complex, shape: Shape) -> Real:
    """Of a Hermitian point-spread function given at `lags`, with no more padding than it needs."""
    peak = float(np.abs(psf).max())
    for axis in range(3):
        checkpoint()
        psf = _shortened(psf, axis, shape[axis], peak)
    # NumPy stays in single precision only if it has to scale. SciPy's FFT would add a tenth to a short run's start.
    spectrum = np.fft.fftn(psf, axes=[axis for axis in range(3) if psf.shape[axis] > 1], norm="forward")
    return np.multiply(spectrum.real, psf.size, dtype=np.float32, order="C")


@dataclass(frozen=True)
class _Axis:
    plan: Plan
    pixels: Array  # their rows in a tile
    kept: Array  # the rows of the frequencies that pass
    inner: int  # values from one row to the next
    floats: int  # in an image, once this axis and those before it are transformed

    def run(self, source: Array, target: Array, forward: bool, gains: Array, back: bool, alone: bool) -> None:
        rows_in, rows_out = self.pixels if forward else self.kept, self.pixels if back else self.kept
        radices, roots = self.plan.radices, self.plan.roots

        def work(start: int, stop: int) -> None:
            spare = np.empty(WIDTH * (len(roots) // 2 + 1), np.float32)
            arrays = source, rows_in, target, rows_out
            transform(*arrays, self.inner, radices, roots, forward, gains, back, spare, start, stop)

        share_out(work, -(-len(source) // (WIDTH * len(rows_in))), len(source) // 2 if alone else 0)


class Convolution:
    """Multiplies the spectrum of `[..., z, y, x]` by `transfer`, whose size along each axis sets the zero padding.

    Along an axis of size one, `transfer` is constant.
    """

    def __init__(self, transfer: Real, shape: Shape) -> None:
        active, sizes = [a for a in range(3) if transfer.shape[a] > 1], list(shape)
        floor = _FLAT * np.abs(transfer).max()
        self._axes: list[_Axis] = []
        scale = 1.0
        for axis in active:
            size = transfer.shape[axis]
            if plan(size) is None:  # an awkward period is quicker padded
                psf = np.fft.ifft(transfer, axis=axis).take(lags(size, periodic=False).astype(int) % size, axis)
                transfer = np.fft.fft(psf, axis=axis).real
            chosen, kept = plan(transfer.shape[axis]), np.arange(transfer.shape[axis])
            assert chosen is not None
            scale /= len(kept)
            if axis != active[-1]:  # later axes skip the frequencies that do not pass
                strongest = np.abs(transfer).max(axis=tuple(a for a in range(3) if a != axis))
                kept = np.flatnonzero(strongest[chosen.frequencies] >= floor)
            transfer, sizes[axis] = transfer.take(chosen.frequencies[kept], axis), len(kept)
            self._axes.append(_Axis(chosen, np.arange(shape[axis]), kept, prod(shape[axis + 1 :]), 2 * prod(sizes)))
        self._gains = _tiled(np.broadcast_to(transfer * scale, sizes), active[-1]) if active else transfer
        self._spare: list[list[Array]] = []  # work space that no thread is using

    def __call__(self, images: Array) -> Complex:
        """The result is a new array."""
        if not self._axes:
            return np.asarray(images * self._gains, np.complex64)
        result = blank(images.shape)
        sources, targets = _floats(np.ascontiguousarray(images, np.complex64)), _floats(result)
        share_out(partial(self._convolve, sources, targets), len(sources), images.size)
        return result

    def _convolve(self, images: Array, results: Array, start: int, stop: int) -> None:
        (*early, last), alone = self._axes, len(images) == 1
        try:
            between = self._spare.pop()
        except IndexError:
            between = [aligned(axis.floats) for axis in early]
        for coil in range(start, stop):
            checkpoint()
            sources, targets = [images[coil], *between], [results[coil], *between]
            for step, axis in enumerate(early):
                axis.run(sources[step], between[step], True, _NO_GAINS, False, alone)
            last.run(sources[-1], targets[-1], True, self._gains, True, alone)
            for step in reversed(range(len(early))):
                early[step].run(between[step], targets[step], False, _NO_GAINS, True, alone)
        self._spare.append(between)


def _floats(images: Complex) -> Array:
    return images.reshape(-1, prod(images.shape[-3:])).view(np.float32)


def _tiled(gains: Real, axis: int) -> Array:
    """As `transform` takes them along `axis`."""
    columns = np.moveaxis(gains, axis, -1).reshape(-1, gains.shape[axis])
    tiles = np.zeros((-(-len(columns) // COLUMNS), COLUMNS, columns.shape[1]), np.float32)
    tiles.reshape(-1, columns.shape[1])[: len(columns)] = columns
    both = np.empty((len(tiles), columns.shape[1], COLUMNS), np.complex64)
    both.real = both.imag = tiles.transpose(0, 2, 1)
    return both.reshape(-1).view(np.float32)
