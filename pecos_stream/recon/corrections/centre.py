"""Where the signal peaks along one axis of k-space, and whether that contradicts the stated centre.

An object's own phase moves the peak too, by a cycle per FOV for each turn of phase across the FOV. So a small offset
counts only if it is just the one that a mislabelled range of k would give.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Real

_ABOVE_NOISE = 3.0  # the peak over the lower quartile
_LEAST_EXPLAINED = 1.75  # cycles per FOV
_LEAST = 3.5  # the same without an explanation: from here on, a map from the centre of k-space misses the echo
_NEAR = 1.5  # how far the object's phase may have moved the peak from an explanation
_CONTRADICTS = 0.3  # the power about the stated centre over the peak's
_FURTHEST = 1 << 15  # cycles per FOV, which no readout of MRD reaches


@dataclass(frozen=True)
class Profile:
    """The signal's power along one axis."""

    k: Real  # rising, in cycles per FOV
    power: Real
    steady: Real  # the same as a median over neighbouring lines, which a spike in one of them cannot raise

    @cached_property
    def peak(self) -> float | None:
        """The k of the echo, if one stands out from the noise."""
        top = int(self.steady.argmax())
        if not self.steady[top] > _ABOVE_NOISE * np.sort(self.steady)[len(self.k) // 4]:
            return None
        if abs(self.k[self.power.argmax()]) < 0.5:  # an even object's echo is one sample, which no median shows
            return 0.0
        first = max(top - 2, 0)
        return float(self.k[first + self.power[first : top + 3].argmax()])

    def offset(self, peak: float, explanations: Sequence[float]) -> tuple[float, bool]:
        """What to take off k, and whether it is one of `explanations`. It is 0 unless the data contradict k."""
        spacing = max(1.0, float(np.diff(np.sort(self.k[np.argsort(np.abs(self.k - peak))[:2]]))[0]))
        distance = np.abs(self.k)
        nearest = min(explanations, key=lambda each: abs(each - peak), default=np.inf)
        if abs(peak) >= _LEAST_EXPLAINED * spacing and abs(nearest - peak) <= min(_NEAR * spacing, abs(peak) / 2):
            stated, found = (self.power[np.abs(self.k - at).argmin()] for at in (0, peak))
            if stated < _CONTRADICTS * found:
                return nearest, True
        inside = self.k[1] < peak < self.k[-2]  # what peaks at the end of a line is rather the FID of a pulse
        stated = self.steady[distance <= distance.min() + 1].max()
        if inside and abs(peak) >= _LEAST + spacing - 1 and stated < _CONTRADICTS * self.steady.max():
            return peak, False
        return 0.0, False


def across_lines(k: Real, energy: Real) -> Profile:
    """From each line's one value of k and its energy. Of the lines at one k, the strongest counts."""
    order = k.argsort()
    rising = k[order].round(3)
    starts = np.concatenate([[True], rising[1:] != rising[:-1]]).nonzero()[0]
    places, power = rising[starts], np.maximum.reduceat(energy[order], starts)
    padded = np.concatenate([power[:2][-1:], power, power[-2:][:1]])  # an end's one neighbour counts twice
    lesser, greater = np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:])
    return Profile(places, power, np.maximum(lesser, np.minimum(greater, power)))


def along_lines(k: Real, power: Real, lengths: Sequence[int]) -> Profile:
    """From the k and the power of each sample in a few central lines, joined; in cells of one cycle per FOV."""
    cells = np.rint(np.minimum(np.maximum(k, -_FURTHEST), _FURTHEST)).astype(int)
    low = int(cells.min())
    rows, width = len(lengths), int(cells.max()) - low + 1
    cells += np.arange(-low, rows * width - low, width).repeat(lengths)
    counts = np.bincount(cells, minlength=rows * width).reshape(rows, width)
    places = counts.sum(axis=0).nonzero()[0]
    table = (np.bincount(cells, power, rows * width).reshape(rows, width) / np.maximum(counts, 1))[:, places]
    table.sort(axis=0)
    return Profile(places + float(low), table.sum(axis=0), table[rows // 2])
