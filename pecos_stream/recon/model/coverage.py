"""How far around its centre k-space is sampled without gaps."""

import numpy as np

from ..arrays import Array, Real
from ..kernels.simd import inline, kernel
from .grid import Grid
from .kspace import KSpace
from .lines import Lines

_GAP = 0.72  # cells: Nyquist sampling leaves no point further than 0.5 from a sample, every other line leaves 1
_FURTHEST = {1: 2048, 2: 128, 3: 24}  # cells searched, by the number of axes
_MARGIN = 3  # points around the lattice, which take the marks of the samples outside it

Radii = tuple[float, float, float]  # (z, y, x) in cycles per FOV


@inline
def _near(k: float, points: int) -> tuple[np.uint64, np.uint64]:
    """The first and the last of the two or three points near k, counted from the margin. Far ones fall in it."""
    at = 2 * k + points // 2
    at = min(at, points - _MARGIN + 0.5) if at > _MARGIN - 1.5 else _MARGIN - 1.5
    return np.uint64(np.int64(at + (1 - 2 * _GAP))), np.uint64(np.int64(at + 2 * _GAP))


@kernel
def _mark(k: Real, cells: Real, covered: Array) -> None:
    """Mark the points of a lattice of half cells, centred on k = 0, that have a sample near them.

    Three points are marked along each axis, of which two may be the same: that is quicker than to ask which.
    """
    (nz, ny, nx), one = covered.shape, np.uint64(1)
    for j in range(k.shape[1]):
        z0, z1 = _near(k[0, j] * cells[0], nz)
        y0, y1 = _near(k[1, j] * cells[1], ny)
        x0, x1 = _near(k[2, j] * cells[2], nx)
        for z in z0, z0 + one, z1:
            for y in y0, y0 + one, y1:
                covered[z, y, x0] = covered[z, y, x0 + one] = covered[z, y, x1] = True


def _gapless(k: Real, cells: Real, pixels: tuple[int, ...]) -> Real:
    """Half axes of a large ellipsoid around k = 0 with no gap in it. A unit of `k[3, sample]` is so many `cells`."""
    furthest = _FURTHEST[max(1, sum(n > 1 for n in pixels))]
    half = [min(n, 2 * furthest) if n > 1 else 0 for n in pixels]
    covered = np.zeros([2 * (h + _MARGIN) + 1 for h in half], bool)
    _mark(np.ascontiguousarray(k, np.float32), cells.astype(np.float32), covered)
    covered = covered[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    # First along each axis, then shrunk together until the gaps between the axes lie outside.
    z, y, x = half
    lines = covered[:, y, x], covered[z, :, x], covered[z, y]
    reach = np.array(
        [np.abs(np.flatnonzero(~line) - h).min(initial=h + 1) for line, h in zip(lines, half, strict=True)]
    )
    if reach.min() == 0:
        return np.zeros(3)
    box = covered[tuple(slice(h + 1 - r, h + r) for h, r in zip(half, reach, strict=True))]
    gaps = (np.array(np.nonzero(~box)) + 1) / reach[:, None] - 1
    return np.asarray(reach / 2 / cells * np.sqrt((gaps**2).sum(axis=0)).min(initial=1.0))


def nyquist_radii(kspace: KSpace, families: list[Lines] | None, grid: Grid) -> Radii:
    """The half axes of the centre that is sampled densely enough for `grid`; infinite along an axis of one pixel."""
    cells = np.array(grid.shape) / np.array(grid.matrix)
    if families is None:
        radii = _gapless(kspace.k, cells, grid.shape)
    else:
        across = np.concatenate([[f.kz[f.z], f.ky[f.y], np.zeros(len(f.y))] for f in families], axis=1)
        radii = _gapless(across, cells, (*grid.shape[:2], 1))
        radii[2] = max(0.0, min(grid.matrix[2] / 2, *(min(-f.kx.min(), f.kx.max()) + 0.5 for f in families)))
    z, y, x = (float(radius) if pixels > 1 else np.inf for radius, pixels in zip(radii, grid.shape, strict=True))
    return z, y, x
