"""Where a readout crosses the centre of k-space, found from its samples."""

import numpy as np

from ..arrays import Complex, Real

_FINE = 4  # |s|² has twice the bandwidth of s, and a parabola needs a smooth peak
_ECHO = 20  # times the median power. That of pure noise is exponential: one sample in a million reaches it


def echo_peak(data: Complex, oversampling: float) -> float | None:
    """The index of the echo's top in `[coil, sample]`, or None if none stands out from the noise."""
    power = _power(data, oversampling)
    return _top(power) / _FINE if power.max() > _ECHO * np.median(power) else None


def crossing_sum(one: Complex, opposite: Complex, oversampling: float) -> float | None:
    """The sum of the indices at which two opposite spokes pass k = 0, or None without an echo.

    Each is the mirror image of the other about that point. This holds wherever the object's phase puts the
    brightest sample, which in a gradient echo can be far from k = 0.
    """
    a, b = _power(one, oversampling), _power(opposite, oversampling)
    if min(a.max() - _ECHO * np.median(a), b.max() - _ECHO * np.median(b)) <= 0:
        return None
    size = len(a) + len(b)
    return _top(np.fft.irfft(np.fft.rfft(a, size) * np.fft.rfft(b, size), size)) / _FINE


def value_at(data: Complex, index: float, oversampling: float) -> Complex | None:
    """`[coil]` between the samples, or None if it is too weak, beside the noise or the peak, to have a phase."""
    band = min(1.5 / oversampling, 1.0)  # in cycles per sample: the FOV, and some of what lies past it
    value = data @ (band * np.sinc(band * (np.arange(data.shape[1]) - index)))
    power, found = (np.abs(data) ** 2).sum(axis=0), (np.abs(value) ** 2).sum()
    return np.asarray(value) if np.inf > found > max(50 * band * np.median(power), 0.01 * power.max()) else None


def _power(data: Complex, oversampling: float) -> Real:
    """|s|² on a finer grid, without the noise from outside the FOV."""
    count = data.shape[1]
    spectrum = np.fft.fft(np.nan_to_num(data, posinf=0, neginf=0).astype(np.complex128))
    cycles = np.fft.fftfreq(count, 1 / count).round().astype(int)
    inside = np.abs(cycles) <= count / oversampling / 2
    fine = np.zeros((len(data), _FINE * count), np.complex128)
    fine[:, cycles[inside]] = spectrum[:, inside]
    return np.asarray((np.abs(np.fft.ifft(fine)) ** 2).sum(axis=0))


def _top(values: Real) -> float:
    at = int(values.argmax())
    if not 0 < at < len(values) - 1:
        return float(at)
    before, top, after = values[at - 1 : at + 2]
    return at + float((before - after) / (2 * (before - 2 * top + after)))
