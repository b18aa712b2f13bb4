"""The simultaneous schedule: all rows of the model at once, by accelerated proximal gradient (Beck and Teboulle 2009).

minimise  ½‖W^½(s - M·maps·x)‖² + penalty(x)  over real x ≥ 0
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Complex, Progress, Real, unwatched
from ..kernels.cores import share_out
from ..kernels.simd import aligned, blank
from ..model.problem import Problem
from ..model.smoothing import LowPass, low_pass
from ..priors.weights import Regulariser
from . import elementwise

_STRIDE = 1.2  # times the textbook step; with momentum, the iteration is stable below 4/3
_REFINE_EVERY = 4
_REFINE_UNTIL = 30  # later corrections fit the noise


@dataclass(frozen=True)
class Schedule:
    """How to iterate."""

    regulariser: Regulariser
    iterations: int | None = None  # None stops at the regulariser's tolerance
    refine_radius: float | None = None  # cycles per FOV of the corrections to the maps; None keeps the maps


@dataclass(frozen=True)
class Fit:
    """In the problem's unit."""

    image: Complex
    maps: Complex
    residual: Complex  # b - A·maps·image, of each coil
    iterations: int


def _refined(maps: Complex, image: Complex, residual: Complex, smooth: LowPass, step: float) -> Complex:
    """One Gauss-Newton step: the smooth change of the maps that best explains the residual."""
    conjugate = image.conj()
    power, change = smooth(image * conjugate), smooth(residual * conjugate)
    floor = np.float32(0.01 * np.vdot(image, image).real / image.size + 1e-12)
    elementwise.correct(maps, change, power, floor, np.float32(step))
    return elementwise.unit(change)


def iterate(
    problem: Problem,
    maps: Complex,
    schedule: Schedule,
    freedom: Real | float = 0.0,
    progress: Progress = unwatched,
    first: Complex | None = None,
) -> Fit:
    """`freedom` runs from 0, where the image is real and non-negative, to 1, where it is any complex number.

    The iteration starts from `first`, or from zero.
    """
    shape, regulariser, radius = problem.grid.shape, schedule.regulariser, schedule.refine_radius
    normal, norm = problem.sampling.normal()
    textbook = 1 / (norm + 4 * regulariser.smoothness * sum(n > 1 for n in shape))
    allow = regulariser.proximal(shape)
    smooth = None if radius is None else low_pass(problem.grid, (radius, radius, radius))
    free = np.full(shape, freedom, np.float32)
    image, ahead = aligned(2, *shape, 2).view(np.complex64)[..., 0]
    if first is not None:
        image[...] = ahead[...] = first
    real, imag, moved = aligned(3, *shape)
    data, coils, maps = problem.images, blank(problem.images.shape), np.ascontiguousarray(maps, np.complex64)

    smoothed = blank(shape) if regulariser.smoothness else ahead

    def over_pixels(step: Callable[..., None], *arguments: object) -> None:
        share_out(partial(step, *arguments), image.size, data.size)

    def predict(x: Complex) -> Complex:
        over_pixels(elementwise.expand, maps, x, coils)
        return np.ascontiguousarray(normal(coils), np.complex64)

    # Coils are slow to tell aliases apart, and the slower the more of them fall on one pixel.
    unfolding = min(max(0.6 / max(problem.sampling.encoding.covered, 0.1) ** 2, 1), 10) if len(maps) > 1 else 1
    most = schedule.iterations or round(regulariser.most_iterations * max(max(1, norm) ** 0.7, unfolding))
    enough = (
        0
        if schedule.iterations
        else (regulariser.tolerance * _STRIDE * textbook / unfolding) ** 2 * float(np.vdot(data, data).real)
    )
    for done in range(1, most + 1):
        progress((done - 1) / most)
        # The first step lands on the conventional image, and an overshoot there would ring on for long.
        step = _STRIDE * textbook if done > 1 else textbook
        residual = predict(ahead) if done > 1 or first is not None else np.zeros_like(data)
        if regulariser.smoothness:
            rate, edge = np.float32(step * regulariser.smoothness), np.float32(regulariser.edge)
            diffuse = partial(elementwise.diffuse, ahead.view(np.float32), rate, edge, smoothed.view(np.float32))
            share_out(diffuse, shape[0] * shape[1], image.size)
        over_pixels(elementwise.descend, maps, data, residual, smoothed, np.float32(step), real, imag)
        momentum = np.float32((done - 1) / (done + 2))
        over_pixels(elementwise.advance, allow(real, step), real, imag, free, momentum, image, ahead, moved)
        if done > _REFINE_EVERY and moved.sum() < enough:
            break
        if smooth and done % _REFINE_EVERY == 0 and done < min(most - 1, _REFINE_UNTIL):
            maps = _refined(maps, image, residual, smooth, 1 / norm)
    return Fit(image, maps, data - predict(image), done)
