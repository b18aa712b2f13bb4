"""Find an object that reaches past the FOV. Oversampled data hold its signal, so the model must hold its pixels."""

from math import ceil, sqrt

import numpy as np

from ..arrays import Real
from ..kernels.fft import fast_length
from ..model.condensing import REACH
from ..model.coverage import nyquist_radii
from ..model.encoding import ScatteredEncoding, waves
from ..model.grid import Grid
from ..model.kspace import KSpace, Samples
from ..model.lines import Lines
from ..model.noise import frame_noise
from ..model.problem import root_sum_of_squares
from ..model.smoothing import window

_VISIBLE = 0.02  # of the brightest part
_ENOUGH = 750_000  # samples, of which a larger scan's coarse image is made if they leave no gap
_BEYOND = 0.5  # cycles per FOV past the window, whose samples still bear on the density within it


def _end(profile: Real, positions: Real, noise: float, blur: float) -> float:
    """How far from the centre the signal reaches, in FOVs, less what the blur adds."""
    return float(np.abs(positions[profile > max(_VISIBLE * profile.max(), noise)]).max(initial=0)) - blur


def _along_lines(kspace: KSpace, lines: Lines, grid: Grid) -> float:
    """From the projection of the most central line."""
    reach = min(REACH, 0.5 / max(float((lines.length / lines.weight).max()), 1e-6))
    radius = min(grid.matrix[2] / 2, 64, float(np.abs(lines.kx).max()))
    if reach < 0.55 or radius < 4:
        return 0.0
    nearest = int(np.argmin(np.hypot(lines.kz[lines.z], lines.ky[lines.y])))
    central = kspace.readouts[lines.members[nearest]].data[:, :: -1 if lines.backward[nearest] else 1]
    taper = lines.length * window(lines.kx, radius)
    positions = np.arange(-reach, reach, 0.5 / radius)
    profile = np.linalg.norm(((central * taper) @ waves(lines.kx, positions)).astype(complex), axis=0)
    if _end(profile, positions, 0.0, 1 / radius) <= 0.5:
        return 0.0  # whatever the noise, which can be costly to find
    noise = frame_noise(kspace)[0] * sqrt(float((taper**2 / lines.weight).sum())) * (sqrt(2 * kspace.coils) + 3.5)
    end = _end(profile, positions, noise, 1 / radius)
    return min(end + 3 / radius, reach) if end > 0.5 else 0.0


def _all_round(kspace: KSpace, grid: Grid) -> list[float]:
    """From a coarse image of twice the FOV, if the centre is sampled densely enough for one, as spokes sample it."""
    most = 48 if min(grid.matrix) == 1 else 20
    mz, my, mx = (min(n, most) for n in grid.matrix)
    sz, sy, sx = (2 * n if n > 1 else 1 for n in (mz, my, mx))
    wide = Grid((mz, my, mx), (sz, sy, sx))
    if (stride := kspace.count // _ENOUGH) > 1:
        some = KSpace(kspace.readouts[::stride])
        kspace = some if min(nyquist_radii(some, None, wide)) >= most / 2 else kspace
    radius = min(*nyquist_radii(kspace, None, wide), most / 2)
    if radius < 3:
        return [0.0] * 3
    kz, ky, kx = kspace.k
    near = np.flatnonzero(kz * kz + ky * ky + kx * kx < (radius + _BEYOND) ** 2)
    kz, ky, kx = k = kspace.k.take(near, axis=1)
    centre = Samples(kspace.data.take(near, axis=1), (kz, ky, kx), weight=kspace.weight[near])
    taper = window(np.sqrt((k * k).sum(axis=0)), radius)
    images = ScatteredEncoding(KSpace((centre,)), wide).adjoint(centre.data * taper)
    image = root_sum_of_squares(images / (np.abs(images).max() or 1))
    # The corners hold aliases of an object that fits the FOV, and the rest holds their faint streaks.
    floor = max(6 * float(np.quantile(image, 0.2)), 0.06 * float(image.max()))
    z, y, x = (wide.positions(axis) ** 2 for axis in range(3))
    image[z[:, None, None] + y[:, None] + x > (0.85 * REACH) ** 2] = 0
    ends = [_end(np.moveaxis(image, a, 0).max(axis=(1, 2)), wide.positions(a), floor, 1 / radius) for a in range(3)]
    return [min(end + 3 / radius, REACH) if end > 0.5 else 0.0 for end in ends]


def holding_object(kspace: KSpace, grid: Grid) -> Grid:
    """`grid`, made larger along the axes on which the object overhangs it."""
    families = kspace.lines
    if families:
        central = min(families, key=lambda f: float(np.hypot(f.kz[f.z], f.ky[f.y]).min()))
        ends = [0.0, 0.0, _along_lines(kspace, central, grid)]
    else:
        ends = _all_round(kspace, grid)
    z, y, x = (
        min(fast_length(ceil(2 * end * n)), int(2 * REACH * n)) if 2 * end * n > pixels else pixels
        for end, n, pixels in zip(ends, grid.matrix, grid.shape, strict=True)
    )
    return Grid(grid.matrix, (z, y, x))
