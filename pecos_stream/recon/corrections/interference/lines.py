"""Narrow lines, taken out once their bands are known. Readouts are `[coil, readout, sample]`."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Complex
from .levels import power, smooth
from .line_search import Band


def remove(readouts: Complex, bands: Sequence[Band]) -> Complex:
    """`[coil, readout, sample]` less the expected value of the interference in `bands`.

    Its covariance is learnt from the readouts. A pure tone has rank one, and so costs each readout one number of its
    many. Where the subject is stronger than the line, the readout is left nearly as it is.
    """
    basis = _basis(bands, readouts.shape[2])
    # A source reaches all coils in fixed ratios, so most mixtures of them are free of it.
    within = readouts @ basis.conj()
    within = (within / np.sqrt(power(within).sum(axis=(0, 2), keepdims=True) + 1e-300)).reshape(len(readouts), -1)
    mixtures = np.linalg.eigh(within @ within.conj().T)[1][:, ::-1][:, : len(bands) + 1]
    clean = readouts.astype(np.complex128)
    for mixture in mixtures.T:
        clean -= mixture[:, None, None] * _expected(np.tensordot(mixture.conj(), readouts, 1), basis, bands)
    return clean.astype(np.complex64)


def _basis(bands: Sequence[Band], count: int) -> Complex:
    """`[sample, term]`, orthonormal. It spans any tone within a bin of the bands to about a part in ten thousand."""
    bins = np.concatenate([np.arange(low * count - 1, high * count + 1.1, 0.25) for low, high in bands])
    vectors, values, _ = np.linalg.svd(np.exp(2j * np.pi * np.outer(np.arange(count), bins) / count), False)
    return np.asarray(vectors[:, values > 3e-4 * values[0]][:, : count // 2])


def _expected(readouts: Complex, basis: Complex, bands: Sequence[Band]) -> Complex:
    count = readouts.shape[1]
    # Only signal near the lines in frequency can be mistaken for them, so the variance is measured there.
    away = np.min([abs((np.fft.fftfreq(count) - sum(band) / 2 + 0.5) % 1 - 0.5) for band in bands], axis=0) * count
    window = np.cos(np.pi / 2 * np.minimum(away / 64, 1))
    found = readouts @ basis.conj() @ basis.T
    for _ in range(2):
        near = power(np.fft.ifft(np.fft.fft(readouts - found) * window)) / np.mean(window**2)
        level = smooth(near, max(count // 20, 4))
        weights = 1 / np.maximum(level, max(np.quantile(level, 0.3), 1e-12 * power(readouts).mean(), 1e-300))
        gram = np.array([(basis.conj().T * row) @ basis for row in weights])
        right = ((readouts * weights) @ basis.conj())[..., None]
        shapes = _shapes(gram, right)
        inner = np.eye(shapes.shape[1]) + shapes.conj().T @ gram @ shapes
        found = np.linalg.solve(inner, shapes.conj().T @ right)[..., 0] @ (basis @ shapes).T
    return np.asarray(found)


def _shapes(gram: Complex, right: Complex) -> Complex:
    """`[term, rank]`: a root of the interference's covariance, from what the fits hold beyond their errors."""
    errors = np.linalg.inv(gram)
    trust = 1 / np.einsum("rtt->r", errors).real
    effective, trust = trust.sum() ** 2 / (trust**2).sum(), trust / trust.sum()
    root = np.linalg.cholesky(np.tensordot(trust, errors, 1))
    fits = np.linalg.solve(root, (errors @ right)[..., 0].T)
    values, vectors = np.linalg.eigh((fits * trust) @ fits.conj().T)
    kept = values > (1 + (len(values) / effective) ** 0.5) ** 2  # past the edge of the Marchenko-Pastur law
    return np.asarray(root @ vectors[:, kept] * np.sqrt(values[kept] - 1))
