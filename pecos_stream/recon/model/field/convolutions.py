"""A field map's phase, exp(-2πi·field·t), in the normal operator: a sum of convolutions, one for each instant."""

import math

import numpy as np

from ...arrays import Complex, Real
from ...kernels.cores import checkpoint
from ..convolution import Convolution
from ..encoding import Encoding
from ..grid import Grid

_SPARE_INSTANTS = 48  # beyond the Nyquist count; 128 cycles need 30
_RIDGE = 1e-9  # keeps the shares near one, and costs far less than the error allowed


def instants(field_hz: Real, time_s: Real, error: float = 5e-4) -> tuple[Real, Real]:
    """Evenly spaced times τ, and real `shares[L, T]`, with exp(2πi·Δ·t) ≈ Σ_l shares·exp(2πi·Δ·τ_l).

    It holds to this root-mean-square `error` for the differences Δ between any two values of the field. The normal
    operator depends on those alone, and so becomes a sum of convolutions (Fessler et al., IEEE TSP 53:3393, 2005).
    """
    from scipy.linalg import cho_factor, cho_solve

    times, places = np.unique(np.asarray(time_s, float), return_inverse=True)
    rate, span = max(2 * float(np.ptp(field_hz)), 1e-9), float(np.ptp(times))
    trial = np.linspace(times[0], times[-1], 5 * math.ceil(rate * span) + 16)
    least = math.floor(rate * span) + 1
    for count in range(least, least + _SPARE_INSTANTS, 1 + least // 24):
        # Between the Nyquist spacing and the one that just spans the times: a few nodes lie past either end.
        nodes = trial.mean() + (np.arange(count) - (count - 1) / 2) * math.sqrt(span / count / rate)
        gram, likeness = np.sinc(rate * (nodes[:, None] - nodes)), np.sinc(rate * (nodes[:, None] - trial))
        factor = cho_factor(gram + _RIDGE * np.eye(count))
        shares = cho_solve(factor, likeness)
        # The mean squared error of these very shares. It is stationary in them, so their rounding does not show.
        if (1 + (shares * (gram @ shares - 2 * likeness)).sum(axis=0)).max() < error**2:
            break
    return nodes, cho_solve(factor, np.sinc(rate * (nodes[:, None] - times))).astype(np.float32)[:, places]


class Convolutions:
    """The normal operator in a field, whose cost does not depend on the number of samples."""

    def __init__(self, encoding: Encoding, field_hz: Real, time_s: Real) -> None:
        times, shares = instants(field_hz, time_s)
        self._convolutions = []
        for share in shares:
            checkpoint()
            self._convolutions.append(Convolution(encoding.transfer(share), encoding.grid.shape))
        self._first, self._step, self._last = (
            np.exp(-2j * np.pi * float(time) * field_hz.astype(float)).astype(np.complex64)
            for time in (times[0], np.ptp(times[:2]), times[-1])
        )

    @staticmethod
    def work(grid: Grid, coils: int, cycles: float) -> float:
        """About how many points it transforms each way."""
        return (2.2 * cycles + 8) * coils * grid.size * 2.0 ** sum(n > 1 for n in grid.shape)

    def __call__(self, images: Complex) -> Complex:
        """A new array."""
        turned, total = images * self._first, np.zeros_like(images)
        for convolve in self._convolutions:  # Horner's rule, as the times are evenly spaced
            total *= self._step
            total += convolve(turned)
            turned *= self._step
        return np.asarray(total * self._last.conj())
