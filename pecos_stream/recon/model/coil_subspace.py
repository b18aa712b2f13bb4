"""What an array's coils have in common, on which ESPIRiT rests (Uecker et al., MRM 71:990, 2014).

Small blocks of k-space, taken across the coils, span only a subspace. In the image, the projection on to it is a
matrix at each pixel, and the coils' sensitivities are its eigenvectors of eigenvalue 1.
"""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Complex, Real


def projector(centre: Complex, block: Sequence[int], rank: Callable[[Real], int]) -> Complex:
    """Those matrices' Fourier coefficients `[coil, coil, *lags]`, with lags from 1 - block to block - 1.

    `centre` is k-space without gaps, `[coil, *axes]`. `rank` is given the blocks' squared singular values, largest
    first, and says how many of them are signal.
    """
    coils, axes = len(centre), len(block)
    blocks = sliding_window_view(centre, tuple(block), tuple(range(1, 1 + axes)))
    rows = np.moveaxis(blocks, 0, axes).reshape(-1, coils * prod(block))
    power, vectors = np.linalg.eigh(rows.T @ rows.conj())
    vectors = vectors[:, len(power) - rank(power[::-1]) :]
    pairs = (vectors @ vectors.conj().T).reshape(coils, *block, coils, *block)
    lags = np.zeros((coils, coils, *(2 * b - 1 for b in block)), np.complex64)
    for at in np.ndindex(*block):
        window = (slice(b - 1 - a, 2 * b - 1 - a) for a, b in zip(at, block, strict=True))
        lags[:, :, *window] += np.moveaxis(pairs[..., *at], 1 + axes, 1)
    return lags / np.float32(prod(block))
