"""The encoding of samples that lie anywhere."""

from math import prod
from typing import Any

import numpy as np

from ....errors import plain_memory_errors
from ...arrays import Array, Complex, Real
from ...kernels.cores import checkpoint, share_out
from ..convolution import lags, transfer_function
from ..grid import Grid
from ..kspace import KSpace
from .base import Encoding
from .density import cell_areas, path_lengths

# Errors far below any noise. Of the two oversamplings that finufft is tuned for, 1.25 needs a quarter of the memory.
_NUFFT = {"eps": 2e-4, "nthreads": 1, "upsampfac": 1.25}
_HALVED = 400_000  # samples, from which two cores share the NUFFT of a single channel


class ScatteredEncoding(Encoding):
    """Any trajectory, by NUFFT over the axes that have more than one pixel."""

    def __init__(self, kspace: KSpace, grid: Grid) -> None:
        self.grid, self._count = grid, kspace.count
        self._axes = [axis for axis in range(3) if grid.shape[axis] > 1] or [2]
        k, raw = kspace.k if len(self._axes) == 3 else kspace.k[self._axes], kspace.weight
        reach = np.maximum(kspace.k.max(axis=1, initial=0), -kspace.k.min(axis=1, initial=0))
        self._used: Array | slice = slice(None)
        if not grid.holds_samples(reach):
            self._used = np.flatnonzero(grid.holds_samples(kspace.k))
            k, raw = k.take(self._used, axis=1), raw[self._used]
        cells = np.array([self._cells(axis) for axis in self._axes], np.float32)
        in_cells = k if grid.shape == grid.matrix else k * cells[:, None]
        self._weight = np.minimum(cell_areas(in_cells, raw), path_lengths(in_cells)) / cells.prod()
        self._angles = [np.float32(2 * np.pi / grid.matrix[axis]) * k[i] for i, axis in enumerate(self._axes)]
        self.noise_gain = float((self._weight**2 / raw).sum())
        self.band = float(self._weight.sum()) / prod(grid.matrix)
        # Mirror images can at best double what was measured of the ellipsoid that the trajectory reaches.
        reach = np.maximum(k.max(axis=1, initial=0.5), -k.min(axis=1, initial=0))
        ball = {1: 2, 2: np.pi, 3: 4 * np.pi / 3}[len(self._axes)] * reach.prod()
        self.covered = min(1.0, float(self._weight.sum() / ball))
        self.filled = min(1.0, 2 * self.covered)

    @property
    def weights(self) -> Real:
        """`[sample]`."""
        weights = np.zeros(self._count, np.float32)
        weights[self._used] = self._weight
        return weights

    def _plan(self, kind: int, shape: tuple[int, ...], part: slice = slice(None), modeord: int = 0) -> Any:
        import finufft

        modes, sign = tuple(shape[axis] for axis in self._axes), 1 if kind == 1 else -1
        plan = finufft.Plan(kind, modes, isign=sign, dtype="complex64", modeord=modeord, **_NUFFT)
        plan.setpts(*(angles[part] for angles in self._angles))
        return plan

    def _gridded(self, values: Array, weight: Real, shape: tuple[int, ...], modeord: int = 0) -> Complex:
        """Σ weight·values·exp(+2πi k·r) for each channel. The cores share the channels, or the halves of just one."""
        count = len(weight)
        halves = 2 if len(values) == 1 and count >= _HALVED else 1
        images = np.empty((len(values) * halves, *shape), np.complex64)

        @plain_memory_errors()
        def work(first: int, last: int) -> None:
            plan = None
            for at in range(first, last):
                checkpoint()
                channel, half = divmod(at, halves)
                part = slice(count * half // halves, count * (half + 1) // halves)
                plan = plan if plan and halves == 1 else self._plan(1, shape, part, modeord)
                terms = np.multiply(values[channel, self._used][part], weight[part], dtype=np.complex64)
                images[at] = plan.execute(terms).reshape(shape)

        share_out(work, len(images), len(values) * count)
        return images if halves == 1 else np.asarray(images[:1] + images[1:])

    def adjoint(self, samples: Complex | KSpace) -> Complex:
        """Σ w·s·exp(+2πi k·r)."""
        return self._gridded(samples.data if isinstance(samples, KSpace) else samples, self._weight, self.grid.shape)

    def forward(self, images: Complex) -> Complex:
        """The samples that these images would give; zero for those that the grid cannot hold."""
        samples = np.zeros((len(images), self._count), np.complex64)
        modes = [self.grid.shape[axis] for axis in self._axes]

        @plain_memory_errors()
        def work(first: int, last: int) -> None:
            plan = self._plan(2, self.grid.shape)
            for coil in range(first, last):
                checkpoint()
                samples[coil, self._used] = plan.execute(
                    np.ascontiguousarray(images[coil].reshape(modes), np.complex64)
                )

        share_out(work, len(images), samples.size)
        samples /= np.float32(prod(self.grid.matrix))
        return samples

    def transfer(self, shares: Real | None = None) -> Real:
        """Every axis is padded, unless the samples turn out to lie on the grid."""
        shape = tuple(len(lags(pixels, periodic=False)) for pixels in self.grid.shape)
        values = np.broadcast_to(np.float32(1), self._count) if shares is None else shares
        psf = self._gridded(values[None], self._weight / np.float32(prod(self.grid.matrix)), shape, modeord=1)
        return transfer_function(psf[0], self.grid.shape)
