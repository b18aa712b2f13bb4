"""The encoding of parallel lines."""

from functools import cached_property, partial
from itertools import accumulate, pairwise
from math import prod

import numpy as np

from ...arrays import Array, Complex, Real
from ...kernels.cores import checkpoint, share_out
from ..convolution import lags, transfer_function
from ..grid import Grid
from ..kspace import KSpace
from ..lines import Lines
from .base import Encoding, waves
from .density import cell_areas
from .on_grid import GridLines

_BY_FFT = 1 << 17  # pixels times coils, below which matrix products are as quick


class LineEncoding(Encoding):
    """Parallel lines: a transform along each axis in place of a NUFFT."""

    def __init__(self, kspace: KSpace, families: list[Lines], grid: Grid) -> None:
        self.grid, self._families = grid, families
        self._starts, self._count = kspace.starts, kspace.count
        across = np.concatenate([[f.kz[f.z], f.ky[f.y]] for f in families], axis=1)
        cells = np.array([[self._cells(0)], [self._cells(1)]])
        resolved = self.grid.holds(across[0], 0) * self.grid.holds(across[1], 1)
        in_cells = across * cells
        areas, held = _areas(in_cells, resolved), in_cells[:, resolved]
        mirrored = np.concatenate([held, -held], axis=1)
        self.covered = _covered(held, areas)
        self.filled = _covered(mirrored, _areas(mirrored, np.ones(mirrored.shape[1])))
        weights = (areas / cells.prod()).astype(np.float32)
        ends = accumulate((len(f.members) for f in families), initial=0)
        self._across = [weights[start:stop] for start, stop in pairwise(ends)]
        self._along = [self._lengths(f) for f in families]
        self._waves = [[waves(k, grid.positions(a)) for a, k in enumerate((f.kz, f.ky, f.kx))] for f in families]
        parts = list(zip(families, self._across, self._along, strict=True))
        self.noise_gain = sum(float((a**2).sum() * (w**2 / f.weight).sum()) for f, a, w in parts)
        self.band = sum(float(a.sum() * w.sum()) for _, a, w in parts) / prod(grid.matrix)

    def _lengths(self, lines: Lines) -> Real:
        lengths = lines.length * self.grid.holds(lines.kx, 2)
        # A line that covers the whole band of the grid holds its last frequency twice, at -n/2 and at +n/2.
        excess = float(lengths.sum()) - self.grid.matrix[2]
        if excess > 1e-2:
            ends = np.flatnonzero(lengths)[[0, -1]]
            lengths[ends] = np.maximum(lengths[ends] - excess / 2, 0)
        return lengths

    @cached_property
    def _places(self) -> list[Array | None]:
        """Where each family's samples lie in `KSpace.data`; None if they are all of it, in order."""
        if len(self._families) == 1 and not self._families[0].backward.any():
            return [None]
        return [_places(lines, self._starts) for lines in self._families]

    @property
    def weights(self) -> Real:
        """`[sample]`."""
        weights = np.empty(self._count, np.float32)
        for places, across, along in zip(self._places, self._across, self._along, strict=True):
            weights[slice(None) if places is None else places] = np.outer(across, along).ravel()
        return weights

    def adjoint(self, samples: Complex | KSpace) -> Complex:
        """Σ w·s·exp(+2πi k·r)."""
        coils = samples.coils if isinstance(samples, KSpace) else len(samples)
        if coils * self.grid.size >= _BY_FFT and self._on_grid:
            return self._on_grid.adjoint(samples, self._starts)
        data = samples.data if isinstance(samples, KSpace) else samples
        images = np.zeros((coils, *self.grid.shape), np.complex64)
        for i in range(len(self._families)):
            share_out(partial(self._add_lines, i, data, images), coils, data.size)
        return images

    @cached_property
    def _on_grid(self) -> GridLines | None:
        if not GridLines.suit(self._families, self.grid):
            return None
        return GridLines(self._families, self._across, self._along, [wx for _, _, wx in self._waves], self.grid)

    def _add_lines(self, family: int, samples: Complex, images: Complex, first: int, last: int) -> None:
        (wz, wy, wx), places = self._waves[family], self._places[family]
        for coil in range(first, last):
            checkpoint()
            part = samples[coil] if places is None else samples[coil].take(places)
            hybrid = ((part.reshape(-1, len(wx)) * self._along[family]) @ wx) * self._across[family][:, None]
            images[coil] += _spread(hybrid, self._families[family], wz, wy)

    def forward(self, images: Complex) -> Complex:
        """The samples that these images would give."""
        coils, (nz, ny, nx) = len(images), self.grid.shape
        samples = np.empty((coils, self._count), np.complex64)
        for lines, (wz, wy, wx), places in zip(self._families, self._waves, self._places, strict=True):
            planes = images if wz.size == 1 else (wz.conj() @ images.reshape(coils, nz, -1)).reshape(coils, -1, ny, nx)
            part = (wy.conj() @ planes)[:, lines.z, lines.y] @ wx.T.conj()
            samples[:, slice(None) if places is None else places] = part.reshape(coils, -1)
        return samples / np.float32(prod(self.grid.matrix))

    def transfer(self, shares: Real | None = None) -> Real:
        """An axis that is sampled on the grid gets no padding."""
        shape, matrix = self.grid.shape, self.grid.matrix
        cells = [np.concatenate([(f.kz, f.ky)[a] for f in self._families]) * self._cells(a) for a in (0, 1)]
        dz, dy = (lags(shape[a], np.abs(k - np.rint(k)).max() < 2e-3) / matrix[a] for a, k in enumerate(cells))
        dx = lags(shape[2], periodic=False) / matrix[2]
        psf: Array = np.zeros(1, np.complex64)
        for i, (lines, across, along) in enumerate(zip(self._families, self._across, self._along, strict=True)):
            weights = along[None] / np.float32(prod(matrix))
            if shares is not None:
                places = self._places[i]
                own = (shares if places is None else shares[places]).reshape(-1, len(along))
                weights = weights * (own if np.ptp(own, axis=0).max() > 1e-4 else own[0])
            hybrid = weights.astype(np.complex64) @ waves(lines.kx, dx)
            wz, wy = waves(lines.kz, dz), waves(lines.ky, dy)
            if len(hybrid) == 1 == len(self._families):  # the same along every line, so the axes separate
                plane = _spread(across[:, None].astype(np.complex64), lines, wz, wy)
                return transfer_function(plane, shape) * transfer_function(hybrid[None], shape)
            psf = psf + _spread(across[:, None] * hybrid, lines, wz, wy)
        return transfer_function(psf, shape)


def _places(lines: Lines, starts: Array) -> Array:
    """Where the lines' samples lie in `KSpace.data`, each line in the order of `lines.kx`."""
    along = np.arange(len(lines.kx))
    return np.asarray(starts[lines.members, None] + np.where(lines.backward[:, None], along[::-1], along)).ravel()


def _areas(across: Real, used: Array) -> Real:
    """A line stands for one cell at most."""
    return np.asarray(np.minimum(cell_areas(across, used), 1))


def _covered(across: Real, areas: Real) -> float:
    """The share that lines of these areas cover of the ellipse, or the stretch, that they span."""
    if across.size == 0:
        return 0.0
    widths = across.max(axis=1) - across.min(axis=1) + 1
    within = widths.prod() * (np.pi / 4 if widths.min() > 2 else 1)
    return min(1.0, float(areas.sum() / within))


def _spread(hybrid: Complex, lines: Lines, wz: Complex, wy: Complex) -> Complex:
    """From `[line, x]` to `[z, y, x]`."""
    table = np.zeros((len(wz) * len(wy), hybrid.shape[1]), np.complex64)
    cells = lines.z * len(wy) + lines.y
    if np.bincount(cells).max() == 1:
        table[cells] = hybrid
    else:
        np.add.at(table, cells, hybrid)
    planes = wy.T @ table.reshape(len(wz), len(wy), -1)
    if wz.size == 1:  # one plane, at z = 0
        return np.asarray(planes)
    return np.asarray((wz.T @ planes.reshape(len(wz), -1)).reshape(-1, *planes.shape[1:]))
