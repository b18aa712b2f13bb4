"""Low-pass filters whose kernel is nowhere negative, so that they cannot flip the sign of a dark region."""

from functools import lru_cache
from math import prod

import numpy as np

from ..arrays import Array, Real
from .convolution import Convolution
from .coverage import Radii
from .grid import Grid


def window(k: Real, radius: float) -> Real:
    """Bohman's window: the autocorrelation of a cosine lobe, hence with a non-negative transform."""
    u = np.minimum(np.abs(k) / radius, 1)
    return np.asarray(np.maximum((1 - u) * np.cos(np.pi * u) + np.sin(np.pi * u) / np.pi, 0), np.float32)


class LowPass:
    """Windows the k-space of `[..., z, y, x]`, real or complex, down to zero at `radii`."""

    def __init__(self, grid: Grid, radii: Radii) -> None:
        z, y, x = (
            window(np.fft.fftfreq(pixels, 1 / matrix), radius)
            for pixels, matrix, radius in zip(grid.shape, grid.matrix, radii, strict=True)
        )
        self._convolve = Convolution(z[:, None, None] * y[:, None] * x, grid.shape)
        self.noise_gain = prod(float(gain @ gain) / len(gain) for gain in (z, y, x))  # the share of white noise's power

    def __call__(self, images: Array) -> Array:
        """A new array of the same kind."""
        smooth = self._convolve(images)
        return smooth if images.dtype.kind == "c" else smooth.real.copy()


_remembered = lru_cache(maxsize=16)(LowPass)


def low_pass(grid: Grid, radii: Radii) -> LowPass:
    """Every frame asks for the same few filters. Those of a large grid are not worth their memory."""
    return _remembered(grid, radii) if grid.size <= 1 << 19 else LowPass(grid, radii)
