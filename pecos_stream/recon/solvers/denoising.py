"""From the iteration's last image to the one that is sent: the data put back in, and as much noise out as was asked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, sqrt
from typing import Literal

import numpy as np

from ..arrays import Complex, Progress, Real, unwatched
from ..priors.spots import spots
from .simultaneous import Fit, Schedule, iterate
from .system import MARGIN, Descent, System

Denoise = Literal["off", "light", "normal", "strong"]

# The factor on the noise level, and the share of the removed noise that is left in. Some of it keeps an image from
# looking painted, and holds detail that was too faint to tell from noise.
STRENGTHS: dict[Denoise, tuple[float, float]] = {
    "off": (1.0, 1.0),
    "light": (1.0, 0.5),
    "normal": (1.0, 0.2),
    "strong": (1.25, 0.0),
}
_WIENER = 0.9  # times the noise: the pilot has lost some detail, so a little less is taken
_GRIDS = 16  # of patches in the Wiener filter; all 64 gain nothing
# Of the Wiener steps: they gain 0.15 dB on random lines, and more do not.
_ROUNDS, _ROUND_LEVEL, _ROUND_MOMENTUM = 4, 1.1, 0.6
_FILLED_IN = 0.006  # the error of what was filled in, which counts as noise where there is less of that
_RESTORING = 10  # steps that bring all the noise back where coils unfold, or samples lie off the grid
_TURNED = 0.2  # radians from the map: the constraint counts as relaxed


@dataclass(frozen=True)
class Solution:
    """In the problem's unit."""

    magnitude: Real
    image: Complex  # under the first set of the maps that the solver was given
    iterations: int
    misfit: float  # of the image that the prior preferred: ‖step from it‖² ...
    stray: float  # ... and the power of the data that no image under these maps explains, both summed over the pixels

    @property
    def relaxed(self) -> float:
        """The share of the energy that lies where the phase leaves the map."""
        some = self.image.ravel()[::3]
        energy = some.real**2 + some.imag**2
        return float(energy @ (np.abs(some.imag) > _TURNED * some.real) / (energy.sum() or 1))


def _restored(fit: Fit, steps: int) -> tuple[list[Complex], float, float]:
    """The images after plain gradient steps, which return what the prior took from the measured samples."""
    system, descend = fit.system, Descent(fit.system)
    stepped = [np.empty_like(image) for image in fit.images]
    powers: list[float] = []
    descend(fit.images, 1 / system.norm, stepped, powers=powers)
    moves = (a - b for a, b in zip(stepped, fit.images, strict=True))
    misfit = sum(float(np.vdot(move, move).real) for move in moves) * system.norm**2
    stray = max(0.0, sum(powers) - misfit)
    before = fit.images
    for step in range(1, steps):
        ahead: list[Complex] = [
            a + np.float32(step / (step + 3)) * (a - b) for a, b in zip(stepped, before, strict=True)
        ]
        before, stepped = stepped, [np.empty_like(image) for image in ahead]
        descend(ahead, 1 / system.norm, stepped)
    return stepped, misfit, stray


def _polished(fit: Fit, noise: float) -> Fit:
    """A few more gradient steps under the Wiener filter, which lets in the faint detail that a threshold shuts out."""
    system, descend, images, ahead = fit.system, Descent(fit.system), fit.images, fit.images
    stepped, level = [np.empty_like(image) for image in images], _ROUND_LEVEL * noise / sqrt(system.norm)
    for _ in range(_ROUNDS):
        descend(ahead, 1 / system.norm, stepped)
        before = images
        images = [fit.patches.wiener(new, old, level, _GRIDS // 4) for new, old in zip(stepped, before, strict=True)]
        ahead = [new + np.float32(_ROUND_MOMENTUM) * (new - old) for new, old in zip(images, before, strict=True)]
    return replace(fit, images=images, iterations=fit.iterations + _ROUNDS)


def solve(system: System, schedule: Schedule, kept: float, progress: Progress = unwatched) -> Solution:
    """`kept` is the share of the noise to leave in. A classical penalty's image is sent as it is, unless that is 1."""
    fit = iterate(system, schedule, progress)
    noise = schedule.strength * system.noise * sqrt(sqrt(system.band))
    if (
        noise > _FILLED_IN
        and system.band < 0.97
        and not system.sparse
        and not (schedule.regulariser or schedule.iterations)
    ):
        fit = _polished(fit, noise)
    steps = 1 if system.complete else _RESTORING if kept == 1 else ceil(2 * system.norm - 1.5)
    restored, misfit, stray = _restored(fit, steps)
    images = restored if kept == 1 else fit.images
    if kept < 1 and not schedule.regulariser:
        noise = max(noise, 1e-5 if system.complete else _FILLED_IN)
        images = []
        for noisy, pilot in zip(restored, fit.images, strict=True):
            image = fit.patches.wiener(noisy, pilot, _WIENER * noise, _GRIDS)
            noisy -= image
            found = spots(noisy, noise if system.spread is None else noise * system.spread)
            found *= np.abs(image) > np.float32(noise)  # in air they would only sparkle
            for part, share in (found, 1 - kept), (noisy, kept):
                image += np.multiply(part, np.float32(share), out=part)
            images.append(image)
    magnitude = np.abs(images[0]) if len(images) == 1 else np.hypot(*map(np.abs, images))
    image = images[0]
    if fit.system.maps[0] is not system.maps[0]:
        image = image * (system.maps[0].conj() * fit.system.maps[0]).sum(axis=0)
    return Solution(magnitude, image, fit.iterations, misfit, stray)


def joined(slabs: Sequence[Solution]) -> Solution:
    """The whole of the solutions of `System.slabs`."""
    magnitude = np.concatenate([slab.magnitude[..., MARGIN:-MARGIN] for slab in slabs], axis=2)
    image = np.concatenate([slab.image[..., MARGIN:-MARGIN] for slab in slabs], axis=2)
    share = image.size / sum(slab.image.size for slab in slabs)
    misfit, stray = (share * sum(part) for part in zip(*((slab.misfit, slab.stray) for slab in slabs), strict=True))
    return Solution(magnitude, image, max(slab.iterations for slab in slabs), misfit, stray)
