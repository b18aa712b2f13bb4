"""A frame's normal equations, A·x = b."""

from dataclasses import dataclass
from math import sqrt
from operator import is_
from typing import Any

import numpy as np

from ..arrays import Complex, Real
from .grid import Grid
from .kspace import KSpace
from .noise import contradicted, estimated_noise, measured_noise
from .sampling import Sampling, Samplings

_LEAST_RADIUS = 2.5  # cycles per FOV: a smaller centre shows no more than the object's mean
COIL_RADIUS = 5.0  # and one below this has too few blocks of samples to show how the coils relate
_THIN = 16  # pixels, below which an axis needs less in proportion


def has_centre(sampling: Sampling, least: float = _LEAST_RADIUS) -> bool:
    """Whether enough is sampled at the Nyquist rate. A few partitions are all that a thin slab has."""
    return all(
        radius >= min(least * min(1, n / _THIN), n / 2 - 0.5)
        for radius, n in zip(sampling.radii, sampling.grid.matrix, strict=True)
    )


@dataclass(frozen=True)
class Problem:
    """Images and noise are in units of `scale`, so that float32 has room whatever the scanner's unit."""

    sampling: Sampling
    images: Complex  # b, [coil, z, y, x]
    magnitude: Real  # the conventional image: b's root sum of squares over the coils
    scale: float  # the level of the object in the conventional image, in the data's unit
    noise: float  # standard deviation of the real part of a pixel of b
    noise_spread: Real | None  # [coil, x], factors on `noise` where that was estimated and not measured
    source: tuple[KSpace, Grid, Real | None, Real | None]  # what `normal_equations` made it from

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # it is quicker made again than sent to another machine

    def made_from(self, *source: object) -> bool:
        """Whether these are the very samples, grid, field map and warp that it stands for."""
        return all(map(is_, source, self.source))

    @property
    def grid(self) -> Grid:
        """Where the pixels lie."""
        return self.sampling.grid

    @property
    def centred(self) -> bool:
        """Whether the centre of k-space gives a phase map."""
        return has_centre(self.sampling)

    @property
    def noise_density(self) -> float:
        """What `noise` would be if all the grid's frequencies had been measured."""
        return self.noise / sqrt(min(1.0, self.sampling.encoding.band))

    def misfit(self, residual: Complex) -> float:
        """‖residual‖ / ‖b‖."""
        return float(np.linalg.norm(residual) / (np.linalg.norm(self.images) or 1))


def root_sum_of_squares(images: Complex) -> Real:
    """Over the first axis."""
    return np.asarray(np.abs(images[0]) if len(images) == 1 else np.sqrt(sum(np.abs(image) ** 2 for image in images)))


def normal_equations(
    kspace: KSpace,
    grid: Grid,
    field_hz: Real | None = None,
    warp: Real | None = None,
    samplings: Samplings | None = None,
) -> Problem:
    """Of these samples on this grid. `samplings` keeps what the next frame with the same trajectory can use."""
    sampling = samplings.get(kspace, grid, field_hz, warp) if samplings else Sampling(kspace, grid, field_hz, warp)
    images = sampling.adjoint(kspace)
    parts = images.view(np.float32)  # which are divided far quicker than complex numbers
    peak = float(max(parts.max(), -parts.min())) or 1.0
    parts /= np.float32(peak)
    magnitude = root_sum_of_squares(images)
    level = float(np.vdot(magnitude, magnitude) / total) if (total := magnitude.sum()) else 1.0
    parts /= np.float32(level)
    noise, spread = measured_noise(kspace), None
    if noise is None or contradicted(kspace, noise):
        levels = estimated_noise(kspace, sampling.encoding)
        noise = sqrt(np.average(np.mean(levels**2, axis=0), weights=np.sum(magnitude, axis=(0, 1)) + 1e-30))
        spread = np.maximum(levels / (noise or 1), 0.1).astype(np.float32)
    scale = peak * level
    noise *= sqrt(sampling.encoding.noise_gain) / scale
    source = kspace, grid, field_hz, warp
    return Problem(sampling, images, magnitude / np.float32(level), scale, noise, spread, source)
