"""Evenly spaced lines of one plane, and the aliased image that they give."""

from dataclasses import replace
from math import ceil

import numpy as np

from ...arrays import Array, Complex, Real
from ...model.grid import Grid
from ...model.kspace import KSpace
from ...model.sampling import Sampling

_ZERO = np.zeros(1, np.float32)
_OFF = 0.05  # lines by which one may miss its place


class Uneven(ValueError):
    """The readouts are not parallel lines of one plane at an even spacing."""


class Lattice:
    """Every `factor`-th line of `grid`, whose FOV along y is the encoded one. Further lines may lie between them.

    With `like`, it takes the grid of that lattice, which must have the same spacing and reach as far.
    """

    def __init__(self, kspace: KSpace, grid: Grid, like: "Lattice | None" = None) -> None:
        if grid.shape[0] > 1 or not kspace.lines:
            raise Uneven
        ky = np.array([line.k[1].item() for line in kspace.readouts])
        distinct = ky[np.unique(np.round(ky, 2), return_index=True)[1]]
        if len(distinct) < 4:
            raise Uneven
        gaps = np.diff(distinct)
        spacing = float(gaps[gaps > 0.99 * gaps.max()].mean())
        self.factor: int = max(1, round(spacing * grid.shape[1] / grid.matrix[1]))
        self._scale = self.factor / spacing
        turns = (ky - distinct[gaps.argmax()]) / spacing
        on = np.abs(turns - np.rint(turns)) * self.factor < _OFF
        counts = np.rint(turns[on]).astype(int)
        if len(set(counts)) <= np.ptp(counts) or np.ptp(counts) < 3:
            raise Uneven
        self.ky: Real = np.unique(np.round(ky[on] * self._scale, 2))  # of the lattice, in cycles per encoded FOV
        # A few spare lines keep what the unmixing spreads past one end of k-space from coming in at the other.
        ny = self.factor * ceil((2 * np.abs(ky).max() * self._scale + 6) / self.factor)
        if like and like.factor != self.factor:
            raise Uneven
        self.grid: Grid = like.grid if like else Grid((1, ny, grid.matrix[2]), (1, ny, grid.matrix[2]))
        whole = self.rescaled(kspace)
        self._ky = whole.k[1]
        self._all = self._own = Sampling(whole, self.grid).encoding
        self._on = np.repeat(on, [len(line) for line in kspace.readouts])
        if not on.all():
            own = tuple(line for line, kept in zip(whole.readouts, on, strict=True) if kept)
            self._own = Sampling(KSpace(own), self.grid).encoding

    @property
    def noise_gain(self) -> float:
        """The variance of a pixel of `aliased`, over that of a raw sample."""
        return self._own.noise_gain

    def rescaled(self, kspace: KSpace) -> KSpace:
        """Other samples of the same plane, with k in the unit of `grid`."""
        scale = np.float32(self._scale)
        return KSpace(tuple(replace(line, k=(_ZERO, line.k[1] * scale, line.k[2])) for line in kspace.readouts))

    def moved_back(self, kspace: KSpace, shift: float) -> KSpace:
        """Other samples of the same plane, with the object moved back by `shift` FOVs of `grid` along y."""
        return kspace.with_data(
            kspace.data * np.exp(2j * np.pi * shift * self._scale * kspace.k[1]).astype(np.complex64)
        )

    def aliased(self, data: Complex) -> Complex:
        """`[y, x, coil]`, over the first `1 / factor` of the FOV."""
        images = self._own.adjoint(data if self._own is self._all else data[:, self._on])
        return np.ascontiguousarray(images[:, 0, : images.shape[2] // self.factor].transpose(1, 2, 0))

    def line_numbers(self, first_ky: float) -> Array:
        """For each sample, the lines of the lattice from `first_ky` to its own, or to the nearest."""
        return np.asarray(np.rint((self._ky - first_ky) / self.factor), int)

    def samples(self, images: Complex, shift: float = 0.0) -> Complex:
        """What `[coil, 1, y, x]` gives on every line, after it is moved back by `shift` FOVs along y."""
        samples = self._all.forward(images)
        return samples * np.exp(2j * np.pi * shift * self._ky).astype(np.complex64) if shift else samples
