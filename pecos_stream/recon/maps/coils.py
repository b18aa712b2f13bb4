"""The phase map, generalised to coils: smooth complex maps under which one real image explains every channel."""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from ..arrays import Complex
from ..model.coverage import Radii
from ..model.grid import Grid
from ..model.kspace import KSpace
from ..model.problem import COIL_RADIUS, Problem, has_centre, normal_equations
from ..model.sampling import Sampling
from ..model.smoothing import low_pass
from ..priors.weights import regulariser
from ..solvers.elementwise import unit
from ..solvers.simultaneous import Schedule, iterate
from ..solvers.system import System
from .calibration import joined
from .espirit import eigenmaps
from .phase_fit import fit_phase

# Radii in cycles per FOV.
_MOST = 48.0  # a finer map would follow the noise, and leave nothing to constrain
_COARSE = 5.0  # of the map that stands in where the object is dark
_REFINE, _NUDGE = 18.0, 3.0  # radii of the corrections to a measured map, and to a guessed one
_PAST = 1.2  # the window's foot is so low that it may reach this far past the centre


@dataclass(frozen=True)
class Maps:
    """Maps, and where they came from."""

    maps: Complex
    source: str
    radii: Radii | None  # of the window; None for a fitted phase
    refine_radius: float | None  # cycles per FOV within which the data can correct them
    folded: Complex | None = None  # a second set, where the object folds over


def _capped(radii: Radii, most: float) -> Radii:
    z, y, x = (min(radius, most) for radius in radii)
    return z, y, x


def _windowed(images: Complex, problem: Problem, radii: Radii) -> Complex:
    """Where the object is dark or drowned in noise, the fine map gives way to a coarse one."""
    fine = low_pass(problem.grid, radii)
    trust = 0.03 + 3 * problem.noise_density * sqrt(fine.noise_gain)
    maps = unit(low_pass(problem.grid, _capped(radii, _COARSE))(images))
    maps *= np.float32(trust)
    maps += fine(images)
    return unit(maps)


def sharpened(problem: Problem, maps: Complex, radius: float) -> Complex:
    """Fit the maps together with an image. A window leaves them biased wherever the object's brightness changes."""
    schedule = Schedule(regulariser(problem, "gentle"), iterations=30, refine_radius=radius)
    return iterate(replace(System.of(problem, maps), centred=False), schedule).system.maps[0]


def _radii(sampling: Sampling, radius: float | None) -> Radii:
    least = 1.0 if has_centre(sampling) else _COARSE
    z, y, x = (radius or max(least, round(_PAST * r, 1)) for r in _capped(sampling.radii, _MOST))
    return z, y, x


def constant_maps(problem: Problem, kspace: KSpace, slope: bool = False) -> Maps:
    """One coil's phase, fitted as a constant or a plane."""
    phase, sloped = fit_phase(kspace, problem.grid, slope)
    return Maps(phase[None], "fitted plane" if sloped else "fitted constant", None, _NUDGE)


def absorb(kspace: KSpace, calibration: KSpace | None, grid: Grid) -> tuple[KSpace, KSpace | None]:
    """Make calibration lines part of the frame if they show the same image, as embedded ones do."""
    if calibration is None or calibration.coils != kspace.coils:
        return kspace, None
    if calibration.borrowed:
        return kspace, calibration
    whole, agree = joined(kspace, calibration)
    if agree is None:  # lines that only fill the frame's gaps were meant to be used with it
        agree = not has_centre(Sampling(calibration, grid)) and has_centre(Sampling(whole, grid))
    return (whole, None) if agree else (kspace, calibration)


def _measured(problem: Problem, radius: float | None, exacting: bool = False) -> Maps:
    radii = _radii(problem.sampling, radius)
    maps = _windowed(problem.images, problem, radii)
    folded = None
    if len(maps) > 1 and has_centre(problem.sampling, COIL_RADIUS):
        maps, folded = eigenmaps(problem, maps, exacting)
    return Maps(maps, "centre of k-space", radii, _REFINE if problem.centred else _NUDGE * min(len(maps), 2), folded)


def estimate_maps(problem: Problem, kspace: KSpace, calibration: KSpace | None, radius: float | None = None) -> Maps:
    """From the frame's own Nyquist-sampled centre, else from a separate calibration scan, else by a fit."""
    if calibration is not None and kspace.coils > 1:
        reference = normal_equations(calibration, *problem.source[1:])
        if reference.centred and min(reference.sampling.radii) > min(problem.sampling.radii):
            found = _measured(reference, radius, exacting=True)
            maps = (
                found.maps if has_centre(reference.sampling, COIL_RADIUS) else sharpened(reference, found.maps, _REFINE)
            )
            # Another contrast has another phase, which a first image without the constraint shows.
            schedule = Schedule(regulariser(problem, "none"), project=False)
            image = iterate(System.of(problem, maps), schedule).images[0]
            maps *= _windowed(image[None], problem, (radius or _MOST,) * 3)
            # With no centre to hold them, corrections would drift.
            return Maps(maps, "calibration lines", found.radii, None, found.folded)
    if kspace.coils == 1 and radius is None and not problem.centred:
        return constant_maps(problem, kspace, slope=True)
    return _measured(problem, radius)
