"""Coil compression by principal components (Buehrer et al., MRM 57:1131, 2007)."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Complex
from ..kernels.cores import checkpoint
from ..model.kspace import KSpace

FEWEST = 8  # virtual coils: enough to unfold an acceleration of four
_LOST = 0.005  # share of the signal's energy that may go
_PART = 1 << 20  # values that are joined at a time


def _parts(kspace: KSpace) -> Iterator[KSpace]:
    step = max(1, _PART * len(kspace.readouts) // (kspace.count * kspace.coils))
    for start in range(0, len(kspace.readouts), step):
        checkpoint()
        yield kspace if step >= len(kspace.readouts) else KSpace(kspace.readouts[start : start + step])


def principal_coils(kspace: KSpace, count: int | None = None) -> Complex:
    """Orthonormal rows `[virtual coil, coil]`, so that white noise stays white and intensities stay as they are."""
    products = np.zeros((kspace.coils, kspace.coils), complex)
    for part in _parts(kspace):
        data = part.data * np.sqrt(part.weight)
        peak = float(np.abs(data.view(np.float32)).max()) or 1.0
        data /= np.float32(peak)
        products += peak**2 * (data @ data.conj().T).astype(complex)
    energy, vectors = np.linalg.eigh(products)
    if count is None:
        lost = np.cumsum(energy - energy[0])  # the weakest component stands for the noise in each
        count = max(FEWEST, int((lost > _LOST * lost[-1]).sum()))
    return np.asarray(vectors[:, ::-1][:, :count].conj().T, np.complex64)


def mixed(kspace: KSpace, mix: Complex) -> KSpace:
    """What the virtual coils would have received."""
    data, at = np.empty((len(mix), kspace.count), np.complex64), 0
    for part in _parts(kspace):
        data[:, at : at + part.count] = mix @ part.data
        at += part.count
    return kspace.with_data(data)
