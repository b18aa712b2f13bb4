"""The noise level, as the standard deviation of a raw sample's real part, where no noise scan gave it."""

from functools import lru_cache
from math import ceil, log, sqrt

import numpy as np
from scipy import fft

from ..arrays import Real
from .kspace import KSpace, Samples

_BAND = (0.62, 0.9)  # FOVs from the centre: past the object, yet short of the receiver's roll-off
_CYCLES = 96  # of a readout's path; more costs time and adds little


@lru_cache(maxsize=16)
def _taper(samples: int) -> Real:
    """A Blackman window of unit energy, so that the object does not leak into the band."""
    window = np.blackman(samples + 2)[1:-1]
    return np.asarray(window / np.linalg.norm(window), np.float32)


def _level(power: Real) -> float:
    """|noise|² is exponential with mean 2σ²; its median is ln 2 of that and ignores a few bins of signal."""
    middle = power.shape[1] // 2
    return sqrt(float(np.partition(power, middle, axis=1)[:, middle].mean()) / (2 * log(2)))


def outside_fov(samples: Samples) -> float | None:
    """From the band of an oversampled readout that lies just outside the FOV; None if it has no such band."""
    count = len(samples)
    if count < 32 or samples.weight is not None:
        return None
    stride = max(1, count // 64)
    steps = sum((np.diff(k[::stride]) ** 2 for k in samples.k if len(k) > 1), np.zeros(1))
    speed = sqrt(float(np.max(steps))) / stride  # cycles per FOV and sample
    if not speed > 0:
        return None
    count = min(count, ceil(_CYCLES / speed))
    low, high = ceil(_BAND[0] * speed * count), int(min(_BAND[1] * speed, 0.45) * count)
    if high - low < 3:
        return None
    spectrum = fft.fft(samples.data[:, -count:] * _taper(count))
    return _level(np.abs(np.concatenate([spectrum[:, low:high], spectrum[:, 1 - high : 1 - low]], axis=1)) ** 2)


def frame_noise(kspace: KSpace) -> tuple[float, bool]:
    """The level, and whether it was measured. If not, it is an upper bound, from the edge of k-space."""
    known = [readout.noise for readout in kspace.readouts if readout.noise is not None]
    if not known:
        some = kspace.readouts[:: max(1, len(kspace.readouts) // 8)]
        known = [level for readout in some if (level := outside_fov(readout)) is not None]
    if known:
        return float(np.median(known)), True
    stride = max(1, kspace.count // 50_000)
    k = kspace.k[:, ::stride]
    radius = ((k / np.maximum(np.abs(k).max(axis=1, keepdims=True), 1)) ** 2).sum(axis=0)
    edge = np.flatnonzero(radius >= np.quantile(radius, 0.9)) * stride
    return _level(np.abs(kspace.data[:, edge]) ** 2 * kspace.weight[edge]), False
