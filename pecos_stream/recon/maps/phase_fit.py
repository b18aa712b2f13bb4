"""Fit a constant or sloping phase where the centre of k-space is aliased and gives no map.

A real image of either sign can explain such data under any phase, but a non-negative one only under the right phase.
So the phase is solved for together with a small, blurred, non-negative image.
"""

from math import sqrt

import numpy as np

from ..arrays import Complex, Real
from ..model.grid import Grid
from ..model.kspace import KSpace
from ..model.sampling import Sampling
from ..model.smoothing import window

_PIXELS = {1: 64, 2: 32, 3: 20}  # along each axis, by their number
_ITERATIONS = 50
_LEAST_SLOPE = 0.35  # radians per FOV: the fit's own error reaches this on a flat phase


def fit_phase(kspace: KSpace, grid: Grid, slope: bool) -> tuple[Complex, bool]:
    """exp(iφ) of the first coil on `grid`, and whether it slopes."""
    most = _PIXELS[max(1, sum(n > 1 for n in grid.matrix))]
    mz, my, mx = (min(n, most) for n in grid.matrix)
    sz, sy, sx = (round(m * s / n) for m, s, n in zip((mz, my, mx), grid.shape, grid.matrix, strict=True))
    small = Grid((mz, my, mx), (sz, sy, sx))
    sampling = Sampling(kspace, small)
    axes = [axis for axis in range(3) if small.shape[axis] > 1]
    blur = np.prod([window(kspace.k[axis], small.matrix[axis] / 2) for axis in axes], axis=0)
    data = sampling.adjoint(kspace.data[:1] * blur).ravel()
    if not data.any():
        return np.ones(grid.shape, np.complex64), False
    data /= np.abs(data).max()
    normal, norm = sampling.normal()
    places = np.meshgrid(*(small.positions(axis) for axis in range(3)), indexing="ij")
    terms = np.array([np.ones(small.size), *(places[axis].ravel() for axis in axes if slope)], np.float32)

    angles: Real = np.zeros(len(terms), np.float32)
    angles[0] = np.angle((data * np.abs(data) ** 2).sum())
    image = np.maximum((data * np.exp(-1j * angles[0])).real, 0).astype(np.float32) / np.float32(norm)
    ahead, angles_ahead, t = image, angles, 1.0
    turn, steady = np.empty(small.size, np.complex64), 1e-6 * np.eye(len(terms), dtype=np.float32)
    for _ in range(_ITERATIONS):
        phase = angles_ahead @ terms
        turn.real, turn.imag = np.cos(phase), np.sin(phase)
        descent = (data - normal((turn * ahead).reshape(1, *small.shape)).ravel()) * turn.conj() / np.float32(norm)
        effect = terms * ahead
        new_angles = angles_ahead + 0.7 * np.linalg.solve(effect @ effect.T + steady, effect @ descent.imag)
        new_image = np.maximum(ahead + descent.real, 0)
        t, before = (1 + sqrt(1 + 4 * t * t)) / 2, t
        momentum = np.float32((before - 1) / t)
        ahead, angles_ahead = new_image + momentum * (new_image - image), new_angles + momentum * (new_angles - angles)
        image, angles = new_image, new_angles

    if not slope or np.linalg.norm(angles[1:]) < _LEAST_SLOPE:
        mean = (angles @ terms) @ image**2 / max(float(image @ image), 1e-30)
        return np.full(grid.shape, np.exp(1j * mean), np.complex64), False
    places = np.meshgrid(*(grid.positions(axis) for axis in range(3)), indexing="ij")
    phase = angles[0] + sum(angle * places[axis] for angle, axis in zip(angles[1:], axes, strict=True))
    return np.exp(1j * phase).astype(np.complex64), True
