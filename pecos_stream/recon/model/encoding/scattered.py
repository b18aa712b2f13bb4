"""The encoding of samples that lie anywhere."""

from functools import partial
from math import prod

import numpy as np

from ....errors import plain_memory_errors
from ...arrays import Array, Complex, Real
from ...kernels.cores import checkpoint, share_out, side_by_side
from ..convolution import lags, transfer_function
from ..grid import Grid
from ..kspace import KSpace
from .base import Encoding
from .density import cell_areas, path_lengths
from .spreading import Spreader

# Errors far below any noise. Of the two oversamplings that finufft is tuned for, 1.25 needs a quarter of the memory.
_NUFFT = {"eps": 2e-4, "nthreads": 1, "upsampfac": 1.25}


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
        spreader = partial(Spreader, k, tuple(grid.matrix[axis] for axis in self._axes))
        self._spreader, areas = side_by_side(spreader, partial(path_lengths, in_cells), len(raw))
        self._weight = np.minimum(cell_areas(in_cells, raw), areas, out=areas)
        self._weight /= cells.prod()
        self.noise_gain = float((self._weight**2 / raw).sum())
        self.band = float(self._weight.sum()) / prod(grid.matrix)
        # Mirror images can at best double what was measured of the ellipsoid that the trajectory reaches.
        reach = np.maximum(self._spreader.reach, 0.5)
        ball = {1: 2, 2: np.pi, 3: 4 * np.pi / 3}[len(self._axes)] * reach.prod()
        self.covered = min(1.0, float(self._weight.sum() / ball))
        self.filled = min(1.0, 2 * self.covered)

    @property
    def weights(self) -> Real:
        """`[sample]`."""
        weights = np.zeros(self._count, np.float32)
        weights[self._used] = self._weight
        return weights

    def _gridded(self, values: Array | None, weight: Real, pixels: list[Array]) -> Complex:
        """Σ weight·values·exp(+2πi k·r) for each channel, or for ones. The cores share the channels, if several."""
        shape, chosen = [len(each) for each in pixels], [pixels[axis] for axis in self._axes]

        def image(channel: int, alone: bool) -> Complex:
            own = None if values is None else np.ascontiguousarray(values[channel, self._used], np.complex64)
            return self._spreader(own, weight, chosen, alone).reshape(shape)

        if values is None or len(values) == 1:
            return image(0, True)[None]
        images = np.empty((len(values), *shape), np.complex64)

        def work(first: int, last: int) -> None:
            for channel in range(first, last):
                images[channel] = image(channel, False)

        share_out(work, len(images), len(images) * (len(weight) + self.grid.size))
        return images

    def adjoint(self, samples: Complex | KSpace) -> Complex:
        """Σ w·s·exp(+2πi k·r)."""
        pixels = [np.arange(n) - n // 2 for n in self.grid.shape]
        return self._gridded(samples.data if isinstance(samples, KSpace) else samples, self._weight, pixels)

    def forward(self, images: Complex) -> Complex:
        """The samples that these images would give; zero for those that the grid cannot hold."""
        import finufft

        samples = np.zeros((len(images), self._count), np.complex64)
        modes = tuple(self.grid.shape[axis] for axis in self._axes)
        angles = self._spreader.k * (2 * np.pi / np.take(self.grid.matrix, self._axes)[:, None]).astype(np.float32)

        @plain_memory_errors()
        def work(first: int, last: int) -> None:
            plan = finufft.Plan(2, modes, isign=-1, dtype="complex64", **_NUFFT)
            plan.setpts(*angles)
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
        pixels = [lags(n, periodic=False).astype(int) for n in self.grid.shape]
        weight = self._weight / np.float32(prod(self.grid.matrix))
        psf = self._gridded(None if shares is None else shares[None], weight, pixels)
        return transfer_function(psf[0], self.grid.shape)
