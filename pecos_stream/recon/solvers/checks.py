"""What a doubter asks of an image: how much aliasing is left in it, and how much noise its samples carry."""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from ..arrays import Array, Complex, Real
from ..model.kspace import KSpace
from ..model.problem import Problem
from ..model.smoothing import low_pass
from ..priors.weights import regulariser
from .simultaneous import Schedule, iterate
from .system import System

_SIDE_LOBE = 0.15  # of the point-spread function's peak: weaker aliases are spread out like noise
_DISTINCT = 0.7  # of the side lobes' energy in an eighth of their pixels; random lines put about 0.45 there
_UNFILLED = 0.8  # of k-space, with mirror images and coils
_MOST_FOLDS = 5.5, 10  # that any coil array parts cleanly, in a slice and in a volume
_OBJECT = 0.2  # of its level: an alias in the background misleads nobody
_ALIKE = 0.6  # correlation between two blocks' detail; unrelated anatomy seldom reaches it
_LEAST_BLOCKS = 3  # parallel edges make a block or two alike by chance
_BLOCK = {1: 64, 2: 14, 3: 7}  # pixels along each axis, by their number
_REPLICAS = 4


@dataclass(frozen=True)
class Alias:
    """Detail that may belong elsewhere, at the distance at which the sampling repeats it."""

    strength: float  # relative to the object's level
    pixel: tuple[int, int, int]  # (z, y, x) on the model's grid


def _block_means(image: Array, width: int) -> Array:
    for axis, pixels in enumerate(image.shape):
        count = max(1, pixels // width)
        size = pixels // count
        image = image.take(range(count * size), axis) if count * size < pixels else image
        image = image.reshape(*image.shape[:axis], count, size, *image.shape[axis + 1 :]).mean(axis + 1)
    return image


def _side_lobe(system: System) -> tuple[tuple[int, ...], float] | None:
    """The place and the relative size of the point-spread function's strongest side lobe, if that is distinct."""
    shape = system.grid.shape
    point = np.zeros((1, *shape), np.complex64)
    point[0, 0, 0, shape[2] // 2] = 1
    power = np.roll(np.abs(system.normal(point)[0]), -(shape[2] // 2), 2) ** 2
    peak = float(power[0, 0, 0])
    power[np.ix_(*(np.arange(-(n // 10) - 1, n // 10 + 2) % n for n in shape))] = 0
    place = tuple(map(int, np.unravel_index(power.argmax(), shape)))
    lobe = float(
        power[np.ix_(*(np.unique(np.arange(at - 2, at + 3) % n) for at, n in zip(place, shape, strict=True)))].sum()
    )
    plane = power[..., place[2]]  # of which only one line counts, if the gaps run along one axis
    across = np.sort(next((line for line in (plane[0], plane[:, 0]) if line.sum() > 0.99 * plane.sum()), plane), None)
    distinct = lobe > _SIDE_LOBE**2 * peak and across[-1 - len(across) // 8 :].sum() > _DISTINCT * across.sum()
    return (place, min(1.0, sqrt(lobe / peak))) if distinct else None


def remaining_alias(system: System, image: Complex, filled: float) -> Alias | None:
    """The strongest that regular gaps may have left. `filled` is as in `Encoding`.

    Some detail is ambiguous, and the prior may have put it on either side: all of it where mirror images and coils do
    not fill the gaps, and with one coil the imaginary part. Other detail counts if it shows on both sides.
    """
    if system.covered > 0.9 or (lobe := _side_lobe(system)) is None:
        return None
    (distance, share), coils = lobe, len(system.images)
    axis = max(range(3), key=lambda a: min(distance[a], image.shape[a] - distance[a]) / image.shape[a])
    detail = image - np.float32(0.5) * (np.roll(image, 2, axis) + np.roll(image, -2, axis))
    other, width = np.roll(detail, distance, (0, 1, 2)), _BLOCK[sum(n > 1 for n in image.shape)]
    shared = np.abs(_block_means(detail * other.conj(), width)) ** 2
    here, there = (_block_means(each.real**2 + each.imag**2, width) + 1e-12 for each in (detail, other))
    power = np.where((shared > _ALIKE**2 * here * there) & (here <= 2 * there), shared / there, 0)
    folds = 1 + (1 / system.covered - 1) / share  # pixels that fall on one: each side lobe takes its share of the gaps
    unfilled = filled * coils < _UNFILLED or (coils > 1 and folds > _MOST_FOLDS[min(image.shape) > 1])
    if coils == 1 or unfilled:
        ambiguous = there if unfilled else _block_means(other.imag**2, width)
        power = np.maximum(power, share**2 * ambiguous * (_block_means(np.abs(image), width) > _OBJECT))
    power = power.ravel() - (share * system.noise) ** 2  # noise repeats at the same distance
    if np.count_nonzero(power > 0) < _LEAST_BLOCKS:
        return None
    pixel = (np.array(np.unravel_index(power.argmax(), shared.shape)) + 0.5) * (np.array(image.shape) // shared.shape)
    z, y, x = map(int, pixel)
    return Alias(sqrt(np.sort(power)[-_LEAST_BLOCKS]), (z, y, x))


def noise_map(problem: Problem, system: System, kspace: KSpace) -> Real:
    """The noise in each pixel of a least-squares image, with the coils' g-factor, in the problem's unit.

    Pure noise is reconstructed a few times (pseudo-replicas: Robson et al., MRM 60:895, 2008), and its power smoothed.
    """
    spread = 1.0 if system.spread is None else system.spread
    if system.complete:
        return np.full(system.grid.shape, problem.noise, np.float32) * spread
    random, power = np.random.default_rng(0), np.zeros(system.grid.shape, np.float32)
    schedule = Schedule(replace(regulariser(problem, "none"), tolerance=0.0), project=False)
    for _ in range(_REPLICAS):
        white = random.standard_normal((kspace.coils, 2 * kspace.count), np.float32).view(np.complex64)
        images = problem.sampling.adjoint(white / np.sqrt(kspace.weight * problem.sampling.encoding.noise_gain))
        power += np.abs(iterate(replace(system, images=images), schedule).images[0]) ** 2
    z, y, x = (max(1.0, n / 4) for n in system.grid.matrix)
    power = low_pass(system.grid, (z, y, x))(power / (2 * _REPLICAS))
    return np.asarray(problem.noise * np.sqrt(np.maximum(power, 1e-12)) * spread, np.float32)
