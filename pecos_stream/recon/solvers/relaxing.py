"""Hold the phase constraint where the data allow it, and let go of it where they do not.

The residual of a constrained fit is the signal that the fit left out, at the place where it belongs. Where it stands
out from the noise, the fit is repeated with a complex image there.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Complex, Progress, Real, unwatched
from ..model.convolution import Convolution
from ..model.problem import Problem, root_sum_of_squares
from ..model.smoothing import LowPass, low_pass
from ..priors.weights import Penalty, regulariser
from .simultaneous import Fit, Schedule, iterate

_NOISE_MARGIN = 1.9  # a local residual counts once it is this many times the noise ...
_SIGNAL_MARGIN = 0.03  # ... and this share of the signal
_FAINT = 1.2  # times what is explained: a residual must pass this somewhere, to relax a pixel by half
_FAR = 0.25  # of the object's level: a fit that misses by this much is no use as a start
_UNDERSHOOT = 0.2  # of the brightest pixel nearby: the first side lobe of a thin sheet. An edge has 0.09
_RIM = 4  # lines at the edge of the grid's k-space


@dataclass(frozen=True)
class Solution:
    """The image, and how it came about."""

    magnitude: Real  # in the data's unit
    fit: Fit
    weight: float  # of the penalty
    relaxed: float = 0.0  # the share of the FOV's signal energy on which the constraint was relaxed
    worst: float = 0.0  # the largest local signal that the constraint would have cost, relative to the object's level


def _neighbourhood(problem: Problem, share: float) -> LowPass:
    z, y, x = (max(1.0, round(share * n)) for n in problem.grid.matrix)
    return low_pass(problem.grid, (z, y, x))


def _resolution(problem: Problem) -> float:
    """Resolved cells in a pixel's width."""
    return float(min(1.0, problem.sampling.encoding.band) ** (1 / max(1, sum(n > 1 for n in problem.grid.shape))))


def _brightest_near(image: Real) -> Real:
    """The largest value within two pixels along each axis."""
    image = image.copy()
    for axis in (0, 1, 2) * 2:
        along = np.moveaxis(image, axis, 0)
        pairs = np.maximum(along[1:], along[:-1])
        along[1:] = pairs
        np.maximum(along[:-1], pairs, out=along[:-1])
    return image


def _without_ringing(problem: Problem, missed: Complex) -> Real:
    """The power of a residual along the maps, less what no image on this grid could fit, whatever the object's phase.

    A phase ramp pushes the outermost lines off the grid's k-space, and the FFT undershoots beside anything bright.
    """
    z, y, x = (
        np.clip((pixels / 2 - np.abs(np.fft.fftfreq(pixels, 1 / pixels)) - 1) / min(_RIM, pixels / 8), 0, 1)
        if pixels > 2 * _RIM
        else np.ones(1)
        for pixels in problem.grid.shape
    )
    inner = Convolution(z[:, None, None] * y[:, None] * x, problem.grid.shape)(missed)
    undershoot = np.clip(-inner.real, 0, _UNDERSHOOT * _brightest_near(problem.magnitude))
    return np.asarray(np.abs(inner) ** 2 - undershoot**2)


@dataclass(frozen=True)
class _Excess:
    """The part of a residual that neither noise nor the model's small errors explain."""

    power: Real  # local
    share: Real  # of the whole local power

    def freedom(self, problem: Problem) -> Real:
        return np.asarray(np.clip(3 * _neighbourhood(problem, 0.35)(self.share), 0, 1))


def _excess(problem: Problem, power: Real, coils: int, slack: float) -> _Excess | None:
    floor = np.float32((_NOISE_MARGIN * problem.noise) ** 2 * coils + slack**2 + _SIGNAL_MARGIN**2)
    if power.max() <= floor:
        return None
    local = _neighbourhood(problem, 0.55 * _resolution(problem))  # a few resolved cells
    both = local(power + np.complex64(1j) * problem.magnitude**2)  # two real images for the price of one
    explained = floor + np.float32(_SIGNAL_MARGIN**2) * np.maximum(both.imag - 1, 0)
    if (both.real <= _FAINT * explained).all():
        return None
    excess = np.maximum(both.real - explained, 0)
    return _Excess(excess, excess / (excess + explained))


def solve(
    problem: Problem,
    maps: Complex,
    penalty: Penalty,
    weight: float | None = None,
    iterations: int | None = None,
    refine_radius: float | None = None,
    progress: Progress = unwatched,
) -> Solution:
    """The constrained image, with nothing left out that the data clearly show."""
    grid, chosen = problem.grid, regulariser(problem, penalty, weight)
    fit = iterate(problem, maps, Schedule(chosen, iterations, refine_radius), 0.0, progress)
    missed = (fit.maps.conj() * fit.residual).sum(axis=0)
    relaxed, worst, slack = 0.0, 0.0, chosen.slack
    # Ringing alone is no reason to relax. Once there is one, whatever stands out is set free.
    seen = _excess(problem, np.abs(missed) ** 2, 1, slack)
    left = seen and _excess(problem, _without_ringing(problem, missed), 1, slack)
    if seen and left and (contradicted := left.freedom(problem) > 0.5).any():
        energy, where = grid.crop(problem.magnitude) ** 2, grid.crop(contradicted)
        relaxed = float(energy[where].sum() / (energy.sum() or 1))
        worst = float(grid.crop(left.power)[where].max(initial=0)) ** 0.5
        # An error that is everywhere, such as a drifting field's, must be kept out of the image as noise is.
        everywhere = float(np.median(np.abs(missed.ravel()[::7])))
        chosen = regulariser(replace(problem, noise=max(problem.noise, everywhere)), penalty, weight)
        # Free pixels have no unique solution in an undersampled scan. Where the first fit was close, it is the guide.
        first = fit.image * np.clip(1 - np.sqrt(seen.power) / _FAR, 0, 1)
        schedule = Schedule(chosen, iterations, refine_radius)
        again = iterate(problem, maps, schedule, seen.freedom(problem), progress, first)
        fit = replace(again, iterations=fit.iterations + again.iterations)
    # What still stands out, such as signal that the coil maps miss, goes back into the coil images.
    if worst or len(maps) > 1:
        left = _excess(problem, root_sum_of_squares(fit.residual) ** 2, len(maps), slack)
    magnitude = root_sum_of_squares(fit.maps * fit.image + left.share * fit.residual) if left else np.abs(fit.image)
    return Solution(magnitude * np.float32(problem.scale), fit, chosen.weight, relaxed, worst)


def least_squares(problem: Problem, maps: Complex, iterations: int | None, progress: Progress = unwatched) -> Solution:
    """The complex image, with no constraint and no penalty."""
    fit = iterate(problem, maps, Schedule(regulariser(problem, "none"), iterations), 1.0, progress)
    return Solution(np.abs(fit.image) * np.float32(problem.scale), fit, 0.0)
