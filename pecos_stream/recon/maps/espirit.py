"""Coil maps as eigenvectors (ESPIRiT: Uecker et al., MRM 71:990, 2014).

Unlike a ratio of blurred images, they do not suffer where the object's brightness or phase changes fast. Where it has
folded over, there are two.
"""

from math import prod, sqrt
from typing import Any

import numpy as np

from ..arrays import Array, Complex, Real
from ..kernels.cores import checkpoint
from ..model.coil_subspace import projector
from ..model.encoding import waves
from ..model.problem import Problem
from ..solvers.elementwise import unit

_REACH = {1: 32, 2: 20, 3: 8}  # cells of the centre that are used, by the number of axes
_COARSE = {1: 64, 2: 40, 3: 20}  # pixels along an axis on which the eigenvectors are found
_BLOCK = {1: 6, 2: 4, 3: 4}
_MOST_VALUES = 600  # in a block, whose decomposition costs their cube
_WEAKEST = 0.02  # singular value that is kept, relative to the largest
# The same for a plane whose maps must unfold the centre of k-space too, where a small error in them leaves a ghost.
_EXACTING = 5, 0.005
_POWERS = 8  # iterations from the rough maps; half as many lose 0.01 dB
_FOLDED = 2e-4  # of the signal's energy
_SECOND = 0.8, 0.92  # the second eigenvalue over which its set fades in


def _along_axes(images: Complex, matrices: list[Array]) -> Complex:
    """Apply one matrix `[new, old]` along each of z, y and x."""
    z, y, x = (matrix.astype(np.complex64) for matrix in matrices)
    *lead, nz, _, nx = images.shape
    if len(x) < nx:
        images = (images.reshape(-1, nx) @ x.T).reshape(*images.shape[:-1], -1)
    images = y @ images
    if z.size > 1:
        images = (z @ images.reshape(*lead, nz, -1)).reshape(*lead, len(z), len(y), -1)
    if len(x) >= nx:
        images = (images.reshape(-1, nx) @ x.T).reshape(*images.shape[:-1], -1)
    return images


def _projections(problem: Problem, places: list[Real], exacting: bool) -> tuple[Complex, Complex]:
    """`[coil, coil, z, y, x]`, and the image of the centre, at `places`, which are in widths of the model."""
    grid, coils = problem.grid, len(problem.images)
    axes = sum(n > 1 for n in grid.shape)
    halves = [
        int(min(max(radius * n / m - 0.5, 0), _REACH[axes], (n - 1) // 2))
        for radius, n, m in zip(problem.sampling.radii, grid.shape, grid.matrix, strict=True)
    ]
    to_k = [waves(-np.arange(-h, h + 1.0), np.arange(n) / n) / sqrt(n) for h, n in zip(halves, grid.shape, strict=True)]
    centre = _along_axes(problem.images, to_k)
    width, weakest = _EXACTING if exacting and axes == 2 else (_BLOCK[axes], _WEAKEST)
    while width > 2 and coils * width**axes > _MOST_VALUES:
        width -= 1
    block = [min(width, h + 1) for h in halves]
    sides = prod(2 * h + 2 - b for h, b in zip(halves, block, strict=True)), coils * prod(block)  # blocks by values
    noise = 2 * (problem.noise_density * sum(map(sqrt, sides))) ** 2  # the largest that noise alone would give

    def rank(power: Real) -> int:
        return int((power >= min(max(weakest**2 * power[0], noise), 0.1 * power[0])).sum())

    lags = projector(centre, block, rank)
    to_places = [waves(r, np.arange(1.0 - b, b)) for r, b in zip(places, block, strict=True)]
    to_image = [waves(r, np.arange(-h, h + 1.0)) for r, h in zip(places, halves, strict=True)]
    return _along_axes(lags, to_places), _along_axes(centre / np.float32(sqrt(grid.size)), to_image)


def _dominant(matrices: Complex, vectors: Complex) -> tuple[Complex, Real]:
    """By power iteration, which keeps the smooth phase of the vectors that it starts from."""
    for _ in range(_POWERS):
        checkpoint()
        vectors = unit((matrices * vectors).sum(axis=1))
    return vectors, (vectors.conj() * (matrices * vectors).sum(axis=1)).sum(axis=0).real


def eigenmaps(problem: Problem, rough: Complex, exacting: bool = False) -> tuple[Complex, Complex | None]:
    """`rough` maps, corrected in place but with their phase kept; and the second set, if the object folds over."""
    shape = problem.grid.shape
    most = _COARSE[sum(n > 1 for n in shape)]
    pixels = [np.unique(np.linspace(0, n - 1, most).round().astype(int)) for n in shape]
    between = [
        np.transpose([np.interp(np.arange(n), at, one) for one in np.eye(len(at))])
        for n, at in zip(shape, pixels, strict=True)
    ]
    matrices, signal = _projections(problem, [at / n for at, n in zip(pixels, shape, strict=True)], exacting)
    coarse: tuple[Any, ...] = (..., *np.ix_(*pixels))
    flat = signal.reshape(len(rough), -1)
    principal = np.linalg.eigh(flat @ flat.conj().T)[1][:, ::-1, None, None, None]
    start = rough[coarse]  # less the object's own phase, which is too fine for so few pixels
    first, value = _dominant(matrices, start * unit((start.conj() * principal[:, 0]).sum(axis=0, keepdims=True)))
    matrices -= value * first[:, None] * first.conj()
    second, value = _dominant(matrices, np.broadcast_to(principal[:, 1], matrices.shape[1:]))
    share = np.clip((value - _SECOND[0]) / (_SECOND[1] - _SECOND[0]), 0, 1)
    # Few coils, or a ghost, also give a second eigenvalue near 1. A fold has signal along its vector.
    along = np.abs((second.conj() * signal).sum(axis=0)) ** 2 - 2 * problem.noise**2
    folded = (share * np.maximum(along, 0)).sum() > _FOLDED * np.vdot(flat, flat).real

    def projected(vectors: Complex, out: Complex) -> Complex:
        """out ← fine·(fineᴴ·rough), a coil at a time."""
        inner = np.zeros(shape, np.complex64)
        for coil, seen in zip(vectors, rough, strict=True):
            checkpoint()
            inner += _along_axes(coil.conj(), between) * seen
        for coil, target in zip(vectors, out, strict=True):
            checkpoint()
            np.multiply(_along_axes(coil, between), inner, out=target)
        return out

    if not folded:
        return unit(projected(first, rough)), None
    maps = projected(first, np.empty_like(rough))
    fine = _along_axes(share[None], between).real
    maps += projected(second, np.empty_like(rough)) * fine
    maps = unit(maps)
    # Of the two eigenvectors' plane, the direction that `maps` leaves.
    first, second = unit(_along_axes(first, between)), unit(_along_axes(second, between))
    other = second * (first * maps.conj()).sum(axis=0) - first * (second * maps.conj()).sum(axis=0)
    return maps, unit(other) * fine
