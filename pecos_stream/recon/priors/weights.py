"""The classical penalties, weighted from the noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Real, Shape
from ..model.problem import Problem
from .penalties import TotalVariation, Wavelet

Penalty = Literal["gentle", "none", "tikhonov", "tv", "wavelet"]

# A weight is the first number times the noise plus the second times the object's level, which stands for the errors
# of the model where there is no noise. Then come the stopping tolerance and the most iterations.
_RULES: dict[Penalty, tuple[float, float, float, int]] = {
    "gentle": (0.1, 1.5e-3, 3e-4, 16),
    "none": (0.0, 0.0, 3e-4, 30),
    "tikhonov": (0.0, 1e-3, 1e-3, 60),
    "tv": (0.45, 5e-3, 4e-4, 150),
    "wavelet": (0.5, 2e-3, 5e-4, 80),
}
_SMOOTHNESS = 0.4  # of the Wiener filter's own weight, so that texture stays
_SETTLED = 0.01  # times the noise: a step this small is not worth another
_EDGE = 4.0  # times the noise


@dataclass(frozen=True)
class Regulariser:
    """weight·penalty(x) + smoothness·Σ Huber(∇x), for an image whose object has level 1."""

    penalty: Penalty
    weight: float
    smoothness: float
    edge: float  # a step between neighbours above this is an edge, and costs in proportion, not as its square
    tolerance: float  # of the last step, relative to the image
    most_iterations: int

    def proximal(self, shape: Shape) -> Callable[[Real, float], Real]:
        """The map from a real image and a step to the nearest image, given the penalty, that is non-negative."""
        weight = self.weight
        if weight and self.penalty in ("gentle", "tv"):
            variation = TotalVariation(shape, steps=1 if self.penalty == "gentle" else 6)
            return lambda image, step: variation(image, weight * step)
        if weight and self.penalty == "wavelet":
            wavelet = Wavelet(shape)
            return lambda image, step: np.maximum(wavelet(image, weight * step), 0)
        return lambda image, step: np.maximum(image, 0) / np.float32(1 + weight * step)


def _mean_slope(image: Real) -> float:
    """The mean of |∇image|² over the object."""
    total = 0.0
    for axis in range(3):
        along = np.moveaxis(image, axis, 0)
        inside = np.maximum(along[1:], along[:-1]) > 0.5
        total += float(((along[1:] - along[:-1]) ** 2 * inside).sum()) / max(1, int(np.count_nonzero(inside)))
    return total


def regulariser(problem: Problem, penalty: Penalty, weight: float | None = None) -> Regulariser:
    """`gentle` is a total variation far under the noise, with the Wiener filter of an image whose spectrum falls as
    1/k². Together they keep noise out of the frequencies that were not measured, and leave the texture."""
    noise = problem.noise_density
    per_noise, floor, tolerance, most = _RULES[penalty]
    if penalty == "gentle":  # a full scan has nothing to fill in
        floor *= min(max(3 * (1 - problem.sampling.encoding.band), 0), 1)
    if weight is None:
        weight = floor + (noise**2 if penalty == "tikhonov" else per_noise * noise)
    smoothness = 0.0
    if penalty == "gentle" and noise > 1e-3:
        smoothness = _SMOOTHNESS * noise**2 / max(_mean_slope(problem.magnitude), problem.noise**2)
    return Regulariser(penalty, weight, smoothness, _EDGE * noise, tolerance + _SETTLED * problem.noise, most)
