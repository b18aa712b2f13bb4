"""How far an image lies from the noise-free one, which nobody has.

Against the scan's own FFT r, noise that a chain removes counts as error. For the true image s,

    E(x - s)² = E(x - r)² - var(r) + 2·cov(x, r).

A second take's FFT shares no noise with x, so the last term vanishes, and the two takes give var(r). With one take, a
little noise is added to the samples, and cov(x, r) follows from how far x and r move together (Stein's unbiased risk
estimate, by Monte Carlo).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf, log10, sqrt

import numpy as np
from scipy.ndimage import gaussian_filter

from ...mrd.readout import Readout, Scan
from ...recon.arrays import Array, Real
from .dropping import is_line

Magnitudes = Callable[[Scan], Real]  # a chain, which gives [image, z, y, x]

_OBJECT = 0.15  # of the brightest tissue
_NUDGE = 0.3  # of the noise: enough to cross a prior's thresholds, and only 0.4 dB more noise
_CHANCE = 3.0  # standard errors, within which an estimate cannot be told from zero
_ROUNDING = 1e-4  # of the object's level


@dataclass(frozen=True)
class Error:
    """Root mean square inside the object, as a share of its mean brightness."""

    share: float
    bound: bool = False  # it is too small to measure, and lies below `share`

    def gain_db(self, other: "Error") -> float:
        """By how much it is the smaller."""
        return 20 * log10(other.share / self.share)

    def __str__(self) -> str:
        return f"{'under ' * self.bound}{100 * self.share:.{1 if self.share >= 0.01 else 2}f} %"


def _blurred(images: Array, pixels: float) -> Real:
    return np.asarray(gaussian_filter(images, (0, 0, pixels, pixels)))


def object_in(images: Real) -> Array:
    """Where the tissue is. The threshold counts from the darkest part, which noise lifts."""
    blurred = _blurred(images, 1.5)
    dark, bright = np.quantile(blurred, [0.05, 0.99])
    return np.asarray(blurred >= dark + _OBJECT * (bright - dark))


def _floor(images: Real, variance: float, coils: int) -> float:
    """The power that noise adds to a root sum of squares, beyond what one matched coil would have."""
    darkest = float(np.quantile(_blurred(images**2, 3), 0.1))  # correlated coils add less than independent ones
    return min(2 * coils * variance, darkest) * (coils - 1) / coils


def _steadiness(images: Real, floor: float) -> Real:
    """A root sum of squares varies less than one coil does where noise makes up much of it, by this factor."""
    return np.asarray(1 - floor / 2 / np.maximum(images**2, floor or 1))


def coil_variance(images: Real, variance: float, coils: int) -> float:
    """One coil's, where the root sum of squares has this `variance` inside the object."""
    inside, each = object_in(images), variance
    for _ in range(3):
        each = variance / float(_steadiness(images[inside], _floor(images, each, coils)).mean())
    return each


def _lowered(images: Real, floor: float) -> Real:
    """Without that floor, which a chain that combines the coils well does not have."""
    return np.asarray(np.sqrt(np.maximum(images**2 - floor, 0))) if floor else images


class Probe:
    """A fixed draw of noise for each line of a scan, `_NUDGE` times as strong as its own."""

    def __init__(self, scan: Scan, reference: Magnitudes, plain: Real, variance: float) -> None:
        self._lines = [readout for readout in scan.readouts if is_line(readout)]
        inside = object_in(plain)
        level = float(np.median([np.median(np.nan_to_num(abs(line.data))) for line in self._lines])) or 1.0
        level *= _NUDGE
        self._draw(level)  # how a sample's noise scales to a pixel's depends on the trajectory, so it is tried
        moved = float(np.std((reference(self.added(scan)) - plain)[inside]))
        self._draw(level * _NUDGE * sqrt(variance) / (moved or inf))
        self.image = reference(self.added(scan))

    def _draw(self, level: float) -> None:
        random = np.random.default_rng(0x5EED)  # not a small number, with which a simulation drew the scan's own noise
        self._nudged: dict[int, Readout] = {}
        for line in self._lines:
            noise = random.standard_normal((*line.data.shape, 2), np.float32).view(np.complex64)[..., 0]
            self._nudged[id(line)] = replace(line, data=line.data + np.float32(level) * noise * (line.data != 0))

    def added(self, part: Scan) -> Scan:
        """The scan, or any choice of its readouts, with the noise."""
        return replace(part, readouts=[self._nudged.get(id(readout), readout) for readout in part.readouts])


class Yardstick:
    """Estimates the error of any image of one scan. All images are magnitudes, `[image, z, y, x]`.

    `plain` is the scan's image with all its noise, and `variance` that of one coil's pixel. `other` is a second take's
    such image, or a `Probe`.
    """

    def __init__(self, plain: Real, other: Real | Probe, variance: float, coils: int, method: str) -> None:
        self.method = method
        floor = _floor(plain, variance, coils)
        both = plain if isinstance(other, Probe) else (plain + other) / 2
        self._inside = inside = object_in(_lowered(both, floor))
        own, self._probe = _lowered(plain, floor), other if isinstance(other, Probe) else None
        if isinstance(other, Probe):
            self._reference, self._moved = own, (_lowered(other.image, floor) - own)[inside]
            self._per_move = variance / (float(np.mean((other.image - plain)[inside] ** 2)) or inf)
            self._variance = self._per_move * float(np.mean(self._moved**2 * _steadiness(plain[inside], floor)))
        else:
            self._reference = _lowered(other, floor)
            self._variance = float(np.mean((own - self._reference)[inside] ** 2)) / 2
        self._smooth = _blurred(self._reference, 2)[inside]

    def error(self, image: Real, source: Scan, chain: Magnitudes) -> Error:
        """Of the image that the chain made of `source`. It may be run once more."""
        inside, reference = self._inside, self._reference[self._inside]
        smooth = _blurred(image, 2)[inside]  # so that noise does not pull the scale down
        scale = float(smooth @ self._smooth) / (float(smooth @ smooth) or 1)
        power = float(np.mean((scale * image[inside] - reference) ** 2)) - self._variance
        if self._probe:
            moved = scale * (chain(self._probe.added(source)) - image)[inside]
            power += 2 * self._per_move * float(np.mean(moved * self._moved))
        level = float(reference.mean()) or 1.0
        least = max(_CHANCE * self._variance * sqrt(2 / reference.size), (_ROUNDING * level) ** 2)
        return Error(sqrt(max(power, least)) / level, power < least)
