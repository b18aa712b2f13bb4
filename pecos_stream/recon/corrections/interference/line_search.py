"""Narrow lines: sources that stay at one frequency, which the image shows as zippers.

An object's edges also make narrow peaks in the spectra of its readouts. But each edge shows in only a part of k-space,
fades with |k|, and takes up only a part of its column in the image. A line does none of these.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ...arrays import Array, Complex, Real
from .levels import middle, power, quiet_weights

Band = tuple[float, float]  # lowest and highest frequency, in cycles per sample

LEAST_READOUTS = 12
LEAST_SAMPLES = 32
MOST_BANDS = 8
_AROUND = np.arange(-14, 15)  # the bins against which a line must stand out; a bin is a pixel
# A weaker line raises its column's noise by less than a third. The edges of measured and simulated objects, fully or
# partly sampled, each failed one of the tests at these limits, which a measured zipper of 4 passed in all its slices.
_LEAST_RATIO = 1.7
_MOST_FADING = 3.0
_FEW = 48  # readouts; with less than these, all levels are rougher, and the limits are wider


class Spectra:
    """The spectra of `[readout, sample]`, in which the echo is weighed down."""

    def __init__(self, readouts: Complex, caution: float = 1.0) -> None:
        """`caution` raises the limits, for a search that has many chances to go wrong."""
        self._least = caution * _LEAST_RATIO
        self._readouts, self._count = readouts, readouts.shape[1]
        self._weights = quiet_weights(power(readouts), max(self._count // 24, 4))
        self._quiet = self._weights.sum(axis=1, keepdims=True)
        self._weighted = readouts * self._weights
        self._spectra = np.fft.fft(self._weighted) * (1 / np.sqrt(self._quiet))
        self._usual = middle(power(self._spectra), axis=0)
        self._few = len(readouts) < _FEW
        # What noise reaches in about one bin of a million.
        self.threshold = max(self._least, 1 + 6.5 / len(readouts) ** 0.5 + 14 / len(readouts))

    @cached_property
    def prominence(self) -> Real:
        """For each bin of the FFT: its power in the usual readout, over that of the bins around it."""
        around = middle(self._usual.take(np.arange(self._count)[:, None] + _AROUND, mode="wrap"))
        return np.asarray(self._usual / np.maximum(around, 1e-12 * self._usual.max() + 1e-300))

    def peaks(self, fov: float) -> Iterator[tuple[int, Band]]:
        """The bins and bands that stand out all through k-space and reach into the image, the strongest first.

        `fov` is the share of the spectrum that the image takes up.
        """
        ratio, count = self.prominence.copy(), self._count
        if not ratio.max() > self.threshold:
            return
        outside = (abs(np.fft.fftfreq(count)) - fov / 2) * count  # in bins
        # A tone's power falls off as 1 / (π·bins)².
        ratio[self._usual < 0.25 * self._usual[outside <= 0].min() * (np.pi * np.maximum(outside, 0)) ** 2] = 0
        for _ in range(2 * MOST_BANDS):
            low = high = peak = int(ratio.argmax())
            if not ratio[peak] > self.threshold:
                return
            edge = max((1 + self.threshold) / 2, ratio[peak] / 8)
            while peak - low < 7 and ratio[(low - 1) % count] > edge:
                low -= 1
            while high - peak < 7 and ratio[(high + 1) % count] > edge:
                high += 1
            ratio[np.arange(low - 2, high + 3) % count] = 0
            if not self._fades_with_lines(peak) and not self._fades_along(peak) and self._is_everywhere(peak):
                away = np.maximum(abs((np.arange(count) - peak + count // 2) % count - count // 2) - 1, 1)
                ratio[self._usual < 4 * self._usual[peak] / (np.pi * away) ** 2] = 0  # its side lobes
                turn = count if 2 * peak >= count else 0
                yield peak, ((low - turn) / count, (high - turn) / count)

    def fills_column(self, peak: int, planes: Sequence[tuple[Array, Array]]) -> bool | None:
        """Whether a bin stands out in every stretch of its column in the image. None if the readouts cannot tell.

        Each of `planes` has the numbers of its readouts, and their lines counted from 0.
        """
        near, stretches, points = self._spectra.take(peak + _AROUND, axis=1, mode="wrap"), [], []
        for rows, lines in planes:
            if len(rows) >= LEAST_READOUTS:
                kspace = np.zeros((max(lines.max() + 1, LEAST_READOUTS), len(_AROUND)), complex)
                kspace[lines] = near[rows]
                image = power(np.fft.fft(kspace, axis=0))
                stretches.append([part.mean(axis=0) for part in np.array_split(image, 4 if self._few else 6)])
                # A row of points leaves gaps in its column, unless lines are missing and aliases fill them.
                column = image[:, len(_AROUND) // 2]
                towers = len(rows) < 0.9 * len(column) and column.max() > 0.3 * len(rows) * column.mean()
                points.append(towers or middle(column) < 0.25 * column.mean())
        if not stretches:
            return None
        least = 0.9 * self._least if self._few else self._least
        levels = np.mean(stretches, axis=0)
        column = levels[:, len(_AROUND) // 2]
        even = bool(column.min() > 0.08 * column.mean())  # as a bright point's side lobes are not
        return bool(even and _least_prominence(levels) > least and 2 * sum(points) < len(points))

    def _fades_with_lines(self, peak: int) -> bool:
        """Whether the bin is far stronger in readouts that have more signal."""
        levels = (power(self._spectra[:, peak]) / self._quiet[:, 0])[np.argsort(-self._quiet[:, 0])]
        quarter = len(levels) // 4
        return bool(middle(levels[2 * quarter : 3 * quarter]) > _MOST_FADING * middle(levels[:quarter]))

    def _fades_along(self, peak: int) -> bool:
        """Whether, in the quieter readouts, it is far weaker in the first or last third than in the strongest."""
        rows = np.argsort(-self._quiet[:, 0])[: max(len(self._quiet) // 2, LEAST_READOUTS)]
        third = self._count // 3
        tone = np.exp(-2j * np.pi * peak / self._count * np.arange(third))
        levels = middle(power(self._readouts[rows, : 3 * third].reshape(-1, 3, third) @ tone), axis=0)
        return bool(levels.max() > (4.0 if self._few else 2.5) * min(levels[0], levels[2]))

    def _is_everywhere(self, peak: int) -> bool:
        """Whether it stands out in both halves of the readouts, in each part of the scan."""
        tiles = []
        for half in slice(None, self._count // 2), slice(self._count // 2, None):
            spectra = np.fft.fft(self._weighted[:, half], self._count).take(peak + _AROUND, axis=1, mode="wrap")
            levels = power(spectra) / self._weights[:, half].sum(axis=1, keepdims=True)
            tiles += [middle(part, axis=0) for part in np.array_split(levels, 2 if self._few else 4)]
        return _least_prominence(np.array(tiles)) > self._least


def has_tone(noise: Complex) -> bool:
    """A quick look at one channel of a noise window: whether a bin is far above what white noise reaches."""
    spectrum = power(np.fft.fft(noise))
    return bool(spectrum.max() > (np.log(len(noise)) + 10) * spectrum.mean())


def _least_prominence(levels: Real) -> float:
    """Of the middle bin in `[part, bin]`."""
    return float((levels[:, len(_AROUND) // 2] / (middle(levels) + 1e-300)).min())
