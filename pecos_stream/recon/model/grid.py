"""Where the pixels lie."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Real, Shape


@dataclass(frozen=True)
class Grid:
    """Pixels of the size that `matrix` gives the FOV, `shape` of them. Both are (z, y, x).

    `shape` exceeds `matrix` where the model reaches past the FOV, as it does under phase oversampling.
    """

    matrix: Shape
    shape: Shape

    @property
    def size(self) -> int:
        """The number of pixels in the model."""
        return self.shape[0] * self.shape[1] * self.shape[2]

    def positions(self, axis: int) -> Real:
        """Pixel centres along one axis, in FOVs: pixel i lies at (i - n // 2) pixel widths."""
        return (np.arange(self.shape[axis]) - self.shape[axis] // 2) / self.matrix[axis]

    def holds(self, k: Real, axis: int) -> Array:
        """Which frequencies, in cycles per FOV, the pixels are fine enough for. One pixel holds k = 0 alone."""
        return np.abs(k) <= self.matrix[axis] / 2 + 1e-2

    def holds_samples(self, k: Real) -> Array:
        """Which samples of `[3, sample]` it holds along every axis."""
        return np.asarray(self.holds(k[0], 0) & self.holds(k[1], 1) & self.holds(k[2], 2))

    def crop(self, pixels: Array) -> Array:
        """The FOV's part of `[..., z, y, x]`."""
        z, y, x = (slice(m // 2 - n // 2, m // 2 - n // 2 + n) for m, n in zip(self.shape, self.matrix, strict=True))
        return pixels[..., z, y, x]
