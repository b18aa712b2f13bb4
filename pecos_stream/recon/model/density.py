"""Weights that even out the density of samples in k-space."""

import numpy as np

from ..arrays import Real
from ..kernels.simd import kernel


@kernel
def _pipe_menon(at: Real, weight: Real, lattice: Real, rounds: int) -> None:
    """w ← w / (w * kernel), with linear spreading and reading (Pipe and Menon, MRM 41:179, 1999)."""
    nz, ny, _ = lattice.shape
    for _ in range(rounds):
        lattice[:] = 0
        for reading in range(2):
            for j in range(len(weight)):
                if weight[j] == 0:
                    continue
                z, y, x = int(at[0, j]), int(at[1, j]), int(at[2, j])
                fz, fy, fx = at[0, j] - z, at[1, j] - y, at[2, j] - x
                total = 0.0
                for dz in range(min(2, nz)):
                    for dy in range(min(2, ny)):
                        share = (fz if dz else 1 - fz) * (fy if dy else 1 - fy)
                        row = lattice[z + dz, y + dy]
                        if reading:
                            total += share * ((1 - fx) * row[x] + fx * row[x + 1])
                        else:
                            row[x] += weight[j] * share * (1 - fx)
                            row[x + 1] += weight[j] * share * fx
                if reading:
                    weight[j] /= total


def cell_areas(k: Real, weight: Real, rounds: int = 6) -> Real:
    """The area of k-space, in Nyquist cells, that each sample stands for. `k` is `[axis, sample]` in cells.

    Samples of weight zero keep it. A sample with no neighbours gets one to two cells along each axis, not its gap.
    """
    used = weight > 0
    areas = np.array(weight, np.float32)
    if not used.any():
        return areas
    inside = k[:, used] if not used.all() else k
    at = np.zeros((3, k.shape[1]), np.float32)
    at[3 - len(k) :] = k - np.floor(inside.min(axis=1, keepdims=True))
    z, y, x = (int(top) + 2 if top > 0 or axis == 2 else 1 for axis, top in enumerate(at[:, used].max(axis=1)))
    _pipe_menon(at, areas, np.empty((z, y, x), np.float32), rounds)
    return areas


def path_lengths(k: Real) -> Real:
    """The length of path, in cells and at most one, that each sample stands for.

    A path informs on a strip one cell wide. With areas capped so, the weighted normal operator has eigenvalues near
    one wherever something was measured, and undersampled parts are zero-filled as they are in an FFT.
    """
    if k.shape[1] < 2:
        return np.ones(k.shape[1], np.float32)
    steps = np.sqrt((np.diff(k) ** 2).sum(axis=0))
    steps[steps == 0] = 1  # samples taken standing still share a cell, and `cell_areas` divides it among them
    return np.asarray(np.minimum((np.append(steps[0], steps) + np.append(steps, steps[-1])) / 2, 1), np.float32)
