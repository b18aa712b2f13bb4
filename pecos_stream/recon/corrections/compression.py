"""Coil compression by principal components (Buehrer et al., MRM 57:1131, 2007)."""

import numpy as np

from ..arrays import Complex
from ..model.kspace import KSpace

FEWEST = 8  # virtual coils: enough to unfold an acceleration of four
_LOST = 0.005  # share of the signal's energy that may go


def principal_coils(kspace: KSpace, count: int | None = None) -> Complex:
    """Orthonormal rows `[virtual coil, coil]`, so that white noise stays white and intensities stay as they are."""
    data = kspace.data * np.sqrt(kspace.weight)
    data /= np.abs(data[:, :: max(1, data.shape[1] // 4096)]).max() or 1
    energy, vectors = np.linalg.eigh((data @ data.conj().T).astype(complex))
    if count is None:
        lost = np.cumsum(energy - energy[0])  # the weakest component stands for the noise in each
        count = max(FEWEST, int((lost > _LOST * lost[-1]).sum()))
    return np.asarray(vectors[:, ::-1][:, :count].conj().T, np.complex64)
