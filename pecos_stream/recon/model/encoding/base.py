"""What every encoding offers, and the waves that it is made of."""

from abc import ABC, abstractmethod

import numpy as np

from ...arrays import Complex, Real
from ...kernels.simd import WIDTH, cos_sin, kernel, load, padded, store
from ..grid import Grid
from ..kspace import KSpace

_SINE_LAG = np.tile(np.array([0, 0.25], np.float32), WIDTH // 2)  # a sine is a cosine a quarter of a cycle later
_NO_WEIGHTS = np.zeros(0, np.float32)


def waves(k: Real, positions: Real, weights: Real = _NO_WEIGHTS) -> Complex:
    """exp(+2πi·k·r) as `[k, r]`, times a weight for each k if there are any."""
    table = np.empty((len(k) + 1, padded(2 * len(positions))), np.float32)
    _fill_waves(k.astype(np.float32), positions.astype(np.float32), weights.astype(np.float32), table)
    return table.view(np.complex64)[:-1, : len(positions)]


@kernel
def _fill_waves(k: Real, positions: Real, weights: Real, table: Real) -> None:
    """The table's last row is work space."""
    twice = table[len(k)]
    for at in range(len(twice)):
        twice[at] = positions[min(at // 2, len(positions) - 1)]
    for row in range(len(k)):
        weight = weights[row] if len(weights) else np.float32(1)
        for at in range(0, len(twice), WIDTH):
            store(table, row * len(twice) + at, cos_sin(load(twice, at) * k[row] - load(_SINE_LAG, 0))[0] * weight)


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
