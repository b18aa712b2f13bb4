"""The matrix that makes the noise of a coil array white (Pruessmann et al., MRM 46:638, 2001)."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Complex

_FEWEST = 16  # samples, over all channels, that tell a noise level
_FEWEST_EACH = 32  # samples in each channel that tell the channels apart
_DEAD = 1e-6  # of the median variance
_FLOOR = 1e-2  # on the eigenvalues of the correlation, so that no mix of channels is raised more than tenfold


@dataclass(frozen=True)
class Whitener:
    """After it, every live channel has the same noise, independent of the others'."""

    live: Array  # [coil], bool
    matrix: Complex | None  # [coil, live coil]; None where there is nothing to mix
    variance: float  # of a whitened complex sample, in the unit of the covariance

    def __call__(self, data: Complex) -> Complex:
        """Whiten `[coil, sample]`. Dead channels come out as zeros, whatever they held."""
        if self.matrix is None:
            return data
        with np.errstate(invalid="ignore"):
            return self.matrix @ (data if self.matrix.shape[1] == len(data) else data[self.live])


class Covariance:
    """The running sum of n·nᴴ over noise samples."""

    def __init__(self, coils: int) -> None:
        self._sum = np.zeros((coils, coils), complex)
        self._count = 0

    def add(self, noise: Complex, weight: float = 1.0) -> None:
        """Add `[coil, sample]`, less its mean, with its variance scaled by `weight`."""
        finite = np.isfinite(noise)
        broken = ~finite.any(axis=1, keepdims=True)
        noise = np.where(broken, 0, noise)[:, (finite | broken).all(axis=0)].astype(complex)
        if noise.shape[1] > 1 and noise.any():
            noise -= noise.mean(axis=1, keepdims=True)
            self._sum += weight * (noise @ noise.conj().T)
            self._count += noise.shape[1] - 1

    def whitener(self) -> Whitener | None:
        """W = σ·R^-½·D^-½ for correlation R and variances D, or None if the samples tell nothing.

        The symmetric root keeps each channel as near its old self as can be, and σ², the median variance, keeps
        the intensity.
        """
        covariance = self._sum / max(self._count, 1)
        variances = covariance.diagonal().real
        if self._count * len(variances) < _FEWEST or not variances.any():
            return None
        live = variances > _DEAD * np.median(variances[variances > 0])
        variances = variances[live]
        if len(live) == 1 or self._count < _FEWEST_EACH:
            return Whitener(np.ones_like(live), None, float(variances.mean()))
        deviations = np.sqrt(variances)
        values, vectors = np.linalg.eigh(covariance[np.ix_(live, live)] / np.outer(deviations, deviations))
        shrink = min(1.0, len(values) / self._count)  # few samples for many channels spread the eigenvalues
        values = np.maximum((1 - shrink) * values + shrink, _FLOOR)
        variance = float(np.median(variances))
        matrix = np.zeros((len(live), len(values)), np.complex64)
        matrix[live] = (vectors * np.sqrt(variance / values)) @ vectors.conj().T / deviations
        return Whitener(live, matrix, variance)
