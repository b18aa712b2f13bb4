"""How far two takes of the same samples differ, beyond what their noise explains.

The noise of their difference is white, and independent of their mean. So the samples where the mean is weak tell the
noise, and those where it is strong show any real difference. Nothing need be known of the noise beforehand.
"""

from dataclasses import dataclass
from itertools import pairwise
from math import sqrt

import numpy as np

from ...arrays import Array, Complex, Real

_BANDS = (0, 16, 128, 1024, 8192)  # of the samples by falling strength: coarse structure, then ever finer detail
_FOR_MEDIAN = 4096  # samples or more, which place the median to within a per cent of all
_TINY = 1e-37  # whose inverse is still finite in single precision
_SIGMAS = 6.0  # by which a band's difference must exceed the noise, even if all coils had the same noise


@dataclass(frozen=True)
class Mismatch:
    """Both measures are amplitudes relative to the signal's, and 0 where noise explains the difference."""

    overall: float
    worst: float  # in any one band
    floor: float  # the difference's power in a raw sample that has only noise, summed over the coils
    strong: Array  # the places of the samples that stand clear of the noise


def compare(reference: Complex, take: Complex, weight: Real, count: int = 1) -> Mismatch:
    """Of `[coil, sample]`, where `reference` is the mean of `count` takes."""
    unit = np.float32(max(np.abs(reference.real).max(), np.abs(take.real).max(), _TINY))
    mean = _power((count * reference + take) * (1 / ((count + 1) * unit))) * weight
    difference = _power((take - reference) * (1 / unit)) * weight
    some = mean[:: len(mean) // _FOR_MEDIAN | 1]
    median = np.partition(some, (len(some) - 1) // 2)[(len(some) - 1) // 2]
    quiet = mean <= median
    floor = float((difference * quiet).sum()) / max(int(np.count_nonzero(quiet)), 1)
    strong = _strongest(mean, min(len(mean) // 2, _BANDS[-1]))
    noise = floor * count / (count + 1) ** 2  # in the mean
    excesses, signals = [], []
    for first, last in pairwise(_BANDS):
        band = strong[first:last]
        excess = float(difference[band].sum()) - len(band) * floor
        excesses.append(excess if excess > _SIGMAS * floor * sqrt(len(band)) else 0.0)
        # The takes' own mean power, which cancellation does not lower.
        signals.append(max(float(mean[band].sum()) - len(band) * noise, 0) + excesses[-1] / 4 or 1e-30)
    clear = floor * (0.5 + 2 / sqrt(len(take)))  # which noise alone reaches in one sample of thousands
    return Mismatch(
        sqrt(sum(excesses) / sum(signals)),
        sqrt(max(np.divide(excesses, signals))),
        floor * float(unit) ** 2,
        strong[mean[strong] + difference[strong] / 4 > clear],
    )


def _strongest(power: Real, count: int) -> Array:
    """The places of the `count` largest, falling. Sorting all would take most of a comparison's time."""
    places = np.flatnonzero(power >= np.partition(power, -count)[-count])
    return places[np.argsort(power[places])[::-1][:count]]


def _power(data: Complex) -> Real:
    return np.asarray((data.real**2 + data.imag**2).sum(axis=0))
