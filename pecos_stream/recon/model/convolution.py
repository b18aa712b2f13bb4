"""Convolution. MᴴWM is one (Toeplitz embedding), so its cost does not depend on the number of samples."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Complex, Real, Shape
from ..kernels.cores import checkpoint, is_large, share_out
from ..kernels.fft import COLUMNS, NO_GAINS, fast_length, plan, transform
from ..kernels.simd import WIDTH, aligned, blank

_FLAT = 2e-4


def lags(pixels: int, periodic: bool) -> Real:
    """The pixel distances at which the point-spread function is needed, in FFT order."""
    size = pixels if periodic or pixels == 1 else fast_length(2 * pixels - 1)
    return np.asarray((np.arange(size, dtype=float) + size // 2) % size - size // 2)


def _shortened(psf: Complex, axis: int, pixels: int, peak: float) -> Complex:
    """Drop the padding of an axis along which the function repeats, and the whole axis where it is one spike."""
    along, tolerance = psf.swapaxes(0, axis), _FLAT * peak
    ahead, behind = along[1:pixels], along[len(along) - pixels + 1 :]
    parts = slice(1), slice(None)  # the first lag mostly tells
    if all(np.abs(side[part]).max() <= tolerance for part in parts for side in (ahead, behind)):
        along = along[:1]
    elif len(along) > pixels and all(np.abs(ahead[part] - behind[part]).max() <= tolerance for part in parts):
        along = along[:pixels]
    return along.swapaxes(0, axis)


def transfer_function(psf: Complex, shape: Shape) -> Real:
    """Of a Hermitian point-spread function given at `lags`, with no more padding than it needs."""
    peak = float(np.abs(psf).max())
    for axis in [axis for axis in range(3) if psf.shape[axis] > 1]:
        checkpoint()
        psf = _shortened(psf, axis, shape[axis], peak)
    # NumPy stays in single precision only if it has to scale. SciPy's FFT would add a tenth to a short run's start.
    for axis in [axis for axis in (2, 1, 0) if psf.shape[axis] > 1]:
        psf = np.fft.fft(psf, axis=axis, norm="forward")
    return np.multiply(psf.real, psf.size, dtype=np.float32, order="C")


class _Pass(NamedTuple):
    """One call of `transform`. Its source and target are places in a list: the image, the result, the work space."""

    source: int
    source_rows: Array
    target: int
    target_rows: Array
    how: tuple[int, Array, Array, bool, Array, bool]  # from `inner` to `back`
    tiles: int


class Convolution:
    """Multiplies the spectrum of `[..., z, y, x]` by `transfer`, whose size along each axis sets the zero padding.

    Along an axis of size one, `transfer` is constant.
    """

    def __init__(self, transfer: Real, shape: Shape) -> None:
        active, sizes = [a for a in range(3) if transfer.shape[a] > 1], list(shape)
        floor = _FLAT * max(transfer.max(), -transfer.min())
        there: list[_Pass] = []
        back: list[_Pass] = []
        self._floats: list[int] = []  # of an image after each pass on the way there
        scale, self._longest = 1.0, 1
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
            tiles, pixels = -(-prod(sizes) // (COLUMNS * shape[axis])), np.arange(shape[axis])
            transfer, sizes[axis] = transfer.take(chosen.frequencies[kept], axis), len(kept)
            self._longest = max(self._longest, len(chosen.frequencies))
            way, made = (prod(shape[axis + 1 :]), chosen.radices, chosen.roots), len(there) + 2
            source, target = (made - 1, made - 1) if there else (0, 1)
            if axis == active[-1]:
                gains = _tiled(np.broadcast_to(transfer * scale, sizes), axis)
                there.append(_Pass(source, pixels, target, pixels, (*way, True, gains, True), tiles))
            else:
                there.append(_Pass(source, pixels, made, kept, (*way, True, NO_GAINS, False), tiles))
                back.append(_Pass(made, kept, target, pixels, (*way, False, NO_GAINS, True), tiles))
                self._floats.append(2 * prod(sizes))
        self._passes, self._gain = there + back[::-1], np.float32(transfer.flat[0])
        self._largest = max([prod(shape), *(floats // 2 for floats in self._floats)])
        self._spare: list[list[Array]] = []  # work space that no thread is using

    def __call__(self, images: Array, out: Complex | None = None) -> Complex:
        """The result is a new array, or the contiguous `out`, which may be `images` itself."""
        out = blank(images.shape) if out is None else out
        if not self._passes:
            return np.multiply(images, self._gain, out=out, casting="same_kind")
        targets = _floats(out)
        sources = targets if images is out else _floats(np.ascontiguousarray(images, np.complex64))
        share_out(partial(self._convolve, sources, targets), len(sources), images.size)
        return out

    def _convolve(self, images: Array, results: Array, start: int, stop: int) -> None:
        try:
            space = self._spare.pop()
        except IndexError:
            space = [*map(aligned, self._floats), self._tile()]
        large, alone = is_large(self._largest), len(images) == 1
        for coil in range(start, stop):
            if coil > start:
                checkpoint()
            arrays = images[coil], results[coil], *space
            for source, source_rows, target, target_rows, how, tiles in self._passes:
                if large:
                    work = partial(transform, arrays[source], source_rows, arrays[target], target_rows, *how)
                    share_out(partial(self._some_tiles, work), tiles, self._largest if alone else 0)
                else:
                    transform(arrays[source], source_rows, arrays[target], target_rows, *how, space[-1], 0, tiles)
        self._spare.append(space)

    def _some_tiles(self, work: Callable[[Array, int, int], None], start: int, stop: int) -> None:
        work(self._tile(), start, stop)

    def _tile(self) -> Array:
        return np.empty(WIDTH * (self._longest + 1), np.float32)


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
