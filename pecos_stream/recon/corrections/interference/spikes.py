"""Spikes: bursts of a few samples, as from a spark, each of which lays stripes over the whole image.

A sample is compared with what the rest of its readout predicts. An oversampled readout predicts its signal well, and a
spike not at all. Any other predicts little, and then the spike must stand out from the signal itself.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...arrays import Array, Complex, Real
from ...kernels.compiler import brief_kernel, inline
from .levels import floor, middle, power, smooth

LEAST_SAMPLES = 24
_REACH = 12  # samples to either side that give the level around a spike
_OVER_LEVEL = 45.0  # times the median power; noise passes that once in 10¹⁰ samples if the median is right
_OVER_ECHOES = 10.0  # times the most that the adjacent and the mirrored readouts have nearby
_LEAST_SHARE = 0.03  # of the usual sample's power, in all spikes together
_WIDEST = 8  # samples to either side of a burst's peak


@inline
def _jump(samples: Complex, at: int) -> float:
    """The power of the step from one sample to the next, in double precision."""
    step = samples[np.uint64(at + 1)] - samples[np.uint64(at)]
    return float(np.float64(step.real) ** 2 + np.float64(step.imag) ** 2)


@inline
def _peak(samples: Complex, start: int, stop: int, echo: int, echo_stop: int, central: bool) -> int:
    steps = stop - start - 1
    at, peak = -1, 0.0
    for place in range(steps):
        jump = _jump(samples, start + place)
        if jump > peak and not (central and echo <= place < echo_stop):
            at, peak = place, jump
    if at < 0:
        return -1
    for offset in 9, -9, 11, -11, 13, -13:
        if not peak > 9 * _jump(samples, start + (at + offset) % steps):
            return -1
    times = 30 if echo <= at < echo_stop else 7
    for side in at - 21, at + 5:
        total, count = 0.0, 0
        for place in range(max(side, 0), min(side + 17, steps)):
            total, count = total + math.sqrt(_jump(samples, start + place)), count + 1
        if count and not math.sqrt(peak) * count > times * total:
            return -1
    return at


@brief_kernel
def isolated_peak(readouts: Complex, coil: int, start: int, stop: int, echoes: Array) -> tuple[int, int]:
    """A quick look at one coil of `[readout, coil, sample]`, from sample `start` to `stop`: the first readout that
    jumps far more at one place than nearby, and that place. Without any, the number of readouts and -1.

    Places count from `start`. `echoes` has for each readout the start and stop of its echo, which must jump further
    still, and whether the readout is so central that its echo is passed over.
    """
    for row in range(len(readouts)):
        at = _peak(readouts[row, coil], start, stop, echoes[row, 0], echoes[row, 1], echoes[row, 2] != 0)
        if at >= 0:
            return row, at
    return len(readouts), -1


def remove(readouts: Complex, images: Sequence[tuple[Array, Array]], origin: Array) -> tuple[Complex, Array]:
    """`[coil, readout, sample]` with its spikes replaced by predictions, and each readout's number of them.

    Each of `images` has the numbers of its readouts and their `[readout, 2]` places in k-space. Noise has no images.
    `origin` is the place and the sample at which the scan says that k is 0.
    """
    clean, counts = readouts.astype(np.complex128), np.zeros(readouts.shape[1], int)
    raw = power(readouts).sum(axis=0)
    echoes = _Echoes(raw, images, origin) if images else None
    for _ in range(3):  # large spikes whiten the spectrum, and hide small ones
        kernel = _inverse_covariance(clean)
        surprise = np.fft.ifft(np.fft.fft(clean) * np.fft.fft(kernel))
        peaks = list(_peaks(power(surprise).sum(axis=0), raw, echoes))
        if not peaks:
            break
        for row, at, level in peaks:
            counts[row] += not (clean[:, row, at] != readouts[:, row, at]).any()
            near = np.arange(max(at - _WIDEST, 0), min(at + _WIDEST + 1, len(kernel)))
            clean[:, row, near] -= _burst(surprise[:, row, near], kernel[near[:, None] - near], level)
    # Stripes that add less than this to the noise do not show, and such a scan is better left as it was measured.
    if counts.any() and power(readouts - clean).sum() < _LEAST_SHARE * floor(raw) / np.log(2) * raw.size:
        return readouts, 0 * counts
    return clean.astype(np.complex64), counts


class _Echoes:
    """A peak of the signal is at the centre of k-space, or shows in the adjacent readouts or at its mirrored place."""

    def __init__(self, raw: Real, images: Sequence[tuple[Array, Array]], stated: Array) -> None:
        self._images = {}
        for rows, places in images:
            # A spike is in one readout alone, so the centre is where two in a row are strong, if not where stated.
            order = np.lexsort(places.T)
            rows, places, own = rows[order], places[order], raw[rows[order]]
            pairs = np.minimum(own[1:], own[:-1]) if len(rows) > 1 else own
            row, at = np.unravel_index(pairs.argmax(), pairs.shape)
            first = max(int(row) - 1, 0)
            seen = np.r_[places[first + own[first : row + 3, at].argmax()], at]
            self._images.update(dict.fromkeys(rows.tolist(), (rows, places, np.array([seen, stated]))))

    def explain(self, strength: Real, row: int, at: int) -> bool:
        """Whether the subject may be the cause of a peak."""
        rows, places, origins = self._images[row]
        place = places[rows == row][0]
        central, on_axis = abs(place - origins[:, :2]).max(axis=1) <= 1, abs(at - origins[:, 2]) <= 3
        if len(rows) < 3 or (central & on_axis).any():
            return True
        # Straight edges make a ridge along each axis, which may rise and fall from line to line.
        adjacent = rows[np.argsort(abs(places - place).sum(axis=1), kind="stable")[1 : 13 if on_axis.any() else 5]]
        nearby, mirrors = strength[adjacent, max(at - 2, 0) : at + 3].max(), []
        for *lines, across in (2 * origins - [*place, at]).tolist():
            mirrored = rows[abs(places - lines).max(axis=1) <= 1]
            if len(mirrored) and 0 <= across <= strength.shape[1]:
                mirrors.append(strength[mirrored, max(across - 4, 0) : across + 5].max())
        if not mirrors:
            return bool(central.any() or strength[row, at] < 3 * _OVER_ECHOES * nearby)
        return bool(strength[row, at] < _OVER_ECHOES * max(nearby, *mirrors))


def _inverse_covariance(readouts: Complex) -> Complex:
    """The first column of a circulant one. Its taper keeps a spike's trace short."""
    count = readouts.shape[2]
    spectrum = power(np.fft.fft(readouts)).sum(axis=0).mean(axis=0)
    spectrum = smooth(np.tile(spectrum, 3), count // 32)[count:-count]
    lag = np.minimum(np.arange(count), count - np.arange(count))
    kernel = np.fft.ifft(1 / (spectrum + 1e-6 * spectrum.max() + 1e-300)) * np.exp(-0.5 * (lag / 4) ** 2)
    return np.asarray(kernel / kernel[0])


def _peaks(strength: Real, raw: Real, echoes: _Echoes | None) -> Iterator[tuple[int, int, float]]:
    """Each spike's readout and sample, and the level around it."""
    count = strength.shape[1]
    usual = np.maximum(middle(strength), 1e-10 * raw.max(axis=1))  # below that lies the rounding of the signal
    for row in np.flatnonzero(strength.max(axis=1) > _OVER_LEVEL * usual).tolist():
        own = strength[row]
        windows = sliding_window_view(np.pad(own, _REACH, mode="reflect"), 2 * _REACH + 1)
        peaks = np.flatnonzero(own > _OVER_LEVEL * usual[row])
        peaks = peaks[own[peaks] >= windows[peaks].max(axis=1)]
        levels = np.maximum(middle(windows[peaks]), usual[row])
        for at, level in zip(peaks.tolist(), levels.tolist(), strict=True):
            # The prediction wraps around, so at a readout's ends the sample's own size must stand out too.
            around = raw[row, max(at - 2 * _REACH, 0) : at + 2 * _REACH + 1]
            inside = _REACH <= at < count - _REACH or raw[row, at] > _OVER_LEVEL * middle(around)
            if inside and own[at] > _OVER_LEVEL * level and not (echoes and echoes.explain(strength, row, at)):
                yield row, at, level


def _burst(surprise: Complex, inverse: Complex, level: float) -> Complex:
    """`[coil, sample]`: the fewest samples that account for the surprise, taken one by one."""
    burst, left, taken = np.zeros_like(surprise), surprise, []
    for _ in range(len(inverse)):
        at = int(power(left).sum(axis=0).argmax())
        if at in taken or power(left[:, at]).sum() < 8 * level:
            break
        taken.append(at)
        burst[:, taken] = np.linalg.solve(inverse[np.ix_(taken, taken)], surprise[:, taken].T).T
        left = surprise - burst @ inverse.T
    return burst
