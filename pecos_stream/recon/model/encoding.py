"""The encoding model M of one trajectory on one grid, with its density weights W.

An image x is a density: s = (1/N)·Σ x·exp(-2πi k·r), N being the pixels in the FOV. W is the area of k-space that
a sample stands for, so that MᴴW, scaled by N, is the conventional reconstruction, and the normal operator is near
the identity on whatever was measured.
"""

from abc import ABC, abstractmethod
from functools import cached_property, partial
from math import prod
from typing import Any

import numpy as np

from ..arrays import Array, Complex, Real
from ..kernels.cores import checkpoint, share_out
from ..kernels.simd import WIDTH, cos_sin, kernel, load, padded, store
from .convolution import lags, transfer_function
from .density import cell_areas, path_lengths
from .grid import Grid
from .grid_lines import GridLines
from .kspace import KSpace
from .lines import Lines

_NUFFT = {"eps": 2e-4, "nthreads": 1, "upsampfac": 1.25}
_BY_FFT = 1 << 17  # pixels times coils, below which matrix products are as quick
_HALVED = 400_000  # samples, from which two cores share the NUFFT of a single channel
_SINE_LAG = np.tile(np.array([0, 0.25], np.float32), WIDTH // 2)  # a sine is a cosine a quarter of a cycle later


def waves(k: Real, positions: Real) -> Complex:
    """exp(+2πi·k·r) as `[k, r]`."""
    twice = np.zeros(padded(2 * len(positions)), np.float32)
    twice[: 2 * len(positions)] = np.repeat(positions, 2)
    table = np.empty((len(k), len(twice)), np.float32)
    _fill_waves(k.astype(np.float32), twice, table)
    return table.view(np.complex64)[:, : len(positions)]


@kernel
def _fill_waves(k: Real, twice: Real, table: Real) -> None:
    for row in range(len(k)):
        for at in range(0, len(twice), WIDTH):
            store(table, row * len(twice) + at, cos_sin(load(twice, at) * k[row] - load(_SINE_LAG, 0))[0])


class Encoding(ABC):
    """Samples are `[coil, sample]` in the order of `KSpace.data`; images are `[coil, z, y, x]`."""

    grid: Grid
    noise_gain: float  # variance of a pixel of `adjoint`, over that of a raw sample
    band: float  # the share of the grid's frequencies that was measured
    covered: float  # the share of k-space within the trajectory's reach that the samples cover
    filled: float  # the same, with the samples' mirror images

    @property
    @abstractmethod
    def weights(self) -> Real:
        """`[sample]`: the w of `adjoint`, zero for the samples that the grid cannot hold."""

    @abstractmethod
    def adjoint(self, samples: Complex | KSpace) -> Complex:
        """Σ w·s·exp(+2πi k·r). Given the `KSpace` itself, it can do without a joined copy of the samples."""

    @abstractmethod
    def forward(self, images: Complex) -> Complex:
        """The samples that these images would give."""

    @abstractmethod
    def transfer(self, shares: Real | None = None) -> Real:
        """The normal operator as a `Convolution` takes it: the transform of (1/N)·Σ w·exp(+2πi k·d) over lags d.

        `shares` are further factors on the samples' weights.
        """

    def _cells(self, axis: int) -> float:
        """Nyquist cells of the model in one cycle per FOV."""
        return self.grid.shape[axis] / self.grid.matrix[axis]


class LineEncoding(Encoding):
    """Parallel lines: a transform along each axis in place of a NUFFT."""

    def __init__(self, kspace: KSpace, families: list[Lines], grid: Grid) -> None:
        self.grid, self._families = grid, families
        self._starts, self._count = kspace.starts, kspace.count
        across = np.concatenate([[f.kz[f.z], f.ky[f.y]] for f in families], axis=1)
        cells = np.array([[self._cells(0)], [self._cells(1)]])
        resolved = self.grid.holds(across[0], 0) * self.grid.holds(across[1], 1)
        areas = np.minimum(cell_areas(across * cells, resolved.astype(np.float32)), 1) / cells.prod()
        held = (across * cells)[:, resolved]
        self.covered, self.filled = _covered(held), _covered(np.concatenate([held, -held], axis=1))
        self._across = np.split(areas.astype(np.float32), np.cumsum([len(f.members) for f in families])[:-1])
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
        weighted = wx * self._along[family][:, None]
        for coil in range(first, last):
            checkpoint()
            part = samples[coil] if places is None else samples[coil].take(places)
            hybrid = (part.reshape(-1, len(wx)) @ weighted) * self._across[family][:, None]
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


def _covered(across: Real) -> float:
    """The share that lines cover of the ellipse, or the stretch, that they span."""
    if across.size == 0:
        return 0.0
    widths = np.ptp(across, axis=1) + 1
    within = widths.prod() * (np.pi / 4 if widths.min() > 2 else 1)
    return min(1.0, float(np.minimum(cell_areas(across, np.ones(across.shape[1])), 1).sum() / within))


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
