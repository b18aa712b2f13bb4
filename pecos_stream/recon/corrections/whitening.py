"""The matrix that makes the noise of a coil array white (Pruessmann et al., MRM 46:638, 2001)."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np

from ..arrays import Array, Complex, Real

_FEWEST = 16  # samples, over all channels, that tell a noise level
_FEWEST_EACH = 32  # samples in each channel that tell the channels apart
_DEAD = 1e-6  # of the median variance
_FLOOR = 1e-2  # on the eigenvalues of the correlation, so that no mix of channels is raised more than tenfold
_BAND = (0.62, 0.9)  # FOVs from the centre: past the object, yet short of the receiver's roll-off
_LEAKAGE = 1e-5  # of the signal's power, which the window may let into that band
_BINS_EACH = 2.35  # neighbouring bins that a Blackman window makes into one independent sample
_ENOUGH = 12  # independent samples for each channel; whitening by them costs 4 % of the SNR, and by twice as many 2 %


@dataclass(frozen=True)
class Whitener:
    """After it, every live channel has the same noise, independent of the others'."""

    live: Array  # [coil], bool
    matrix: Complex | None  # [coil, live coil]; None where there is nothing to mix
    variance: float  # of a whitened complex sample, in the unit of the covariance

    def inverse(self) -> Complex | None:
        """`[live coil, coil]`."""
        return None if self.matrix is None else np.linalg.pinv(self.matrix)

    def __call__(self, data: Complex) -> Complex:
        """Whiten `[..., coil, sample]`. Dead channels come out as zeros, whatever they held."""
        if self.matrix is None:
            return data
        with np.errstate(invalid="ignore"):
            return self.matrix @ (data if self.matrix.shape[1] == data.shape[-2] else data.compress(self.live, axis=-2))


def shading(undo: Complex, mix: Complex | None, maps: Complex) -> Real:
    """The factor that gives an image of whitened coils the brightness that the scanner's own coils give it.

    `undo` inverts the whitening, `mix` is a later compression, and `maps` are `[coil, z, y, x]`, or coil images.
    """
    undo = undo if mix is None else undo @ mix.conj().T
    gram = (undo.conj().T @ undo).astype(np.complex64)
    factor = np.empty(maps.shape[1:], np.float32)
    for z in range(len(factor)):
        plane = maps[:, z].reshape(len(maps), -1)
        before, after = ((plane.conj() * part).real.sum(axis=0) + 1e-30 for part in (gram @ plane, plane))
        factor[z] = np.sqrt(np.abs(before / after)).reshape(factor.shape[1:])
    return factor


class Covariance:
    """The running sum of n·nᴴ over noise samples."""

    def __init__(self, coils: int, each: float = 1.0) -> None:
        self._each = each  # samples that make one independent one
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

    @property
    def samples(self) -> float:
        """How many independent samples it rests on."""
        return self._count / self._each

    @property
    def matrix(self) -> Complex:
        """`[coil, coil]`."""
        return np.asarray(self._sum / max(self._count, 1))

    def differs(self, other: Complex, samples: float, factor: float) -> bool:
        """Whether some mix of channels has `factor` times more or less noise than under `other`, beyond chance.

        `other` rests on that many `samples`. Chance spreads the ratios as Marchenko and Pastur's law says.
        """
        live = (self.matrix.diagonal().real > 0) | (other.diagonal().real > 0)
        own, other = (matrix[np.ix_(live, live)] for matrix in (self.matrix, other))
        values, vectors = np.linalg.eigh(own + other)
        root = vectors / np.sqrt(np.maximum(values, 1e-9 * values.max(initial=0)))
        shares = np.linalg.eigvalsh(root.conj().T @ (own - other) @ root)  # (ratio - 1) / (ratio + 1)
        most = factor * np.exp(2 * sqrt((len(own) + 2) * (1 / self.samples + 1 / samples)))
        return bool(np.abs(shares).max(initial=0) > (most - 1) / (most + 1))

    def whitener(self) -> Whitener | None:
        """W = σ·R^-½·D^-½ for correlation R and variances D, or None if the samples tell nothing.

        The symmetric root keeps each channel as near its old self as can be, and σ², the median variance, keeps
        the intensity.
        """
        covariance = self.matrix
        variances = covariance.diagonal().real
        if self._count * len(variances) < _FEWEST or not variances.any():
            return None
        live = variances > _DEAD * np.median(variances[variances > 0])
        variances = variances[live]
        if len(live) == 1 or self._count < _FEWEST_EACH:
            return Whitener(np.ones_like(live), None, float(variances.mean()))
        deviations = np.sqrt(variances)
        values, vectors = np.linalg.eigh(covariance[np.ix_(live, live)] / np.outer(deviations, deviations))
        shrink = min(1.0, len(values) / self.samples)  # few samples for many channels spread the eigenvalues
        values = np.maximum((1 - shrink) * values + shrink, _FLOOR)
        variance = float(np.median(variances))
        matrix = np.zeros((len(live), len(values)), np.complex64)
        matrix[live] = (vectors * np.sqrt(variance / values)) @ vectors.conj().T / deviations
        return Whitener(live, matrix, variance)


def _band(samples: int, oversampling: float) -> range:
    return range(ceil(_BAND[0] * samples / oversampling), int(min(_BAND[1] / oversampling, 0.45) * samples))


def lines_needed(coils: int, samples: int, oversampling: float) -> int | None:
    """How many such readouts show the noise well outside the FOV; None if they have no such band."""
    bins = len(_band(samples, oversampling))
    return max(8, ceil(2 * _ENOUGH * (coils + 2) * _BINS_EACH / (2 * bins))) if bins >= 4 else None


def outside_fov(lines: Sequence[Complex], oversampling: float) -> Covariance | None:
    """The noise in the band just outside the FOV of equally long readouts, or None if more than noise may lie there.

    Noise is the same on both sides, and in strong and weak readouts. An object that overhangs, or a spur, is not.
    """
    coils, samples = lines[0].shape
    if not coils or lines_needed(coils, samples, oversampling) is None:
        return None
    window = np.blackman(samples + 2)[1:-1]
    spectra = np.fft.fft(np.array(lines, complex) * (window / np.linalg.norm(window)))
    power = (np.abs(spectra) ** 2).mean(axis=(1, 2))
    if not np.isfinite(power).all():
        return None
    bins = np.array(_band(samples, oversampling))
    band = np.stack([spectra[..., bins], spectra[..., -bins]])[:, np.argsort(power)]  # [side, line, coil, bin]

    def covariance(part: Complex) -> Covariance:
        found = Covariance(coils, _BINS_EACH)
        found.add(np.moveaxis(part, -2, 0).reshape(coils, -1))
        return found

    whole = covariance(band)
    if whole.samples < _ENOUGH * coils or whole.matrix.trace().real <= _LEAKAGE * coils * power.mean():
        return None
    for halves in (band, np.array_split(band, 2, axis=1)):
        one, other = map(covariance, halves)
        if not (one.samples and other.samples) or one.differs(other.matrix, other.samples, 1.3):
            return None
    return whole
