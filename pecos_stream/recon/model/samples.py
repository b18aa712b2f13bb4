"""One readout's samples and their places in k-space, under the signal model s = Σ ρ·exp(-2πi k·r)."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Complex, Real


def speeds(k: Real, index: Real | None = None) -> Real:
    """|dk/dn| at each of two or more samples, whose n is `index`. It is NumPy's gradient, at a third of the cost."""
    slopes, speed = k[1:] - k[:-1], np.empty(len(k))
    if index is None:
        speed[1:-1] = (slopes[1:] + slopes[:-1]) / 2
    else:
        gaps = index[1:] - index[:-1]
        slopes = slopes / gaps
        speed[1:-1] = (gaps[1:] * slopes[:-1] + gaps[:-1] * slopes[1:]) / (gaps[1:] + gaps[:-1])
    speed[0], speed[-1] = slopes[0], slopes[-1]
    return np.abs(speed, out=speed)


@dataclass(slots=True)
class Samples:
    """One readout's samples, in time order."""

    data: Complex  # [coil, sample], complex64
    # (kz, ky, kx) in cycles per reconstructed FOV, float32. An axis on which k stays put holds just one value,
    # and lines that share their kx should share the array: both are what makes Cartesian scans cheap.
    k: tuple[Real, Real, Real]
    start_s: float = 0.0  # time of the first sample, from the moment at which off-resonance adds no phase
    dwell_s: float = 0.0
    noise: float | None = None  # standard deviation of a raw sample's real part
    # Only in folded readouts: how many raw samples each one stands for, and where it lies among them.
    weight: Real | None = None
    index: Real | None = None

    def __len__(self) -> int:
        return int(self.data.shape[1])

    def with_data(self, data: Complex) -> "Samples":
        """Other values at the same places and times."""
        return Samples(data, self.k, self.start_s, self.dwell_s, self.noise, self.weight, self.index)

    def later(self, by_s: float) -> "Samples":
        """The same samples, taken that much later."""
        return Samples(self.data, self.k, self.start_s + by_s, self.dwell_s, self.noise, self.weight, self.index)

    @property
    def time_s(self) -> Real:
        """Each sample's time."""
        return self.start_s + self.dwell_s * (np.arange(len(self)) if self.index is None else self.index)
