"""Pixels that lie on top of each other, told apart by the coils (SENSE; Pruessmann et al., MRM 42:952, 1999).

They come from slices that were excited together, from skipped lines, or from both. The unfolding is linear and the
same for every frame, so it adds nothing to a time series. The image itself is left to the solver.
"""

from collections.abc import Sequence

import numpy as np

from ...arrays import Complex, Real
from .espirit import NoCentre, Sensitivities
from .lattice import Lattice, Uneven

__all__ = ["Lattice", "NoCentre", "Sensitivities", "Uneven", "Unfolder", "relative_noise", "stacked"]

_EMPTY = 3e-4  # power allowed where the calibration shows nothing, over the object's
_MODEL_ERROR = 1e-4  # power that the maps miss, over the object's
# Of the noise's power. All of it would give the least error, but would let a strong slice leak into a weak one.
_NOISE_SHARE = 0.25


def relative_noise(variance: float, aliased: Complex) -> float:
    """A pixel's noise variance over the power of the object in an aliased image."""
    power = (np.abs(aliased).astype(float) ** 2).sum(axis=2)
    return float(variance * power.sum() / ((power**2).sum() or 1))


def stacked(planes: Sequence[tuple[Complex, Real]], factor: int) -> tuple[Complex, Real]:
    """Maps `[y, x, source, coil]` and relative power `[y, x, source]` of all that lands on each aliased pixel."""
    maps = np.stack([part for found, _ in planes for part in np.split(found, factor)], axis=2)
    powers = [power / (float((power**2).sum() / power.sum()) if power.any() else 1) for _, power in planes]
    return maps, np.stack([part for power in powers for part in np.split(power, factor)], axis=2)


class Unfolder:
    """For slices with these maps and powers, as `Sensitivities.at` gives them, on every `factor`-th line.

    `noise` is as `relative_noise` gives it.
    """

    def __init__(self, planes: Sequence[tuple[Complex, Real]], factor: int, noise: float) -> None:
        self._factor = factor
        self._maps, power = stacked(planes, factor)
        gram = self._maps.conj() @ self._maps.swapaxes(2, 3)
        damping = ((_MODEL_ERROR + _NOISE_SHARE * noise) / (power + _EMPTY))[..., None] * np.eye(power.shape[2])
        self._inverse = np.linalg.inv(gram + damping).astype(np.complex64)
        fitted = self._inverse @ gram
        self._spare = self._maps.shape[3] - np.einsum("...ii", 2 * fitted - fitted @ fitted).real
        variance = np.einsum("...ij,...ji->...i", fitted, self._inverse).real
        self.noise_gains: list[float] = []  # over the object, by how much the other slices raise a slice's noise
        self.leak = 0.0  # the most that a slice keeps of the others, as an amplitude relative to its own
        for first in range(0, power.shape[2], factor):
            own = slice(first, first + factor)
            inverse = np.linalg.inv((gram + damping)[..., own, own])
            alone = np.einsum("...ij,...ji->...i", inverse @ gram[..., own, own], inverse).real
            weight = np.minimum(power[..., own], 0.25) + 1e-9  # all but the darkest tissue counts alike
            ratio = variance[..., own] / np.maximum(alone, 1e-9)
            self.noise_gains.append(float(np.sqrt(np.average(ratio, weights=weight))))
            passed = np.abs(fitted[..., own, :]) ** 2 * power[..., None, :]
            passed[..., own] = 0
            self.leak = max(self.leak, float(np.sqrt(passed.sum() / (power[..., own].sum() or 1))))

    def __call__(self, lattice: Lattice, data: Complex) -> list[Complex]:
        """Each slice's coil images, `[coil, 1, y, x]` on the lattice's grid."""
        rows, nx, count, coils = self._maps.shape
        turns = lattice.ky[0] * (np.arange(count) % self._factor) / self._factor
        sources = self._sources(lattice.aliased(data)) * (self._factor * np.exp(2j * np.pi * turns)).astype(
            np.complex64
        )
        images = (self._maps * sources[..., None]).transpose(2, 0, 1, 3).reshape(-1, self._factor * rows, nx, coils)
        return [np.ascontiguousarray(image.transpose(2, 0, 1)[:, None]) for image in images]

    def leftover(self, aliased: Complex) -> tuple[float, float | None]:
        """The share of the power that the maps do not explain, less the noise's, and a pixel's noise variance.

        With no more coils than sources nothing is left over, and the variance is None.
        """
        explained = (self._sources(aliased)[:, :, None] @ self._maps)[:, :, 0]
        left, power = ((np.abs(part).astype(float) ** 2).sum(axis=2) for part in (aliased - explained, aliased))
        spare = self._spare > 0.9
        if spare.mean() < 0.25:
            return 0.0, None
        freedom = self._spare[spare]
        variance = float(np.median(left[spare] / freedom / (1 - 1 / (9 * freedom)) ** 3))  # a gamma variate's median
        return max(0.0, float((left.sum() - variance * self._spare.sum()) / (power.sum() or 1))), variance

    def _sources(self, aliased: Complex) -> Complex:
        return np.asarray((self._inverse @ (self._maps @ aliased.conj()[..., None]).conj())[..., 0])
